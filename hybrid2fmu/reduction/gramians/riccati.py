"""A variant of the iteration for nodes with mirrors, such as a contact that opens and closes.

A mirror makes P block diagonal. A flow that couples the blocks strongly is then a Riccati inequality in
the large block, close to the edge of solvability, and Lyapunov steps overshoot it without end. Here the
small block is held, and each step solves that Riccati equation.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import congruence, drift, is_positive_definite, mirror_average, symmetric
from hybrid2fmu.reduction.gramians.iteration import Iteration, Metric
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Gramians, Problem, Stalled
from hybrid2fmu.threads import checkpoint


class RiccatiIteration(Iteration):
    """The iteration with Riccati steps on the nodes that have mirrors."""

    @cached_property
    def problem(self) -> Problem:
        return self.original

    @cached_property
    def _blocks(self) -> dict[int, tuple[Array, Array]]:
        """For each such node, bases of the largest space on which every mirror is ±1, and of the rest."""
        blocks = {}
        for node, mirrors in self.original.mirrors.items():
            identity = large = np.eye(self.original.sizes[node])
            for R in mirrors:
                if not np.allclose(R @ R, identity) or not np.allclose(R @ large, large @ R):
                    raise Stalled("the resets that undo one another do not split the states into blocks")
                large = large @ (identity + (R if np.trace(large @ R) >= 0 else -R)) / 2
            size = round(np.trace(large))
            blocks[node] = np.linalg.svd(large)[0][:, :size], np.linalg.svd(identity - large)[0][:, :-size]
        return blocks

    def sweep(self, P: Gramians, step: float, margins: list[float] | None = None) -> float:
        P[:] = self.original.averaged(P)
        return super().sweep(P, step, margins)

    def correction(self, flow: FlowInequality, P: Array, source: Array, step: float) -> tuple[Array, float]:
        if flow.node not in self._blocks:
            return super().correction(flow, P, source, step)
        large, small = self._blocks[flow.node]
        mirrors = self.original.mirrors[flow.node]
        unit = mirror_average(small @ small.T, mirrors)
        factor, cost = self.flow_metric(flow).excess(drift(flow.A, P) + source)
        if cost <= 1e-11 * np.vdot(self.weights[flow.node], P):
            return np.zeros_like(P), 0.0
        into = np.linalg.inv(np.hstack([large, small]))
        A = into @ flow.A @ np.hstack([large, small])
        held = mirror_average(P, mirrors) - P
        size = float(np.linalg.norm(flow.lyapunov.solve(factor), 2))
        # Enlarge the small block until the Riccati equation of the large one has a solution.
        for growth in (0, *(size * 2.0 ** np.arange(-2, 14))):
            checkpoint("Riccati step")
            residual = congruence(into, drift(flow.A, P + held + growth * unit) + source)
            found = _riccati(A, residual, large.shape[1])
            if found is not None:
                return held + growth * unit + congruence(large, found), cost
        raise Stalled("no Riccati step was found")


def _riccati(A: Array, residual: Array, k: int) -> Array | None:
    """The least X ≥ 0 that, added to the leading k x k block of P, makes the residual non-positive."""
    corner = residual[k:, k:]
    if not is_positive_definite(-corner):
        return None
    feedback = -np.linalg.solve(corner, residual[k:, :k]).T
    factor, _ = Metric(np.eye(k)).excess(symmetric(residual[:k, :k] + feedback @ residual[k:, :k]))
    closed = A[:k, :k] + feedback @ A[k:, :k]
    try:
        X = symmetric(linalg.solve_continuous_are(closed.T, A[k:, :k].T, symmetric(factor @ factor.T), corner))
    except (np.linalg.LinAlgError, ValueError):
        return None
    values = np.linalg.eigvalsh(X)
    return X if values[0] >= -1e-8 * values[-1] else None
