"""Intel's PARDISO. On a mesh in three dimensions it factorises ten times as fast as SuperLU.

pypardiso finds the library, and we call its C function ``pardiso``, which is documented in the oneMKL reference.
"""

import ctypes
import logging
import threading
import weakref
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import Hybrid2FmuError
from hybrid2fmu.model.matrices import Array, Matrix

log = logging.getLogger(__name__)

_KINDS = {(False, True): 2, (False, False): 11, (True, True): 6, (True, False): 13}
"""PARDISO's number for a matrix, by whether it is complex and whether it is symmetric."""
_ANALYSE, _FACTORISE, _SOLVE, _FORWARD, _RELEASE = 11, 22, 33, 331, -1
_OWN_SETTINGS, _ORDERING, _REFINEMENTS, _LEAST_PIVOT, _SCALING, _TRANSPOSED = 0, 1, 7, 9, 10, 11
_MATCHING, _PERTURBED_PIVOTS, _FILL = 12, 13, 17
"""Places in PARDISO's array of settings."""
_NESTED_DISSECTION = 2
_OUT_OF_MEMORY, _BAD_PIVOT = (-2, -9), (-4, -7)
"""PARDISO's error codes."""


class BadPivot(RuntimeError):
    """The matrix is singular to working precision or, for a Cholesky factorisation, not positive definite."""


@cache
def _library() -> Any:
    """None where pypardiso or its library is missing, as on ARM and macOS."""
    try:
        import pypardiso
    except (ImportError, OSError):
        return None
    return pypardiso.ps.libmkl


def is_installed() -> bool:
    """Whether ``Pardiso`` can be used."""
    return _library() is not None


class _Handle:
    """PARDISO's memory for one matrix, and the arrays that each call passes."""

    def __init__(self, matrix: Matrix, kind: int) -> None:
        self.kind, self.size, self.values = kind, matrix.shape[0], matrix.data.copy()
        self.starts, self.columns = (part.astype(np.int32) + 1 for part in (matrix.indptr, matrix.indices))
        self.memory, self.settings = np.zeros(64, np.intp), np.zeros(64, np.int32)

    def call(self, phase: int, right: Array | None = None) -> Array:
        """Run one phase, and return the solution if it gives one."""
        right = np.array(np.zeros(self.size) if right is None else right, self.values.dtype, order="F")
        solution, error = np.zeros_like(right), np.zeros(1, np.int32)
        one, kind, step, size, count, silent = np.array(
            [[1], [self.kind], [phase], [self.size], [right.size // self.size], [0]], np.int32
        )
        # PARDISO reads no ordering unless a setting asks for that, so any array will do in its place.
        arguments = (self.memory, one, one, kind, step, size, self.values, self.starts, self.columns, silent, count)
        arguments += (self.settings, silent, right, solution, error)  # type: ignore[assignment]
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(("pardiso", _library()))
        _library().MKL_Set_Num_Threads_Local(1)  # One thread keeps the digits the same on every run.
        function(*(array.ctypes.data for array in arguments))
        if error[0] in _OUT_OF_MEMORY:
            raise MemoryError
        if error[0] in _BAD_PIVOT:
            raise BadPivot("a pivot is zero or has the wrong sign")
        if error[0]:
            raise Hybrid2FmuError(
                f"PARDISO failed with its error code {error[0]} on a matrix of {self.size:,} rows. Uninstall "
                "pypardiso, and SuperLU takes its place."
            )
        return np.ascontiguousarray(solution)


class Pardiso:
    """Factors of a matrix that is complex, or has a positive definite symmetric part. Else ``BadPivot``.

    If it ``is_symmetric``, only the upper triangle is read, and the factors of a real one are L Lᵀ. A real symmetric
    matrix may have its diagonal lowered first, by the share ``shift_per_entry`` for each entry of L.
    """

    def __init__(self, matrix: Matrix, is_symmetric: bool, shift_per_entry: float = 0.0) -> None:
        stored = sparse.csr_array(sparse.triu(matrix) if is_symmetric else matrix, copy=True)
        stored.sum_duplicates()
        is_complex = stored.dtype.kind == "c"
        if not (is_complex or (stored.diagonal() > 0).all()) or not np.isfinite(stored.data).all():
            raise BadPivot("a diagonal entry is not positive")
        self._is_symmetric, self._lock = is_symmetric, threading.Lock()
        self._handle = handle = _Handle(stored, _KINDS[is_complex, is_symmetric])
        handle.settings[[_OWN_SETTINGS, _ORDERING, _LEAST_PIVOT, _FILL]] = 1, _NESTED_DISSECTION, 30, -1
        if is_complex:  # Its diagonal need not be the best pivots.
            handle.settings[[_LEAST_PIVOT, _REFINEMENTS, _SCALING, _MATCHING]] = 13, 5, 1, 1
        weakref.finalize(self, handle.call, _RELEASE)
        log.debug("factorising a matrix of %s rows", f"{matrix.shape[0]:,}")
        handle.call(_ANALYSE)
        self.nnz = int(handle.settings[_FILL])
        if self.nnz < handle.size:  # The count has overflowed its 32 bits.
            raise MemoryError
        if shift_per_entry:
            handle.values[stored.indptr[:-1]] *= 1 - shift_per_entry * self.nnz
        handle.call(_FACTORISE)
        # PARDISO replaces a tiny pivot without an error, and its solutions are then those of another matrix.
        if handle.settings[_PERTURBED_PIVOTS]:
            raise BadPivot(f"{handle.settings[_PERTURBED_PIVOTS]} pivots are zero to working precision")

    def _solved(self, phase: int, columns: Array, is_transposed: bool = False) -> Array:
        if not columns.size:
            return np.zeros(columns.shape)
        with self._lock:  # One handle serves one call at a time.
            self._handle.settings[_TRANSPOSED] = 2 * is_transposed
            return self._handle.call(phase, columns)

    def solve(self, columns: Array, trans: str = "N") -> Array:
        """matrix⁻¹ · columns or, for "T", the same of the transpose."""
        return self._solved(_SOLVE, columns, trans == "T" and not self._is_symmetric)

    def forward(self, columns: Array) -> Array:
        """L⁻¹ · columns."""
        return self._solved(_FORWARD, columns)
