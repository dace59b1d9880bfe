"""Decide ranks, and choose the pivots of a deflation. No proof relies on either."""

from __future__ import annotations

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.descriptor_deflation import Pivots, kernel, others
from hybrid2fmu.model.descriptor_terms import Tracked
from hybrid2fmu.model.matrices import Array

_NOISE = 3e-14
_PREFERENCE = 64.0


class PivotSearch:
    """Chooses the pivots of one mode, and lists them in ``found``.

    It prefers to drop the states that went in ``earlier``, since modes that keep the same states can share them.
    """

    def __init__(self, earlier: list[Pivots]) -> None:
        self.earlier = earlier
        self.found: list[Pivots] = []

    def __call__(self, number: int, E: Tracked, A: Tracked) -> Pivots | None:
        """The pivots of round ``number``."""
        size = len(E.nearest)
        on_rows, on_columns = _scales(np.abs(_significant(E)) + np.abs(_significant(A)))
        if number < len(self.earlier):
            on_columns[np.isin(np.arange(size), self.earlier[number].states)] /= _PREFERENCE
        rows, columns = _independent(E, np.outer(on_rows, on_columns))
        if len(rows) == size:
            return None
        states, dependent = others(size, columns), others(size, rows)
        AK = A @ kernel(E, states, dependent) if len(rows) else A
        equations, _ = _independent(AK, np.outer(on_rows, on_columns[states]))
        if len(equations) < len(states):
            raise InputError(
                "the pencil sE - A is irregular: its determinant is zero for every s, so the equations do not "
                "fix the states. Look for a repeated equation, or a variable that no equation holds."
            )
        self.found.append(Pivots(states, np.sort(equations), dependent))
        return self.found[-1]


def _significant(matrix: Tracked) -> Array:
    return np.where(np.abs(matrix.nearest) > _NOISE * matrix.terms, matrix.nearest, 0.0)


def _scales(sizes: Array) -> tuple[Array, Array]:
    """Factors that give each row and column the sum 1 (Sinkhorn)."""
    rows = columns = np.ones(len(sizes))
    for _ in range(50):
        rows = 1 / np.where((sums := sizes @ columns) > 0, sums, 1)
        columns = 1 / np.where((sums := rows @ sizes) > 0, sums, 1)
    return rows, columns


def _independent(matrix: Tracked, scales: Array) -> tuple[Array, Array]:
    """The rows and columns of a largest invertible block, by elimination with complete pivoting.

    The ``scales`` only order the pivots. An entry is zero when its own terms cancel, whatever its unit.
    """
    values = _significant(matrix) * scales
    used = values != 0
    rows, columns = map(list, np.nonzero(used & (used.sum(axis=1) == 1)[:, None] & (used.sum(axis=0) == 1)))
    open_rows, open_columns = others(len(values), np.array(rows)), others(values.shape[1], np.array(columns))
    rest = np.ix_(open_rows, open_columns)
    values, terms = values[rest], np.maximum(matrix.terms * scales, np.abs(values))[rest]
    while values.any():
        row, column = np.unravel_index(np.abs(values).argmax(), values.shape)
        rows.append(open_rows[int(row)])
        columns.append(open_columns[int(column)])
        touched = np.flatnonzero(values[:, column])
        factors, pivot = values[touched, column] / values[row, column], values[row].copy()
        inherited = np.maximum(
            np.outer(np.abs(factors), terms[row]), np.outer(terms[touched, column], np.abs(pivot / pivot[column]))
        )
        terms[touched] = np.maximum(terms[touched], inherited) + np.abs(np.outer(factors, pivot))
        changed = values[touched] - np.outer(factors, pivot)
        values[touched] = np.where(np.abs(changed) > _NOISE * terms[touched], changed, 0.0)
        values[row], values[:, column] = 0.0, 0.0
    return np.array(rows, int), np.array(columns, int)
