"""Nastran's matrices in OUTPUT4 files, through the package pyyeti."""

import warnings
from pathlib import Path
from typing import Any

from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import Variables


def read_op4(path: Path) -> Variables:
    """Each matrix under its name in capitals. The file does not say which row is which node."""
    names, matrices, *_ = _loaded(path)
    found: Variables = {}
    for name, matrix in zip(names, matrices, strict=True):
        limits.require(max(matrix.shape), limits.STATES, f"rows or columns in {name.upper()}", "Use a coarser model.")
        if name.upper() in found:
            raise InputError(f"it has two matrices named {name.upper()}. Write each model to a file of its own.")
        # In place of a matrix that it does not have, Nastran writes a single zero.
        if matrix.shape != (1, 1) or matrix.count_nonzero():
            found[name.upper()] = sparse.csr_array(matrix)
    if not found:
        raise InputError("it holds no matrix. Write the stiffness and the mass with OUTPUT4.")
    return found


def _loaded(path: Path) -> Any:
    try:
        from pyyeti import nastran
    except ImportError:
        raise InputError("OUTPUT4 files need pyyeti. Run: python -m pip install 'hybrid2fmu[nastran]'") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return nastran.op4.load(str(path), into="list", sparse=True)
    except Exception as error:  # On a damaged file it raises whatever its parser meets.
        raise InputError(f"it is not a whole OUTPUT4 file ({error!s:.100}). Write it again from Nastran.") from None
