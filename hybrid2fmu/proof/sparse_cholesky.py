"""Prove a large sparse matrix positive definite and solve with it, or count its negative eigenvalues.

The signs of computed pivots prove nothing, since round-off can turn an indefinite matrix into a definite one. So a
matrix A is tested by factorising A − C, for a diagonal C that covers all the round-off of that factorisation.
docs/guarantees.md has the proof.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.model.pardiso import BadPivot, Pardiso
from hybrid2fmu.model.sparse_factors import Substitution, diagonal_lu, is_clearly_definite, suits_pardiso
from hybrid2fmu.proof.allowances import SPARSE_ENTRY, UNIT

_IN_USE: WeakValueDictionary[bytes, SparseCholesky] = WeakValueDictionary()


class SparseCholesky:
    """The Cholesky factorisation of a sparse symmetric matrix. LinAlgError if it is not positive definite."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        if not (self.matrix.diagonal() > 0).all():
            raise np.linalg.LinAlgError("a diagonal entry is not positive")
        try:
            self._pardiso = Pardiso(self.matrix, is_symmetric=True) if suits_pardiso(self.matrix) else None
        except BadPivot as error:
            raise np.linalg.LinAlgError(str(error)) from None
        # PARDISO does not show its factors, so its shift is for the worst case. SuperLU's is measured from its
        # factors and is far smaller, which decides the ill-conditioned matrices.
        lowered = _lowered(self.matrix, _entry_round_off(self.matrix, self.matrix.diagonal() ** -0.5))
        if not is_clearly_definite(lowered):
            if _negative_pivots(self._factors):
                raise np.linalg.LinAlgError("a pivot is negative")
            _confirm_inertia(self.matrix, self._factors)

    @staticmethod
    def of(matrix: Matrix) -> SparseCholesky:
        """One that is still in use for the very same numbers; else a new one."""
        key = digest([matrix])
        return _IN_USE.get(key) or _IN_USE.setdefault(key, SparseCholesky(matrix))

    @cached_property
    def _factors(self) -> Any:
        return _symmetric_lu(self.matrix)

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
    """A count k such that all but k eigenvalues of a symmetric matrix are proved positive, and k pivots are negative.

    Raises LinAlgError if round-off leaves a sign in doubt.
    """
    factors = _symmetric_lu(matrix)
    _confirm_inertia(matrix, factors)
    return _negative_pivots(factors)


def _negative_pivots(factors: Any) -> int:
    return int((~(factors.U.diagonal() > 0)).sum())


def _confirm_inertia(matrix: Matrix, factors: Any) -> None:
    """Require as many positive pivots after a shift that covers the round-off. ``factors`` are of ``matrix`` itself."""
    scale = _scale(factors)
    # The shifted factors have about the round-off of the unshifted ones. Where chance makes it more, the shift grows.
    needed = _factor_round_off(factors, scale)
    for margin in (2, 16):
        shifted = _symmetric_lu(_lowered(matrix, margin * needed + _entry_round_off(matrix, scale)))
        if _negative_pivots(shifted) != _negative_pivots(factors):
            break
        if (_factor_round_off(shifted, scale) <= margin * needed).all():
            return
    raise np.linalg.LinAlgError("an eigenvalue is too near to zero for its sign to be known")


def _lowered(matrix: Matrix, shift: Array) -> Matrix:
    return sparse.csr_array(matrix - sparse.diags_array(shift))


def _scale(factors: Any) -> Array:
    """One over the root of the diagonal of |L| |U|. Any positive scale is sound, and this one takes the units out."""
    U = factors.U
    return np.asarray((U.power(2).T @ (1 / np.abs(U.diagonal())))[factors.perm_c] ** -0.5)


def _entry_round_off(matrix: Matrix, scale: Array) -> Array:
    """A diagonal that covers the rounding of the matrix's own entries, by Gershgorin's theorem in scaled units."""
    return np.asarray(SPARSE_ENTRY * (abs(matrix) @ scale) / scale)


def _factor_round_off(factors: Any, scale: Array) -> Array:
    """A diagonal C such that the factorised matrix plus C is at least S D Sᵀ, with D the pivots and S triangular.

    The factors are exact for a matrix whose entry (i, j) differs by at most √(γᵢ γⱼ) (|L| |U|)ᵢⱼ, where γᵢ is the
    round-off of a sum with as many terms as row i of L or column i of U has (Higham, "Accuracy and Stability of
    Numerical Algorithms", theorem 9.3). With U = D Nᵀ, S = (L + N) / 2 and G = (L − N) / 2, the symmetric part of L U
    is S D Sᵀ − G D Gᵀ. Gershgorin's theorem turns both errors into a diagonal.
    """
    L, U = factors.L, factors.U
    pivots, scale = U.diagonal(), scale[np.argsort(factors.perm_c)]
    N = U.T @ sparse.diags_array(1 / pivots)
    G, L, N, pivots = abs(L - N) / 2, abs(L), abs(N), np.abs(pivots)
    terms = np.maximum(np.bincount(L.indices), np.diff(U.indptr))
    root = np.sqrt(1.01 * (terms + 4) * UNIT)
    errors = root * (L @ (pivots * (N.T @ (root * scale))) + N @ (pivots * (L.T @ (root * scale)))) / 2
    errors += 2 * G @ (pivots * (G.T @ scale))
    return np.asarray((errors / scale)[factors.perm_c])


def _symmetric_lu(matrix: Matrix) -> Any:
    """SuperLU's factors with all pivots on the diagonal, so that L U is L D Lᵀ but for round-off."""
    try:
        factors = diagonal_lu(matrix)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    if (factors.perm_r != factors.perm_c).any():
        raise np.linalg.LinAlgError("a pivot is zero")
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
