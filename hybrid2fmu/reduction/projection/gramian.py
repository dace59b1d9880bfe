"""An approximate Gramian of one side of the small system, for all switching. It is kept up as the basis grows."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import Lyapunov, root
from hybrid2fmu.reduction.lmi.inequalities import FlowInequality, Inequalities
from hybrid2fmu.reduction.lmi.problem import LMIProblem, RelativeTrace
from hybrid2fmu.reduction.lmi.solve import solve

Excitations = list[dict[int, Array]]
"""For each mode, and the number of a shift: states at about that rate, as strong as a unit input makes them."""

_COLUMNS = 32
_FLOOR = 1e-12


class ApproximateGramian:
    """A P that nearly meets the ``inequalities`` of all modes. A rough one leaves the later steps looser."""

    def __init__(self, is_rough: bool) -> None:
        self.is_rough = is_rough
        self.P, self.inequalities = np.zeros((0, 0)), Inequalities([], [])

    def update(self, small: Sequence[tuple[Array, Array]], start: Array, rates: Array) -> Excitations:
        """Find P for the present small system, from the last one. ``rates`` are those of the shifts."""
        size, flows = len(start), [FlowInequality(0, A, B, B.T) for A, B in small]
        self.inequalities = Inequalities([size], flows, lower_bounds={0: start[:, None]} if start.any() else {})
        guess = np.mean([self._extended(flow) for flow in flows], axis=0) + self.inequalities.start()[0]
        guess += _FLOOR * (np.trace(guess) or 1) * np.eye(size)
        (self.P,) = solve(LMIProblem(self.inequalities, RelativeTrace(is_rough=self.is_rough)), [guess]).required()
        T, random, found = root(self.P), np.random.default_rng(size), []
        inverse = np.linalg.inv(T)
        for flow in flows:
            # Where P is the identity, a direction with the time constant t is driven to the size √t by a unit input.
            times, directions = np.linalg.eigh(Lyapunov(inverse @ flow.A @ T).adjoint().solve_full(np.eye(size)))
            states = T @ (directions * np.sqrt(np.abs(times)))
            nearest = np.abs(np.log(2 * np.abs(times)[:, None] * rates)).argmin(axis=1)
            found.append({int(shift): _mixed(states[:, nearest == shift], random) for shift in np.unique(nearest)})
        return found

    def _extended(self, flow: FlowInequality) -> Array:
        """This mode's Gramian for the inputs that would keep up the old P, which fills in the new directions."""
        if not (old := len(self.P)):
            return flow.lyapunov.solve(flow.B)
        T = np.linalg.cholesky(self.P)
        inner = linalg.solve_triangular(T, flow.A[:old, :old] @ T, lower=True)
        values, vectors = np.linalg.eigh(-(inner + inner.T))
        inputs = T @ (vectors * np.sqrt(np.maximum(values, 0)))
        return flow.lyapunov.solve(np.pad(inputs, ((0, len(flow.A) - old), (0, 0))))


def _mixed(columns: Array, random: np.random.Generator) -> Array:
    if columns.shape[1] <= _COLUMNS:
        return columns
    return np.asarray(columns @ random.normal(size=(columns.shape[1], _COLUMNS)) / np.sqrt(_COLUMNS))
