"""Factorise the sparse matrices of finite-element models, and solve with triangular factors."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.pardiso import Pardiso, is_installed

_PARDISO_FROM = 150_000
"""With fewer entries than this SuperLU takes a fraction of a second, which is what PARDISO takes to load."""


def suits_pardiso(matrix: Matrix) -> bool:
    """Whether PARDISO is at hand, and worth loading for this matrix."""
    return bool(matrix.nnz >= _PARDISO_FROM) and is_installed()


def definite_factors(matrix: Matrix) -> Any:
    """Factors of a real matrix whose symmetric part is positive definite. They have ``solve`` and ``nnz``."""
    if not suits_pardiso(matrix):
        return diagonal_lu(matrix)
    return Pardiso(matrix, is_symmetric=not (matrix != matrix.T).nnz)


def complex_factors(matrix: Matrix) -> Any:
    """Factors of jωE − A. They have ``solve``."""
    if not suits_pardiso(matrix):
        return diagonal_lu(matrix, 1e-3)
    return Pardiso(matrix.astype(complex), is_symmetric=matrix.diagonal().all() and not (matrix != matrix.T).nnz)


def is_clearly_definite(matrix: Matrix) -> bool:
    """A quick way to know a large mass matrix invertible. False says nothing."""
    if not sparse.issparse(matrix) or not suits_pardiso(matrix) or (matrix != matrix.T).nnz:
        return False
    try:
        return Pardiso(matrix, is_symmetric=True).least_pivot() > 1e-8
    except RuntimeError:
        return False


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
