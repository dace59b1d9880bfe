"""Intel's PARDISO, through pypardiso. On a mesh in three dimensions it factorises ten times as fast as SuperLU."""

import ctypes
import logging
import threading
import weakref
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix

log = logging.getLogger(__name__)

_KINDS = {(False, True): 2, (False, False): 11, (True, True): 6, (True, False): 13}
"""PARDISO's number for a matrix, by whether it is complex and whether it is symmetric."""
_FACTORISE, _SOLVE, _FORWARD = 12, 33, 331
_OWN_SETTINGS, _ORDERING, _LEAST_PIVOT, _TRANSPOSED, _FILL, _KEEP_PIVOTS = 0, 1, 9, 11, 17, 55
"""Places in PARDISO's array of settings."""
_REFINEMENTS, _SCALING, _MATCHING = 7, 10, 12
_NESTED_DISSECTION = 2


@cache
def _library() -> Any:
    """None where pypardiso or its library is missing, as on ARM and macOS."""
    try:
        import pypardiso
    except (ImportError, OSError):
        return None
    return pypardiso


def is_installed() -> bool:
    """Whether ``Pardiso`` can be used."""
    return _library() is not None


class Pardiso:
    """Factors of a matrix that is complex, or has a positive definite symmetric part. Else RuntimeError.

    If it ``is_symmetric``, only the upper triangle is read, and those of a real one are L Lᵀ.
    """

    def __init__(self, matrix: Matrix, is_symmetric: bool) -> None:
        self._matrix = sparse.csr_array(sparse.triu(matrix) if is_symmetric else matrix)
        self._matrix.sum_duplicates()
        is_complex = self._matrix.dtype.kind == "c"
        if not (is_complex or (self._matrix.diagonal() > 0).all()) or not np.isfinite(self._matrix.data).all():
            raise RuntimeError("a diagonal entry is not positive")
        self._is_symmetric, self._lock = is_symmetric, threading.Lock()
        self._solver = _library().PyPardisoSolver(_KINDS[is_complex, is_symmetric])
        settings = [_OWN_SETTINGS, _ORDERING, _LEAST_PIVOT, _FILL, _KEEP_PIVOTS]
        self._solver.iparm[settings] = 1, _NESTED_DISSECTION, 30, -1, 1
        if is_complex:  # Its diagonal need not be the best pivots.
            self._solver.iparm[[_LEAST_PIVOT, _REFINEMENTS, _SCALING, _MATCHING]] = 13, 5, 1, 1
        weakref.finalize(self, self._solver.free_memory, everything=True)
        log.debug("factorising a matrix of %s rows", f"{matrix.shape[0]:,}")
        self._call(_FACTORISE, np.zeros(matrix.shape[0]))
        self.nnz = int(self._solver.iparm[_FILL])

    def _call(self, phase: int, columns: Array, is_transposed: bool = False) -> Array:
        if not columns.size:
            return np.zeros(columns.shape)
        # One handle serves one call at a time. One thread a call keeps the digits the same on every run.
        with self._lock:
            self._solver.libmkl.MKL_Set_Num_Threads_Local(1)
            self._solver.phase, self._solver.iparm[_TRANSPOSED] = phase, 2 * is_transposed
            try:
                return np.asarray(
                    self._solver._call_pardiso(self._matrix, np.array(columns, self._matrix.dtype, order="F"))
                )
            except _library().pardiso_wrapper.PyPardisoError as error:
                if error.value == -2:
                    raise MemoryError from None
                raise RuntimeError(str(error)) from None

    def solve(self, columns: Array, trans: str = "N") -> Array:
        """matrix⁻¹ · columns or, for "T", the same of the transpose."""
        return self._call(_SOLVE, columns, trans == "T" and not self._is_symmetric)

    def forward(self, columns: Array) -> Array:
        """L⁻¹ · columns."""
        return self._call(_FORWARD, columns)

    def least_pivot(self) -> float:
        """The least ratio of a pivot to the diagonal entry that it came from."""
        (pivots, diagonal), error = np.zeros((2, self._matrix.shape[0])), ctypes.c_int32()
        arrays = (array.ctypes.data_as(ctypes.c_void_p) for array in (self._solver.pt, pivots, diagonal))
        self._solver.libmkl.pardiso_getdiag(*arrays, ctypes.byref(ctypes.c_int32(1)), ctypes.byref(error))
        return 0.0 if error.value else float((pivots / diagonal).min())
