"""Matrices that carry their own rounding error, so that a test on them holds for the exact numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, dense, solver
from hybrid2fmu.model.units import equilibration
from hybrid2fmu.proof.allowances import SETTLED, SPECTRAL, UNIT

_INVERTED_UP_TO = 1500
_REFINEMENTS, _REFINED, _ROOM = 30, 1e-13, 1.25
"""These only say when to stop trying. What is left of the error goes into the radius."""
_PIECE = 32


@dataclass(frozen=True, eq=False)
class Ball:
    """An exact matrix that is not known, but lies within ``radius`` of ``high + low``, entry by entry.

    Two doubles for the midpoint keep the digits that a stiff model's slow poles need. A sparse ball can
    only be transposed, be made dense, or stand on the left of a product.
    """

    high: Matrix
    low: Matrix
    radius: Matrix

    __array_ufunc__ = None  # so that array @ ball comes here, and is not tried entry by entry

    @staticmethod
    def of(matrix: Matrix) -> Ball:
        """A matrix that is known exactly."""
        if isinstance(matrix, Ball):
            return matrix
        nothing = sparse.csr_array(matrix.shape) if sparse.issparse(matrix) else np.zeros(matrix.shape)
        return Ball(matrix, nothing, nothing)

    @staticmethod
    def block(rows: Sequence[Sequence[Matrix]]) -> Ball:
        """As ``numpy.block``."""
        parts = [[Ball.of(part).dense for part in row] for row in rows]
        return Ball(*(np.block([[getattr(part, key) for part in row] for row in parts]) for key in vars(parts[0][0])))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.high.shape[0], self.high.shape[1]

    @property
    def T(self) -> Ball:
        """The transpose."""
        return Ball(self.high.T, self.low.T, self.radius.T)

    @property
    def dense(self) -> Ball:
        """The same ball in NumPy arrays."""
        return Ball(dense(self.high), dense(self.low), dense(self.radius))

    @property
    def doubt(self) -> Array:
        """How far each entry may be from ``high``."""
        return np.asarray((abs(self.low) + self.radius) * (1 + 4 * UNIT))

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.high[index], self.low[index], self.radius[index])

    def __neg__(self) -> Ball:
        return Ball(-self.high, -self.low, self.radius)

    def __add__(self, other: Matrix) -> Ball:
        other = Ball.of(other)
        high, lost = _exact_sum(self.high, other.high)
        rounding = 4 * UNIT * (abs(lost) + abs(self.low) + abs(other.low))
        radius = (self.radius + other.radius + rounding) * (1 + 4 * UNIT)
        return Ball(*_exact_sum(high, lost + self.low + other.low), radius)

    def __sub__(self, other: Matrix) -> Ball:
        return self + -Ball.of(other)

    def __mul__(self, factor: float | Array) -> Ball:
        """Entry by entry. A vector has a factor for each column."""
        # Two halves of 26 bits multiply exactly, and the rest is small enough to be rounded.
        head, short = _half(self.high), _half(factor)
        terms = (self.high - head) * short, self.high * (factor - short), self.low * factor
        radius = (self.radius * abs(factor) + 4 * UNIT * sum(map(abs, terms))) * (1 + 4 * UNIT)
        return Ball(*_exact_sum(head * short, terms[0] + terms[1] + terms[2]), radius)

    def __matmul__(self, other: Matrix) -> Ball:
        """Ozaki's splitting: the leading bits of the factors multiply with no rounding at all, even in BLAS."""
        other = Ball.of(other)
        terms = int(min((self.high != 0).sum(axis=1).max(), (other.high != 0).sum(axis=0).max()))  # of each sum
        bits = (53 - terms.bit_length()) // 2
        # Trading powers of two between the factors keeps the leading bits leading, whatever the states' units.
        trade = _power_above(np.sqrt(_largest(other.high, 1)) / np.sqrt(_largest(self.high, 0)))
        left, right = _head(self.high, trade, bits), _head(other.high.T, 1 / trade, bits).T
        left_rest, right_rest = self.high - left + self.low, other.high - right + other.low
        rounding, doubt = (terms + 5) * UNIT, other.doubt
        radius = abs(left) @ (rounding * abs(right_rest) + other.radius)
        radius += (rounding * abs(left_rest) + self.radius) @ (abs(other.high) + doubt)
        if doubt.any():
            radius += abs(left_rest) @ doubt
        return Ball(*_exact_sum(left @ right, left @ right_rest + left_rest @ other.high), radius * (1 + 2 * rounding))

    def __rmatmul__(self, other: Matrix) -> Ball:
        return Ball.of(other) @ self

    def norm(self) -> float:
        """A number that the largest singular value does not exceed."""
        if not np.isfinite(self.high + self.doubt).all():
            return np.inf
        return float((np.linalg.norm(self.high, 2) + np.linalg.norm(self.doubt)) * (1 + max(self.shape) * SPECTRAL))

    def is_exactly(self, other: Ball) -> bool:
        """Whether both are known exactly, and are equal."""
        if self.shape != other.shape:
            return False
        parts = self.high - other.high, self.low, other.low, self.radius, other.radius
        return not any(abs(part).sum() for part in parts)


