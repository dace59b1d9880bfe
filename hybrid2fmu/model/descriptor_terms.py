"""Matrices that remember how large the terms were that cancelled in them, so that zero is told from small."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array, Matrix, dense, solver

_PATTERNS = 3
_CREDITED_CONDITION = 1e6
_TERMS_PER_RESIDUAL = 1e14
SINGULAR = 1e14
NEARLY_SINGULAR = (
    "the pencil sE - A is too near to one of another index for double precision. "
    "Write each algebraic equation as a row of E that is exactly zero."
)


class Arithmetic:
    """Double precision. The proof puts balls in its place. A residual under ``round_off`` of its terms is zero."""

    def __init__(self, round_off: float) -> None:
        self.round_off = round_off
        self._random = np.random.RandomState(0)  # its stream is the same in every version of NumPy

    def exact(self, matrix: Matrix) -> Any:
        """A dense matrix of this arithmetic."""
        return dense(matrix)

    def nearest(self, value: Any) -> Array:
        """The nearest doubles."""
        return np.asarray(value)

    def block(self, rows: Sequence[Sequence[Any]]) -> Any:
        """As ``numpy.block``."""
        return np.block([list(row) for row in rows])

    def solve(self, matrix: Any, columns: Any, possible: Array) -> Any:
        """matrix⁻¹ · columns, which is known to be zero wherever it is not ``possible``."""
        rough = solver(matrix)
        solution = rough(columns)
        return (solution + rough(columns - matrix @ solution)) * possible  # refined, so that units do not matter

    def given(self, matrix: Matrix) -> Tracked:
        """A matrix of the model, each entry of which is its own term."""
        value = self.exact(matrix)
        return Tracked(value, self.shaken(np.abs(self.nearest(value))), self)

    def constant(self, matrix: Array) -> Tracked:
        """A matrix with no doubt in it."""
        return Tracked(self.exact(matrix), np.zeros((_PATTERNS, *matrix.shape)), self)

    def shaken(self, sizes: Array) -> Array:
        """For each pattern, changes of at most these sizes."""
        changes, used = np.zeros((_PATTERNS, *sizes.shape)), sizes != 0
        changes[:, used] = sizes[used] * self._random.uniform(-1, 1, (_PATTERNS, int(used.sum())))
        return changes


@dataclass(frozen=True, eq=False)
class Tracked:
    """A ``value``, and its derivatives along a few patterns of relative change in every term that went into it.

    Unlike sums of absolute values, these do not overstate the terms more and more with each operation.
    """

    value: Any
    changes: Array
    arithmetic: Arithmetic

    @staticmethod
    def block(rows: Sequence[Sequence[Tracked]]) -> Tracked:
        """As ``numpy.block``."""
        arithmetic = rows[0][0].arithmetic
        value = arithmetic.block([[part.value for part in row] for row in rows])
        return Tracked(value, np.block([[part.changes for part in row] for row in rows]), arithmetic)

    @property
    def nearest(self) -> Array:
        """The value in double precision."""
        return self.arithmetic.nearest(self.value)

    @property
    def terms(self) -> Array:
        """The size of the terms in each entry. It has the entry's unit."""
        return np.asarray(np.abs(self.changes).max(axis=0))

    @property
    def sizes(self) -> Array:
        """How large each entry may be. One whose terms cancel is noise, even where it came out as zero."""
        return np.asarray(np.abs(self.nearest) + self.arithmetic.round_off * self.terms)

    @property
    def vanishing(self) -> Array:
        """Which entries are round-off."""
        terms = self.terms
        return np.asarray((np.abs(self.nearest) <= self.arithmetic.round_off * terms) & np.isfinite(terms))

    def rows(self, index: Array | slice) -> Tracked:
        """Those rows."""
        return Tracked(self.value[index], self.changes[:, index], self.arithmetic)

    def columns(self, index: Array | slice) -> Tracked:
        """Those columns."""
        return Tracked(self.value[:, index], self.changes[:, :, index], self.arithmetic)

    def __neg__(self) -> Tracked:
        return Tracked(-self.value, -self.changes, self.arithmetic)

    def __add__(self, other: Tracked) -> Tracked:
        own = self.arithmetic.shaken(np.minimum(np.abs(self.nearest), np.abs(other.nearest)))
        return Tracked(self.value + other.value, self.changes + other.changes + own, self.arithmetic)

    def __sub__(self, other: Tracked) -> Tracked:
        return self + -other

    def __matmul__(self, other: Tracked) -> Tracked:
        left, right = self.nearest, other.nearest
        changes = self.changes @ right + left @ other.changes + self.arithmetic.shaken(self.sizes @ other.sizes)
        return Tracked(self.value @ other.value, changes, self.arithmetic)

    def solve(self, columns: Tracked, worst_condition: float = 1e10) -> Tracked:
        """self⁻¹ · columns. The condition is taken entry by entry, so units do not change it."""
        arithmetic, pattern = self.arithmetic, _inverse_pattern((self.nearest != 0) | (self.terms != 0))
        try:
            inverse = Arithmetic.solve(arithmetic, self.nearest, np.eye(len(pattern)), pattern)
        except RuntimeError:
            raise InputError(NEARLY_SINGULAR) from None
        conditions = (np.abs(inverse.T) * self.terms).max(axis=1)
        possible = pattern.astype(float) @ ((columns.nearest != 0) | (columns.terms != 0)) != 0
        is_used = self.terms @ possible.any(axis=1) != 0
        if not (conditions < np.where(is_used, worst_condition, SINGULAR)).all():
            raise InputError(NEARLY_SINGULAR)
        value = arithmetic.solve(self.value, columns.value, possible)
        solution = arithmetic.nearest(value)
        # Where a solution cancels to zero, the solver's own noise is all that is left, and shows in the residual.
        residual = np.abs(columns.nearest - self.nearest @ solution)
        own = arithmetic.shaken(np.abs(self.nearest) @ np.abs(solution) + _TERMS_PER_RESIDUAL * residual)
        # With all its condition in the terms, a nearly singular matrix would let any residual pass for round-off.
        credited = inverse / np.maximum(conditions / _CREDITED_CONDITION, 1)
        return Tracked(value, credited @ (columns.changes - self.changes @ solution + own), arithmetic)


def _inverse_pattern(pattern: Array) -> Array:
    """Where the inverse can be other than zero. Elsewhere a solver leaves noise that no term accounts for."""
    rows = csgraph.maximum_bipartite_matching(sparse.csr_array(pattern))
    if (rows < 0).any():
        raise InputError(NEARLY_SINGULAR)
    reach = pattern[rows]
    while not np.array_equal(further := reach.astype(np.float32) @ reach != 0, reach):
        reach = further
    return np.asarray(reach[:, np.argsort(rows)])
