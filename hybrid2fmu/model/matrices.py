"""Turn what users hand us into real, finite, read-only matrices, dense or sparse."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.model.units import equilibration

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A NumPy array or a SciPy sparse array."""

_FULL_FROM = 0.25
"""SuperLU is slower than LAPACK on a matrix with this share of its entries filled."""


def as_matrix(value: object, name: str) -> Matrix:
    """A float64 copy of ``value``. Sparse input stays sparse; a number or a vector becomes one row."""
    matrix: Matrix
    try:
        matrix = value if sparse.issparse(value) else np.atleast_2d(np.asarray(value))
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give every row the same length.") from None
    if matrix.ndim != 2:
        raise InputError(f"{name} has {matrix.ndim} dimensions. Give a matrix, as a list of rows.")
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} holds something that is not a number. Give real numbers, without quotes.")
    if sparse.issparse(matrix):
        limits.require(max(matrix.shape), limits.STATES, f"rows or columns in {name}", "Use a coarser model.")
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
    entries = matrix.data if sparse.issparse(matrix) else matrix
    if entries.dtype.kind == "c":
        if np.any(entries.imag != 0):
            raise InputError(f"{name} is complex. Give a real realisation of the system.")
        matrix = matrix.real
    matrix = matrix.astype(np.float64) if sparse.issparse(matrix) else np.array(matrix, np.float64, order="C")
    if not np.isfinite(entries).all():
        listed = sparse.coo_array(matrix)
        at = np.flatnonzero(~np.isfinite(listed.data))[0]
        raise InputError(
            f"{name} holds {listed.data[at]} at row {listed.row[at] + 1}, column {listed.col[at] + 1}. "
            "Every entry must be finite: replace NaN and infinite values."
        )
    (matrix.data if sparse.issparse(matrix) else matrix).flags.writeable = False
    return matrix


def dense(matrix: Matrix) -> Array:
    """``matrix`` as a NumPy array."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    limits.require(np.prod(matrix.shape, dtype=float), limits.ENTRIES, "dense entries", "Use a smaller model.")
    return np.asarray(matrix.toarray(order="C"))


def require_shape(matrix: Matrix, shape: tuple[int, int], name: str, reason: str) -> None:
    """Refuse a matrix of another shape, and say why ``shape`` is the right one."""
    if matrix.shape != shape:
        hint = " Is it transposed?" if matrix.shape == shape[::-1] else ""
        rows, columns = matrix.shape
        raise InputError(f"{name} is {rows}x{columns} but must be {shape[0]}x{shape[1]}: {reason}.{hint}")


def same(first: Matrix | None, second: Matrix | None) -> bool:
    """Whether two matrices, either of which may be absent, are equal entry for entry."""
    if first is None or second is None:
        return first is second
    return bool(first.shape == second.shape and abs(first - second).max() == 0)


def is_identity(matrix: Matrix) -> bool:
    """Whether ``matrix`` is exactly the identity."""
    size = matrix.shape[0]
    return bool(matrix.shape[1] == size and (matrix.diagonal() == 1).all() and (matrix != 0).sum() == size)


def solver(matrix: Matrix) -> Callable[[Array], Array]:
    """A function that solves ``matrix @ x = b``, from one factorisation. RuntimeError if it is singular.

    The pivots are chosen after the units are taken out of the rows and columns.
    """
    rows, columns = equilibration(matrix)
    scaled = matrix * rows[:, None] * columns
    if sparse.issparse(scaled) or np.count_nonzero(scaled) < _FULL_FROM * scaled.size:
        solve = sparse_linalg.splu(sparse.csc_array(scaled)).solve
    else:
        factors, pivots, is_singular = linalg.get_lapack_funcs("getrf", [scaled])(scaled)
        if is_singular:
            raise RuntimeError("the matrix is singular")
        solve = partial(linalg.lu_solve, (factors, pivots), check_finite=False)
    return lambda b: np.asarray((solve((b.T * rows).T).T * columns).T)


def is_invertible(matrix: Matrix) -> bool:
    """Whether ``matrix`` is invertible in double precision, whatever the units of its rows and columns."""
    rows, columns = equilibration(matrix)
    scaled = sparse.csc_array(matrix * rows[:, None] * columns)
    try:
        factors = sparse_linalg.splu(scaled)
    except RuntimeError:
        return False
    # Inverse iteration from a fixed start estimates the smallest singular value.
    vector = np.random.default_rng(0).standard_normal(scaled.shape[0])
    with np.errstate(all="ignore"):
        for side in "NTNT":
            vector = factors.solve(vector / np.linalg.norm(vector), side)
        return bool(np.linalg.norm(vector) < 1e14)