def rounded_product(matrix: Matrix, columns: Array) -> Array:
    """The ``high`` of a product of exact matrices, at a fraction of the cost. It goes in pieces, to save memory."""
    bits = (53 - int((matrix != 0).sum(axis=1).max()).bit_length()) // 2
    largest = np.maximum(np.maximum(columns.max(axis=1), -columns.min(axis=1)), 1e-150)
    trade = _power_above(np.sqrt(largest) / np.sqrt(_largest(matrix, 0)))
    left, product = _head(matrix, trade, bits), np.empty((matrix.shape[0], columns.shape[1]))
    left_rest = matrix - left
    for at in range(0, columns.shape[1], _PIECE):
        piece = np.ascontiguousarray(columns[:, at : at + _PIECE])
        right = _head(piece.T, 1 / trade, bits).T
        product[:, at : at + _PIECE] = left @ right + (left @ (piece - right) + left_rest @ piece)
    return product


def solve(matrix: Ball, columns: Ball, rough: Callable[[Array], Array] | None = None) -> Ball:
    """matrix⁻¹ · columns, refined with residuals that are computed as balls. ``rough`` solves in plain doubles."""
    try:
        rough = rough or solver(matrix.high)
    except RuntimeError:
        raise CheckError("a matrix that must be inverted is singular.") from None
    solution, change, units = Ball.of(rough(columns.high)), np.inf, equilibration(matrix.high)[1][:, None]
    for _ in range(_REFINEMENTS):
        correction = rough((columns - matrix @ solution).high)
        solution = Ball(*_exact_sum(solution.high, solution.low + correction), solution.radius)
        before, change = change, (np.abs(correction / units).max(axis=0) / _largest(solution.high / units, 0)).max()
        if change < _REFINED or not change < before / 2:
            break
    residual = columns - matrix @ solution
    if matrix.shape[0] <= _INVERTED_UP_TO:
        radius = _solve_error(matrix, rough(np.eye(matrix.shape[0])), abs(residual.high) + residual.doubt)
    else:  # The inverse would not fit, so one more correction stands for the error, once the refinement has settled.
        radius = 2 * (abs(rough(residual.high)) + abs(rough(residual.doubt))) if change < SETTLED else None
    if radius is None:
        raise CheckError("a matrix that must be inverted is too close to singular for double precision.")
    # An entry that its radius covers is the solver's noise, and would pass for a coupling where there is none.
    is_real = abs(solution.high) > radius
    return Ball(solution.high * is_real, solution.low * is_real, radius * np.where(is_real, 1, 2 + 8 * UNIT))


def _solve_error(matrix: Ball, inverse: Array, residual: Array) -> Array | None:
    """A bound on each entry of matrix⁻¹ r, for |r| ≤ ``residual``. None if the rough ``inverse`` is too poor.

    With F = I − matrix · inverse, that is inverse · Σ Fᵏ r. Any v with residual + |F| v ≤ v bounds the sum, and a
    positive one shows that it converges. Every test is entry by entry, so the units do not matter.
    """
    miss, rounding = matrix @ inverse - np.eye(len(inverse)), 1 + 2 * (len(inverse) + 4) * UNIT
    F, given = abs(miss.high) + miss.doubt, np.column_stack([residual, np.ones(len(inverse))])
    v = _ROOM * given
    for _ in range(_REFINEMENTS):
        if ((needed := (given + F @ v) * rounding) <= v).all() and np.isfinite(v).all():
            return np.asarray(abs(inverse) @ needed[:, :-1] * rounding)
        v = _ROOM * needed
    return None


def _exact_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    total = first + second
    share = total - first
    return total, (first - (total - share)) + (second - share)


def _half(value: Any) -> Any:
    """The leading 26 bits (Veltkamp)."""
    spread = value * (2.0**27 + 1)
    return spread - (spread - value)


def _largest(matrix: Matrix, axis: int) -> Array:
    largest = abs(matrix).max(axis=axis)
    return np.asarray(np.maximum(dense(largest).ravel(), 1e-150))


def _power_above(values: Array) -> Array:
    return np.asarray(np.ldexp(1.0, np.frexp(values)[1]))


def _head(matrix: Matrix, columns: Array, bits: int) -> Matrix:
    """``matrix`` with each row rounded to ``bits`` bits of its largest entry, once the ``columns`` are scaled."""
    scaled = matrix * columns
    quantum = _power_above(_largest(scaled, 1))[:, None] * 2.0**-bits
    counts = scaled * (1 / quantum)
    if sparse.issparse(matrix):
        return sparse.csr_array(counts.rint() * quantum * (1 / columns))
    return np.rint(counts) * quantum / columns
