"""The matrices that Abaqus writes with ``*MATRIX OUTPUT``, in either of its formats."""

import io
import re
from array import array
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.printed_numbers import numbers
from hybrid2fmu.formats.readers.variables import ROW_NAMES, Budget, Text, Variables
from hybrid2fmu.formats.tables.text import read_text, warn_if_cut_short

_LABEL = r"(-?[0-9]{1,10})\s*,\s*([0-9]{1,4})\s*,\s*"
_MATRIX_INPUT = re.compile(rf"{_LABEL}{_LABEL}([^\s,]+)")
# The point sets an entry apart from the line of sizes in a Matrix Market file that has lost its banner.
_COORDINATE = re.compile(r"([1-9][0-9]{0,9})\s+([1-9][0-9]{0,9})\s+([-+0-9]*\.\S*)")


def read_abaqus(path: Path) -> Variables:
    """One sparse matrix, named after the file. Rows are sorted by node and then by degree of freedom."""
    text = read_text(path)
    warn_if_cut_short(path, text)
    labels, values = _entries(text)
    has_nodes = labels.shape[1] == 4
    remarks: Variables = {}
    if has_nodes:
        pairs, places = np.unique(labels.reshape(-1, 2), axis=0, return_inverse=True)
        places = places.reshape(-1, 2)
        remarks[ROW_NAMES] = Text(tuple(f"{node}.{dof}" for node, dof in pairs.tolist()))
    else:
        places = labels - 1
    size = int(places.max()) + 1
    limits.require(size, limits.STATES, "rows or columns", "Use a coarser model.")
    rows, columns = places.T
    if len(np.unique(rows * size + columns)) < len(values):
        raise InputError("an entry is given twice. Write one assembled matrix to a file, not element by element.")
    off = rows != columns
    if has_nodes and off[-1] and not (rows[~off] == size - 1).any():
        raise InputError("its last row has no diagonal entry, so it is cut short. Write the matrix again.")
    is_half = off.any() and not np.isin(rows[off] * size + columns[off], columns[off] * size + rows[off]).any()
    if is_half and not has_nodes:
        raise InputError(
            "no entry has its mirror image, so this may be half of a symmetric matrix or all of an unsymmetric one. "
            f"Put these two lines first: '%%MatrixMarket matrix coordinate real symmetric' (or 'general') and "
            f"'{size} {size} {len(values)}'."
        )
    if is_half:
        rows, columns, values = np.r_[rows, columns[off]], np.r_[columns, rows[off]], np.r_[values, values[off]]
    return {path.stem: sparse.csr_array((values, (rows, columns)), shape=(size, size))} | remarks


def _entries(text: str) -> tuple[Any, Any]:
    """The integers in front of each value, and the values."""
    labels, values, budget = array("q"), array("d"), Budget()
    layout = None
    for number, line in enumerate(map(str.strip, io.StringIO(text)), 1):
        if not line or line.startswith("**"):
            continue
        layout = layout or (_MATRIX_INPUT if "," in line else _COORDINATE)
        if not (entry := layout.fullmatch(line)):
            raise InputError(
                f"line {number} is no entry of an assembled Abaqus matrix ('node, dof, node, dof, value' or 'row "
                "column value' throughout), and the first line is not '%%MatrixMarket matrix ...'. Save the matrix "
                "again; in Abaqus, with *MATRIX GENERATE and *MATRIX OUTPUT."
            )
        *integers, value = entry.groups()
        budget.spend(2)
        labels.extend(map(int, integers))
        values.extend(numbers([value], f"line {number}"))
    if not values:
        raise InputError("it holds no entries. Write the matrix again.")
    return np.reshape(labels, (len(values), -1)), np.array(values)
