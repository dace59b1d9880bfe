"""HDF5 files. Those of MATLAB and Octave go to their own readers; the rest are read as h5py writes them."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.hdf5_nodes import members, stored
from hybrid2fmu.formats.readers.matlab_hdf5 import matlab_variables
from hybrid2fmu.formats.readers.octave_hdf5 import octave_variables
from hybrid2fmu.formats.readers.variables import NOTE, Budget, Text, Variables, is_numeric, walk
from hybrid2fmu.formats.tables.text import parsing, read_bytes

_BY_COLUMNS = "MATLAB's h5write, Julia and Fortran store matrices transposed; from those, save a .mat file."


def read_hdf5(path: Path) -> Variables:
    """The variables of an HDF5 file."""
    raw = read_bytes(path)
    is_matlab = raw.startswith(b"MATLAB")
    with parsing("MATLAB 7.3 file" if is_matlab else "HDF5 file"), h5py.File(io.BytesIO(raw), "r") as file:
        marks = {mark for node in members(file).values() for mark in node.attrs}
        if is_matlab or "MATLAB_class" in marks:
            return matlab_variables(file, path)
        if "OCTAVE_NEW_FORMAT" in marks:
            return octave_variables(file)
        found: Variables = _convert(file, Budget(), 0)
    return found if _shows_order(found) else found | {NOTE: f"The matrices are read row by row. {_BY_COLUMNS}"}


def _shows_order(variables: Variables) -> bool:
    """HDF5 does not record whether rows or columns come first, but a B that is not square shows it."""
    is_shown = False
    for _, node in walk(variables):
        if isinstance(node, dict):
            A, B = (np.array(getattr(node.get(letter, node.get(letter.lower())), "shape", ())) for letter in "AB")
            if len(A) == len(B) == 2 and B[0] != B[1]:
                if B[1] == A[0] == A[1]:
                    raise InputError(f"B is {B[0]}x{B[1]} beside an A of {A[0]}x{A[1]}. {_BY_COLUMNS}")
                is_shown = True
    return is_shown


def _convert(node: Any, budget: Budget, depth: int) -> Any:
    budget.spend(1000, depth)
    if not isinstance(node, h5py.Group):
        return _value(stored(node, budget)) if isinstance(node, h5py.Dataset) else None
    children = members(node)
    found = {name: _convert(child, budget, depth + 1) for name, child in children.items()}
    # A sample time or a list of names is often an attribute, of the group or of one of its matrices.
    for owner in (node, *(child for child in children.values() if isinstance(child, h5py.Dataset))):
        for name in owner.attrs:
            if name not in found and (value := _value(np.asarray(owner.attrs[name]))) is not None:
                found[name] = value
    return _compressed(found, node.name, budget) if {"data", "indices", "indptr"} <= found.keys() else found


def _compressed(parts: Variables, name: str, budget: Budget) -> Any:
    """A group that holds the parts of a SciPy sparse matrix, as AnnData and h5sparse write one."""
    marks = " ".join(row for value in parts.values() if isinstance(value, Text) for row in value.rows)
    kinds = [kind for word, kind in (("csr", sparse.csr_array), ("csc", sparse.csc_array)) if word in marks]
    shape = parts.get("shape", parts.get("h5sparse_shape"))
    if len(kinds) != 1 or shape is None:
        raise InputError(
            f"{name} is a sparse matrix that does not give its shape, or whether it is stored by rows or by columns. "
            "Add the attributes shape and format, which is 'csr' or 'csc'."
        )
    budget.spend(int(np.max(shape)))
    matrix = kinds[0]((parts["data"], parts["indices"], parts["indptr"]), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


def _value(array: Any) -> Any:
    if is_numeric(array):
        return array
    items = array.ravel().tolist()
    if not all(isinstance(item, str | bytes) for item in items):
        return None
    return Text(tuple(item if isinstance(item, str) else item.decode(errors="replace") for item in items))
