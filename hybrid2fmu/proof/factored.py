"""Prove Gramians of a large sparse model that are a low-rank part plus a multiple of its energy.

Multiplied by the weights w, each mode reads H x' = K x + w B u, with H = diag(w) E positive definite and
K + Kᵀ negative definite. No dense n x n matrix is formed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, same
from hybrid2fmu.proof.allowances import ASYMMETRY, LOW_RANK
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.gramians import Balanced, ProvedGramians, balance
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class SparseFlow:
    """K Π H + H Π Kᵀ + B Bᵀ < 0, for Π = Z Zᵀ + ε H⁻¹. ``loss`` is −(K + Kᵀ)."""

    K: Matrix
    B: Array
    loss: SparseCholesky

    def least_shift(self, metric: SparseCholesky, Z: Array) -> float:
        """An ε above which the inequality holds."""
        rank = Z.shape[1]
        whitened = self.loss.whiten(np.hstack([self.K @ Z, metric.matrix @ Z, self.B]))
        first, second, source = np.split(np.linalg.qr(whitened, mode="r"), [rank, 2 * rank], axis=1)
        cross = first @ second.T
        terms = np.linalg.norm(first, axis=0) @ np.linalg.norm(second, axis=0) + np.vdot(source, source)
        return float(np.linalg.eigvalsh(cross + cross.T + source @ source.T)[-1] + LOW_RANK * terms)


class Dissipative:
    """A system with identity resets and one E, whose modes all dissipate xᵀ diag(weights) E x. Else CheckError."""

    def __init__(self, system: System, weights: Array) -> None:
        masses = [mode.E and mode.E.high for mode in system.modes.values()]
        if any(jump.reset for jump in system.jumps) or not all(same(E, masses[0]) for E in masses):
            raise CheckError("factored Gramians need identity resets, and one E in all modes.")
        self.weights, rows = weights, sparse.diags_array(weights)
        H = sparse.csr_array(rows if masses[0] is None else rows @ sparse.csr_array(masses[0]))
        if (abs(H - H.T) > ASYMMETRY * abs(H)).nnz:
            raise CheckError("factored Gramians need diag(weights) E to be symmetric.")
        self.sides: tuple[list[SparseFlow], list[SparseFlow]] = [], []
        try:
            self.metric = SparseCholesky(H)
            for mode in system.modes.values():
                K = sparse.csr_array(rows @ sparse.csr_array(mode.A.high))
                loss = SparseCholesky(-(K + K.T))
                self.sides[0].append(SparseFlow(K, rows @ mode.B.high, loss))
                self.sides[1].append(SparseFlow(sparse.csr_array(K.T), mode.C.high.T, loss))
        except np.linalg.LinAlgError:
            raise CheckError("the modes do not dissipate the energy that the certificate's weights give.") from None

    def least_shift(self, side: int, factor: Array) -> float:
        """The least ε (side 0) or δ (side 1) that is sure to make ``factor`` a Gramian of every mode."""
        return max(0.0, *(flow.least_shift(self.metric, factor) for flow in self.sides[side]))


@dataclass(frozen=True, eq=False)
class FactoredGramians:
    """One pair for all modes: P = Z Zᵀ + epsilon · H⁻¹ and Q = H Y Yᵀ H + delta · H, with H = diag(weights) E."""

    weights: Array
    Z: Array
    epsilon: float
    Y: Array
    delta: float

    def prove(self, system: System, decay: float) -> ProvedGramians:
        """Each flow inequality is one small eigenvalue problem. The jumps hold with exact equality."""
        size, parts = system.modes[system.initial].size, (self.weights, self.Z, self.Y)
        if [(part.ndim, *part.shape[:1]) for part in parts] != [(1, size), (2, size), (2, size)] or not all(
            np.isfinite(part).all() for part in (*parts, self.epsilon, self.delta)
        ):
            raise CheckError(f"the factors are not finite, or do not have the {size} rows of the model.")
        if decay or any(mode.A.radius.sum() for mode in system.modes.values()):
            raise CheckError("factored Gramians are for the model's own states, and have no dwell time.")
        dissipative = Dissipative(system, self.weights)
        for side, (name, factor) in enumerate((("epsilon", self.Z), ("delta", self.Y))):
            if not (given := getattr(self, name)) > (least := dissipative.least_shift(side, factor)):
                raise CheckError(f"{name} is {given:.6g}, and the flow inequalities need more than {least:.6g}.")
        return self.balanced(dissipative.metric, system)

    def balanced(self, metric: SparseCholesky, system: System) -> ProvedGramians:
        """Balance within the span of the two factors. Outside it every singular value is √(ε δ)."""
        R = metric.upper
        basis, coordinates = np.linalg.qr(R @ np.hstack([self.Z, self.Y]))
        z, y = np.split(coordinates, [self.Z.shape[1]], axis=1)
        P = z @ z.T + self.epsilon * np.eye(len(z))
        inner, covectors = balance(Ball.of(P), Ball.of(y @ y.T + self.delta * np.eye(len(y)))), R.T @ basis

        def bases(mix: Array) -> tuple[Ball, Ball]:
            V, W = inner.bases(mix)
            return Ball.of(metric.solve(covectors @ V.high)), Ball.of(covectors @ W.high)

        floor = np.full(len(self.Z) - len(P), np.sqrt(self.epsilon * self.delta))
        start = R @ system.start.high.ravel()
        inside = basis.T @ start
        energy = inside @ np.linalg.solve(P, inside) + np.square(start - basis @ inside).sum() / self.epsilon
        shared: Mapping[int, Balanced] = dict.fromkeys(
            system.modes, Balanced(np.append(inner.values, floor), bases, len(P))
        )
        return ProvedGramians(shared, float(energy))
