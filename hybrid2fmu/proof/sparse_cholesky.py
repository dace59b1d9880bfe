"""Prove a large sparse matrix positive definite, and solve with it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.sparse_factors import Substitution, diagonal_lu
from hybrid2fmu.proof.allowances import PIVOT


class SparseCholesky:
    """The Cholesky factorisation of a sparse symmetric matrix. LinAlgError if it is not positive definite."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        try:
            self._factors = diagonal_lu(matrix)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        pivots = self._factors.U.diagonal()
        order = self._factors.perm_c
        # With diagonal pivots LU is L D Lᵀ. A pivot that is all round-off proves nothing.
        if (self._factors.perm_r != order).any() or not (pivots[order] > PIVOT * abs(matrix.diagonal())).all():
            raise np.linalg.LinAlgError("not positive definite")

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
        return np.asarray(self._factors.solve(columns))

    def whiten(self, columns: Array) -> Array:
        """R⁻ᵀ · columns."""
        return self._forward.solve(columns[np.argsort(self._factors.perm_c)])
