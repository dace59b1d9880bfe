"""Factorise the sparse matrices of finite-element models, and solve with triangular factors."""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.pardiso import BadPivot, Pardiso, is_installed

_PARDISO_FROM = 60_000
"""From this many entries, SuperLU may take as long for a solid mesh as PARDISO takes to load."""
_SHIFT_PER_ENTRY = 4 * 2.0**-53


def suits_pardiso(matrix: Matrix) -> bool:
    """Whether PARDISO is at hand, and worth loading for this matrix."""
    return bool(matrix.nnz >= _PARDISO_FROM) and is_installed()


def definite_factors(matrix: Matrix) -> Any:
    """Factors of a real matrix whose symmetric part is positive definite. They have ``solve`` and ``nnz``."""
    if not suits_pardiso(matrix):
        return diagonal_lu(matrix)
    return Pardiso(matrix, is_symmetric=not (matrix != matrix.T).nnz)


def complex_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """A function that solves with sE − A, from one factorisation. Raises RuntimeError if the matrix is singular.

    In a structure the first half of the equations gives the velocities from the positions. Eliminating them leaves
    K + sD + s²M, which is half as large and symmetric, and has far less fill.
    """
    rows, half = sparse.csr_array(matrix), matrix.shape[0] // 2
    first, second = rows[:half, :half].diagonal(), rows[:half, half:].diagonal()
    if 2 * half < rows.shape[0] or not second.all() or rows[:half].count_nonzero() > half + np.count_nonzero(first):
        return _complex_factors(rows).solve  # type: ignore[no-any-return]
    coupling = rows[half:, half:] @ sparse.diags_array(1 / second)
    condensed = _complex_factors(rows[half:, :half] - coupling @ sparse.diags_array(first))

    def solve(columns: Array) -> Array:
        positions = condensed.solve(columns[half:] - coupling @ columns[:half])
        return np.concatenate([positions, ((columns[:half].T - first * positions.T) / second).T])

    return solve


def _complex_factors(matrix: Matrix) -> Any:
    if suits_pardiso(matrix):
        # PARDISO chooses its pivots within small blocks only. Where that is not enough, SuperLU searches the column.
        with suppress(BadPivot):
            is_symmetric = matrix.diagonal().all() and not (matrix != matrix.T).nnz
            return Pardiso(matrix.astype(complex), is_symmetric)
    return diagonal_lu(matrix, 1e-3)


def is_clearly_definite(matrix: Matrix) -> bool:
    """Whether one Cholesky factorisation by PARDISO proves a large matrix positive definite. False says nothing.

    The computed factor L is exact for a matrix that differs by at most u (nnz(L) + 2 n) times the diagonal, with u the
    unit round-off (Rump, "Verification of positive definiteness"). Lowering the diagonal by more than that first makes
    success a proof.
    """
    if not sparse.issparse(matrix) or not suits_pardiso(matrix) or (matrix != matrix.T).nnz:
        return False
    try:
        Pardiso(matrix, is_symmetric=True, shift_per_entry=_SHIFT_PER_ENTRY)
    except BadPivot:
        return False
    return True


def diagonal_lu(matrix: Matrix, threshold: float = 0.0, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """SuperLU's factors, with each pivot on the diagonal unless that is below ``threshold`` times its column.

    Pivots off the diagonal undo the ordering, and can multiply the fill many times. A threshold of zero is
    safe where the symmetric part is definite. Raises RuntimeError if the matrix is singular.
    """
    # In this mode SuperLU's relaxed supernodes join unrelated columns, which can treble the fill of an irregular mesh.
    return splu(sparse.csc_array(matrix), ordering, threshold, relax=1, panel_size=4, options={"SymmetricMode": True})


class Substitution:
    """Solves with a sparse lower triangular matrix for many columns, where SuperLU takes them one by one.

    Rows that do not depend on each other form a level, and each level is one sparse product.
    """

    def __init__(self, lower: Matrix) -> None:
        strict = sparse.csr_array(sparse.tril(lower, -1))
        levels = np.zeros(strict.shape[0], int)
        for row, (first, end) in enumerate(pairwise(strict.indptr.tolist())):
            if first < end:
                levels[row] = levels[strict.indices[first:end]].max() + 1
        self._diagonal = lower.diagonal()[:, None]
        groups = np.split(np.argsort(levels, kind="stable"), np.cumsum(np.bincount(levels))[:-1])
        self._levels = [(rows, strict[rows]) for rows in groups]

    def solve(self, columns: Array) -> Array:
        """lower⁻¹ · columns."""
        solved = np.array(columns, float, order="C")
        for rows, earlier in self._levels:
            solved[rows] = (solved[rows] - earlier @ solved) / self._diagonal[rows]
        return solved
