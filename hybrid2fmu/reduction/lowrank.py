"""Gramians of large sparse models: a low-rank part plus a multiple of the energy metric.

This serves modes that share a Gramian and dissipate one energy xᵀ H x. Multiplied by the weights w,
mode k reads H x' = K x + w B u, with H = diag(w) E positive definite and K + Kᵀ negative definite.
The Gramians are P = Z Zᵀ + ε H⁻¹ and Q = H (Y Yᵀ + δ H⁻¹) H. No n x n dense matrix is formed.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from hybrid2fmu.certificate import FactoredGramians
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, dense, same
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.inequalities.scaling import couplings, fit_logs
from hybrid2fmu.reduction.threads import checkpoint, in_parallel


class Definite:
    """The Cholesky factorisation of a sparse symmetric matrix. LinAlgError if it is not positive definite."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        try:
            self._factors = sparse_linalg.splu(sparse.csc_array(matrix), **options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        pivots = self._factors.U.diagonal()
        order = self._factors.perm_c
        # With diagonal pivots LU is L D Lᵀ. A pivot that is all round-off proves nothing.
        if (self._factors.perm_r != order).any() or not (pivots[order] > 1e-12 * abs(matrix.diagonal())).all():
            raise np.linalg.LinAlgError("not positive definite")
        self.upper = sparse.csr_array(sparse.diags_array(pivots**-0.5) @ self._factors.U[:, order])
        """R, with Rᵀ R the matrix."""

    def solve(self, columns: Array) -> Array:
        """matrix⁻¹ · columns."""
        return np.asarray(self._factors.solve(columns))

    def whiten(self, columns: Array) -> Array:
        """R⁻ᵀ · columns."""
        return np.asarray(self.upper @ self.solve(columns))


@dataclass(frozen=True, eq=False)
class SparseFlow:
    """K Π H + H Π Kᵀ + B Bᵀ < 0, for Π = Z Zᵀ + ε H⁻¹."""

    K: Matrix
    B: Array
    loss: Definite
    """−(K + Kᵀ)."""

    def least_shift(self, metric: Definite, Z: Array) -> tuple[float, float]:
        """The ε above which the inequality holds, and the round-off in that figure."""
        checkpoint("checking the factored Gramians")
        rank = Z.shape[1]
        whitened = self.loss.whiten(np.hstack([self.K @ Z, metric.matrix @ Z, self.B]))
        first, second, source = np.split(np.linalg.qr(whitened, mode="r"), [rank, 2 * rank], axis=1)
        cross = first @ second.T
        largest = np.linalg.eigvalsh(cross + cross.T + source @ source.T)[-1]
        terms = np.linalg.norm(first, axis=0) @ np.linalg.norm(second, axis=0) + np.vdot(source, source)
        return float(largest), float(1e-13 * terms)


class Dissipative:
    """A model with identity resets and one E, whose modes all dissipate xᵀ diag(weights) E x.

    LinAlgError if the model is not of that kind.
    """

    def __init__(self, model: HybridModel, weights: Array) -> None:
        modes = [model.modes[name] for name in model.reachable]
        if any(step.reset is not None for step in model.live_transitions):
            raise np.linalg.LinAlgError("a reset is not the identity")
        if not all(same(mode.E, modes[0].E) for mode in modes):
            raise np.linalg.LinAlgError("the modes differ in E")
        self.weights, self.names = weights, model.reachable
        rows = sparse.diags_array(weights)
        H = sparse.csr_array(rows if modes[0].E is None else rows @ sparse.csr_array(modes[0].E))
        if (abs(H - H.T) > 1e-14 * abs(H)).nnz:
            raise np.linalg.LinAlgError("E is not symmetric")
        self.metric = Definite(H)
        self.sides: tuple[list[SparseFlow], list[SparseFlow]] = [], []
        for mode in modes:
            K = sparse.csr_array(rows @ sparse.csr_array(mode.A))
            loss = Definite(-(K + K.T))
            self.sides[0].append(SparseFlow(K, rows @ mode.B, loss))
            self.sides[1].append(SparseFlow(sparse.csr_array(K.T), mode.C.T, loss))

    @staticmethod
    def find(model: HybridModel) -> Dissipative | None:
        """Try the energy of E itself, then the diagonal one that makes the couplings symmetric."""
        mode = model.modes[model.initial_mode]
        if (mode.A != 0).sum() > 0.05 * mode.size**2:
            return None
        diagonal = np.ones(mode.size) if mode.E is None else mode.E.diagonal()
        with suppress(np.linalg.LinAlgError):
            return Dissipative(model, np.sign(diagonal))
        if diagonal.all():
            logs = fit_logs(*couplings(sparse.diags_array(1 / diagonal) @ mode.A), np.zeros(mode.size))
            with suppress(np.linalg.LinAlgError):
                return Dissipative(model, np.exp(-2 * logs) / diagonal) if np.abs(logs).max() < 100 else None
        return None

    @staticmethod
    def claimed(model: HybridModel, gramians: FactoredGramians) -> Dissipative:
        """The structure that a certificate claims. CheckError if the model does not have it."""
        size = model.modes[model.initial_mode].size
        parts = (gramians.weights, gramians.Z, gramians.Y)
        if [part.shape[:1] + part.shape[2:] for part in parts] != [(size,)] * 3 or [p.ndim for p in parts] != [1, 2, 2]:
            raise CheckError(f"the factors do not have the {size} rows of the model.")
        if not all(np.isfinite(part).all() for part in (*parts, gramians.epsilon, gramians.delta)):
            raise CheckError("the factors are not finite.")
        try:
            return Dissipative(model, gramians.weights)
        except np.linalg.LinAlgError as error:
            raise CheckError(f"the modes do not dissipate the certificate's energy: {error}.") from None

    def least_shift(self, side: int, factor: Array) -> float:
        """The least ε (side 0) or δ (side 1) that is sure to make ``factor`` a Gramian of every mode."""
        return max(0.0, *(sum(flow.least_shift(self.metric, factor)) for flow in self.sides[side]))

    def prove(self, gramians: FactoredGramians) -> None:
        """Raise CheckError unless every flow inequality holds. The jumps hold with equality."""
        needed = in_parallel(len(self.weights), lambda side: self.least_shift(side, (gramians.Z, gramians.Y)[side]))
        for name, least, given in zip(("epsilon", "delta"), needed, (gramians.epsilon, gramians.delta), strict=True):
            if not given > least:
                raise CheckError(f"{name} is {given:.6g}, and the flow inequalities need more than {least:.6g}.")

    def expand(self, gramians: FactoredGramians) -> tuple[Array, Array]:
        """P and Q as dense matrices."""
        H, HY = self.metric.matrix, self.metric.matrix @ gramians.Y
        P = gramians.Z @ gramians.Z.T + gramians.epsilon * self.metric.solve(np.eye(H.shape[0]))
        return symmetric(P), symmetric(HY @ HY.T + gramians.delta * dense(H))
