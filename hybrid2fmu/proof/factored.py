"""Prove Gramians of a large sparse model that are a low-rank part plus a multiple of its energy.

Multiplied by the weights w, each mode reads H x' = K x + w B u, with H = diag(w) E positive definite and
K + Kᵀ negative definite. No dense n x n matrix is formed.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from scipy import linalg, sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, same
from hybrid2fmu.proof.allowances import ASYMMETRY, LOW_RANK
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.gramians import Balanced, ProvedGramians, balance_roots
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.proof.system import System

_IN_USE: WeakValueDictionary[bytes, Dissipative] = WeakValueDictionary()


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
        # The two sides run in threads, and this routine, unlike that of _QR, lets the other one go on.
        packed = linalg.lapack.dgeqrf(whitened, lwork=64 * whitened.shape[1])[0]
        first, second, source = np.split(np.triu(packed[: min(packed.shape)]), [rank, 2 * rank], axis=1)
        cross = np.zeros((len(first), len(first)))
        cross[:rank] = first[:rank] @ second.T  # the other rows of a triangular factor's first columns are zero
        terms = np.linalg.norm(first, axis=0) @ np.linalg.norm(second, axis=0) + np.vdot(source, source)
        return float(np.linalg.eigvalsh(cross + cross.T + source @ source.T)[-1] + LOW_RANK * terms)


class Dissipative:
    """A system with identity resets and one E, whose modes all dissipate xᵀ diag(weights) E x. Else CheckError."""

    def __init__(self, system: System, weights: Array) -> None:
        masses = [mode.E and mode.E.high for mode in system.modes.values()]
        if any(jump.reset for jump in system.jumps) or not all(same(E, masses[0]) for E in masses):
            raise CheckError("factored Gramians need identity resets, and one E in all modes.")
        self.weights, rows = weights, sparse.diags_array(weights)
        self._shifts: dict[tuple[int, bytes], float] = {}
        self._last: tuple[bytes, _Span] | None = None
        H = sparse.csr_array(rows if masses[0] is None else rows @ sparse.csr_array(masses[0]))
        if (abs(H - H.T) > ASYMMETRY * abs(H)).nnz:
            raise CheckError("factored Gramians need diag(weights) E to be symmetric.")
        self.round_off = ASYMMETRY if (H != H.T).nnz else 0.0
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

    @staticmethod
    def of(system: System, weights: Array) -> Dissipative:
        """One that is still in use for the very same numbers, with all that it has worked out; else a new one."""
        parts = [getattr(mode, letter) for mode in system.modes.values() for letter in "ABCE"]
        key = _digest([weights, *(part and part.high for part in (*parts, *(jump.reset for jump in system.jumps)))])
        return _IN_USE.get(key) or _IN_USE.setdefault(key, Dissipative(system, weights))

    def least_shift(self, side: int, factor: Array) -> float:
        """The least ε (side 0) or δ (side 1) that is sure to make ``factor`` a Gramian of every mode."""
        if (key := (side, _digest([factor]))) not in self._shifts:
            self._shifts[key] = max(0.0, *(flow.least_shift(self.metric, factor) for flow in self.sides[side]))
        return self._shifts[key]

    def span(self, gramians: FactoredGramians) -> _Span:
        """The Gramians, balanced. The last answer is kept, as the proof asks for the one that the search ended on."""
        key = _digest([gramians.Z, gramians.Y, np.array([gramians.epsilon, gramians.delta])])
        if self._last is None or self._last[0] != key:
            self._last = key, _Span(self.metric, gramians)
        return self._last[1]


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
        dissipative = Dissipative.of(system, self.weights)
        for side, (name, factor) in enumerate((("epsilon", self.Z), ("delta", self.Y))):
            if not (given := getattr(self, name)) > (least := dissipative.least_shift(side, factor)):
                raise CheckError(f"{name} is {given:.6g}, and the flow inequalities need more than {least:.6g}.")
        span = dissipative.span(self)
        balanced = dict.fromkeys(system.modes, span.balanced())
        return ProvedGramians(balanced, span.energy(system.start.high), model_round_off=dissipative.round_off)


class _Span:
    """Balances within the span of the two factors. Outside it every singular value is √(ε δ)."""

    def __init__(self, metric: SparseCholesky, gramians: FactoredGramians) -> None:
        self.metric, self.epsilon, self.delta = metric, gramians.epsilon, gramians.delta
        self.qr = _QR(metric.upper @ np.hstack([gramians.Z, gramians.Y]))
        z, y = np.split(self.qr.upper, [gramians.Z.shape[1]], axis=1)
        self.root = _shifted_root(z, self.epsilon)
        self.inner = balance_roots(Ball.of(self.root), Ball.of(_shifted_root(y, self.delta)))

    def balanced(self) -> Balanced:
        """All n singular values, and bases in the model's own states."""
        R, width = self.metric.upper, len(self.root)

        def bases(mix: Array) -> tuple[Ball, Ball]:
            padded = (np.pad(part.high, ((0, R.shape[0] - width), (0, 0))) for part in self.inner.bases(mix))
            V, W = (R.T @ self.qr.turned(part, "N") for part in padded)
            return Ball.of(self.metric.solve(V)), Ball.of(W)

        floor = np.full(R.shape[0] - width, np.sqrt(self.epsilon * self.delta))
        return Balanced(np.append(self.inner.values, floor), bases, width)

    def energy(self, start: Array) -> float:
        """startᵀ P⁻¹ start."""
        inside, outside = np.split(self.qr.turned(self.metric.upper @ start, "T"), [len(self.root)])
        inside = linalg.solve_triangular(self.root, inside, lower=True)
        return float(np.square(inside).sum() + np.square(outside).sum() / self.epsilon)


class _QR:
    """A Householder QR factorisation. Its square Q is only ever applied, as forming it costs as much again."""

    def __init__(self, matrix: Array) -> None:
        width = min(matrix.shape)
        packed, self._blocks, _ = linalg.lapack.dgeqrt(min(width, 64), matrix)
        self._reflectors, self.upper = packed[:, :width], np.triu(packed[:width])

    def turned(self, columns: Array, side: str) -> Array:
        """Q · columns for the side "N", and Qᵀ · columns for "T"."""
        return np.asarray(linalg.lapack.dgemqrt(self._reflectors, self._blocks, columns, trans=side)[0])


def _shifted_root(factor: Array, shift: float) -> Array:
    """A lower triangular root of factor · factorᵀ + shift · I. The sum is not formed, as that would round the shift."""
    root = np.sqrt(shift) * np.eye(len(factor))
    return np.asarray(linalg.lapack.dtpqrt(0, min(len(root), 32), root, factor.T)[0].T) if factor.size else root


def _digest(matrices: Iterable[Matrix | None]) -> bytes:
    """Equal only for the same numbers in the same places."""
    digest = hashlib.sha256()
    for matrix in matrices:
        listed = matrix.tocoo() if matrix is not None and sparse.issparse(matrix) else None
        parts = [] if matrix is None else [matrix] if listed is None else [listed.row, listed.col, listed.data]
        digest.update(repr((getattr(matrix, "shape", None), [(part.dtype, part.shape) for part in parts])).encode())
        for part in parts:
            digest.update(part.tobytes())
    return digest.digest()
