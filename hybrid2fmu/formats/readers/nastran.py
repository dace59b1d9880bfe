"""Nastran's matrices in OUTPUT4 files and in punch files, through the package pyyeti."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import HEADINGS, Variables
from hybrid2fmu.formats.tables.text import read_text


def read_op4(path: Path) -> Variables:
    """Each matrix under its name in capitals. The file does not say which row is which node."""
    names, matrices, *_ = _with_pyyeti("OUTPUT4", lambda nastran: nastran.op4.load(str(path), into="list", sparse=True))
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


def read_punch(path: Path) -> Variables:
    """Each DMIG matrix, with its rows named as ``grid.component``. Square ones are laid out on the same rows."""
    if not re.search("^DMIG", read_text(path), re.MULTILINE | re.IGNORECASE):
        raise InputError(
            "it has no DMIG entries. Give the .op4 file that has the matrices, or export them with "
            "EXTSEOUT(DMIGPCH) or PARAM,EXTOUT,DMIGPCH."
        )
    tables = _with_pyyeti("punch", lambda nastran: nastran.bulk.rddmig(str(path), square=True))
    rows = sorted({label for table in tables.values() if table.columns.nlevels == 2 for label in table.index})
    place = {label: index for index, label in enumerate(rows)}
    found: Variables = {HEADINGS: {}}
    for name, table in tables.items():
        matrix, labels = sparse.coo_array(table.to_numpy()), list(table.index)
        is_square = table.columns.nlevels == 2 and list(table.columns) == labels
        if is_square:
            at, labels = np.array([place[label] for label in labels]), rows
            matrix = sparse.coo_array((matrix.data, (at[matrix.row], at[matrix.col])), shape=(len(rows), len(rows)))
        names = [f"{grid}.{component}" for grid, component in labels]
        found[name.upper()], found[HEADINGS][name.upper()] = sparse.csr_array(matrix), (names, names * is_square)
    return found


def _with_pyyeti(kind: str, read: Any) -> Any:
    try:
        from pyyeti import nastran
    except ImportError:
        raise InputError("Nastran's files need pyyeti. Run: python -m pip install 'hybrid2fmu[nastran]'") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(nastran)
    except Exception as error:  # On a damaged file it raises whatever its parser meets.
        raise InputError(f"it is not a whole {kind} file ({error!s:.100}). Write it again from Nastran.") from None
