"""Prove Gramians of a large sparse model that are a low-rank part plus a multiple of its energy.

Multiplied by the weights w, each mode reads H x' = K x + w B u, with H = diag(w) E positive definite and
K + Kᵀ negative definite. No dense n x n matrix is formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import LOW_RANK
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.dissipative import Dissipative, SparseFlow
from hybrid2fmu.proof.gramians import Balanced, ProvedGramians, balance_roots
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky, digest
from hybrid2fmu.proof.system import System

# The proof asks for the very answers that the search ended on, so these are kept while their system is in use.
_SHIFTS: WeakKeyDictionary[Dissipative, dict[tuple[int, bytes], float]] = WeakKeyDictionary()
_LAST_SPAN: WeakKeyDictionary[Dissipative, tuple[bytes, _Span]] = WeakKeyDictionary()


def least_shift(system: Dissipative, side: int, factor: Array) -> float:
    """The least ε (side 0) or δ (side 1) that is sure to make ``factor`` a Gramian of every mode."""
    known = _SHIFTS.setdefault(system, {})
    if (key := (side, digest([factor]))) not in known:
        known[key] = max(0.0, *(flow_shift(flow, system.metric, factor) for flow in system.sides[side]))
    return known[key]


def flow_shift(flow: SparseFlow, metric: SparseCholesky, Z: Array) -> float:
    """An ε above which K Π H + H Π Kᵀ + B Bᵀ < 0, for Π = Z Zᵀ + ε H⁻¹."""
    rank = Z.shape[1]
    whitened = flow.loss.whiten(np.hstack([flow.K @ Z, metric.matrix @ Z, flow.B]))
    # The two sides run in threads, and this routine, unlike that of _QR, lets the other one go on.
    packed = linalg.lapack.dgeqrf(whitened, lwork=64 * whitened.shape[1])[0]
    first, second, source = np.split(np.triu(packed[: min(packed.shape)]), [rank, 2 * rank], axis=1)
    cross = np.zeros((len(first), len(first)))
    cross[:rank] = first[:rank] @ second.T  # the other rows of a triangular factor's first columns are zero
    terms = np.linalg.norm(first, axis=0) @ np.linalg.norm(second, axis=0) + np.vdot(source, source)
    return float(np.linalg.eigvalsh(cross + cross.T + source @ source.T)[-1] + LOW_RANK * terms)


def span_of(system: Dissipative, gramians: FactoredGramians) -> _Span:
    """The Gramians, balanced."""
    key = digest([gramians.Z, gramians.Y, np.array([gramians.epsilon, gramians.delta])])
    if system not in _LAST_SPAN or _LAST_SPAN[system][0] != key:
        _LAST_SPAN[system] = key, _Span(system.metric, gramians)
    return _LAST_SPAN[system][1]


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
        if decay or system.lasting or any(mode.A.radius.sum() for mode in system.modes.values()):
            raise CheckError("factored Gramians are for the model's own states, and have no dwell time.")
        dissipative = Dissipative.of(system, self.weights)
        for side, (name, factor) in enumerate((("epsilon", self.Z), ("delta", self.Y))):
            if not (given := getattr(self, name)) > (least := least_shift(dissipative, side, factor)):
                raise CheckError(f"{name} is {given:.6g}, and the flow inequalities need more than {least:.6g}.")
        span = span_of(dissipative, self)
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
