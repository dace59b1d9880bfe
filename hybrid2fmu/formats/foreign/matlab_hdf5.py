"""MATLAB files of version 7.3, which are HDF5."""

import io
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.variables import Budget, Opaque, Text, Variables
from hybrid2fmu.formats.tables.text import parsing

_PLAIN = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}
_PLAIN |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def read_hdf5(raw: bytes) -> Variables:
    """The variables of a version 7.3 file."""
    with parsing("MATLAB 7.3 file"), h5py.File(io.BytesIO(raw), "r") as file:
        budget = Budget()
        return {name: _convert(node, budget, 1) for name, node in _members(file).items() if name[0] != "#"}


def _members(group: Any) -> dict[str, Any]:
    if not all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
        raise InputError("it links to other data. Save the matrices in the file itself.")
    return dict(group.items())


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _data(dataset: Any, budget: Budget) -> Any:
    """The array of a dataset, in MATLAB's order of indices."""
    if dataset.external or dataset.is_virtual:
        raise InputError("it links to other data. Save the matrices in the file itself.")
    budget.spend(dataset.size * max(1, dataset.dtype.itemsize // 8))
    array = np.asarray(dataset[()]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _convert(node: Any, budget: Budget, depth: int) -> Any:
    budget.spend(1000, depth)
    kind = _class_of(node)
    if kind not in _PLAIN:
        return Opaque(kind)
    if isinstance(node, h5py.Group):
        return _sparse(node, budget) if "MATLAB_sparse" in node.attrs else _struct(node, budget, depth)
    if node.attrs.get("MATLAB_empty"):
        shape = _data(node, budget).ravel().tolist()
        return {"char": Text(()), "cell": [], "struct": []}.get(kind, np.zeros(shape if 0 in shape else (0, 0)))
    array = _data(node, budget)
    if array.dtype.kind == "O":
        return [_convert(node.file[reference], budget, depth + 1) for reference in array.ravel("F")]
    if kind == "char":
        rows = np.atleast_2d(array).astype("<u2")
        return Text(tuple(row.tobytes().decode("utf-16-le", "replace") for row in rows))
    return array


def _struct(group: Any, budget: Budget, depth: int) -> Any:
    members = _members(group)
    fields = {name: _convert(node, budget, depth + 1) for name, node in members.items()}
    # In a struct array every field is a list of references with no class of its own.
    if fields and all(isinstance(fields[name], list) and not _class_of(members[name]) for name in fields):
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return fields


def _sparse(group: Any, budget: Budget) -> Any:
    parts = {name: _data(node, budget) for name, node in _members(group).items()}
    shape = (int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
    budget.spend(max(shape))
    indices = [np.asarray(parts.get(name, []), np.int64) for name in ("ir", "jc")]
    matrix = sparse.csc_array((parts.get("data", np.zeros(0)), *indices), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
