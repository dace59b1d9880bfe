"""Prove a large sparse matrix positive definite and solve with it, or count its negative eigenvalues."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.pardiso import Pardiso
from hybrid2fmu.model.sparse_factors import Substitution, diagonal_lu, suits_pardiso
from hybrid2fmu.proof.allowances import PIVOT

_IN_USE: WeakValueDictionary[bytes, SparseCholesky] = WeakValueDictionary()


class SparseCholesky:
    """The Cholesky factorisation of a sparse symmetric matrix. LinAlgError if it is not positive definite."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        try:
            self._pardiso = Pardiso(self.matrix, is_symmetric=True) if suits_pardiso(self.matrix) else None
            # A pivot that is all round-off proves nothing.
            if not (self._pardiso.least_pivot() if self._pardiso else self._least_pivot()) > PIVOT:
                raise RuntimeError("not positive definite")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    @staticmethod
    def of(matrix: Matrix) -> SparseCholesky:
        """One that is still in use for the very same numbers; else a new one."""
        key = digest([matrix])
        return _IN_USE.get(key) or _IN_USE.setdefault(key, SparseCholesky(matrix))

    @cached_property
    def _factors(self) -> Any:
        return _symmetric_lu(self.matrix)

    def _least_pivot(self) -> float:
        pivots, diagonal = self._factors.U.diagonal()[self._factors.perm_c], self.matrix.diagonal()
        return float((pivots / diagonal).min()) if (diagonal > 0).all() else 0.0

    @cached_property
    def upper(self) -> Matrix:
        """R, with Rᵀ R the matrix."""
        U = self._factors.U
        return sparse.csr_array(sparse.diags_array(U.diagonal() ** -0.5) @ U[:, self._factors.perm_c])

    @cached_property
    def _forward(self) -> Substitution:
        U = self._factors.U
        return Substitution(U.T @ sparse.diags_array(U.diagonal() ** -0.5))

    def solve(self, columns: Array) -> Array:
        """matrix⁻¹ · columns."""
        return np.asarray((self._pardiso or self._factors).solve(columns))

    def whiten(self, columns: Array) -> Array:
        """Columns whose inner products are columnsᵀ matrix⁻¹ columns."""
        if self._pardiso:
            return self._pardiso.forward(columns)
        return self._forward.solve(columns[np.argsort(self._factors.perm_c)])


def negative_eigenvalues(matrix: Matrix) -> int:
    """How many a symmetric matrix has, by the signs in L D Lᵀ. LinAlgError if round-off leaves a sign in doubt."""
    try:
        U = _symmetric_lu(matrix).U
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    pivots = U.diagonal()
    # With pivots of both signs, the terms that cancel in one may be far larger than the matrix's own entry.
    if not (np.abs(pivots) > PIVOT * (U.power(2).T @ (1 / np.abs(pivots)))).all():
        raise np.linalg.LinAlgError("a pivot is all round-off")
    return int((pivots < 0).sum())


def _symmetric_lu(matrix: Matrix) -> Any:
    """With all pivots on the diagonal, LU is L D Lᵀ."""
    factors = diagonal_lu(matrix)
    if (factors.perm_r != factors.perm_c).any():
        raise RuntimeError("a pivot is zero")
    return factors


def digest(matrices: Iterable[Matrix | None]) -> bytes:
    """Equal only for the same numbers in the same places."""
    total = hashlib.sha256()
    for matrix in matrices:
        listed = matrix.tocoo() if matrix is not None and sparse.issparse(matrix) else None
        parts = [] if matrix is None else [matrix] if listed is None else [listed.row, listed.col, listed.data]
        total.update(repr((getattr(matrix, "shape", None), [(part.dtype, part.shape) for part in parts])).encode())
        for part in parts:
            total.update(part.tobytes())
    return total.digest()
