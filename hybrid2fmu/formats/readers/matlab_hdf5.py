"""MATLAB files of version 7.3, which are HDF5."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hybrid2fmu.formats.readers.hdf5_nodes import members, stored
from hybrid2fmu.formats.readers.matlab_objects import spend_on_reference, with_objects
from hybrid2fmu.formats.readers.variables import Budget, Cell, Opaque, Text, Variables

_PLAIN = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}
_PLAIN |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def matlab_variables(file: Any, path: Path) -> Variables:
    """The variables of the open version 7.3 file at ``path``."""
    budget = Budget()
    found = {name: _convert(node, budget, 1) for name, node in members(file).items() if name[0] != "#"}
    return with_objects(found, path, lambda: _inspect(file, Budget(), 0))


def _inspect(node: Any, budget: Budget, depth: int) -> None:
    """Count everything that can be reached from ``node``, inside objects too."""
    budget.spend(1000, depth)
    children: Any = []
    if isinstance(node, h5py.Group):
        children = [child for name, child in members(node).items() if name != "#refs#"]
    elif (array := stored(node, budget).ravel()).dtype.kind == "O":
        children = (node.file[reference] for reference in array)
    elif node.attrs.get("MATLAB_empty"):
        budget.spend(math.prod(array.tolist()))
    elif array.dtype == np.uint32:
        spend_on_reference(array, budget)
    for child in children:
        _inspect(child, budget, depth + 1)


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _convert(node: Any, budget: Budget, depth: int) -> Any:
    budget.spend(1000, depth)
    kind = _class_of(node)
    if kind not in _PLAIN:
        return Opaque(kind)
    if isinstance(node, h5py.Group):
        return _sparse(node, budget) if "MATLAB_sparse" in node.attrs else _struct(node, budget, depth)
    if node.attrs.get("MATLAB_empty"):
        shape = stored(node, budget).T.ravel().tolist()
        return {"char": Text(()), "cell": [], "struct": []}.get(kind, np.zeros(shape if 0 in shape else (0, 0)))
    array = stored(node, budget).T
    if array.dtype.kind == "O":
        return Cell((_convert(node.file[reference], budget, depth + 1) for reference in array.ravel("F")), array.shape)
    if kind == "char":
        rows = np.atleast_2d(array).astype("<u2")
        return Text(tuple(row.tobytes().decode("utf-16-le", "replace") for row in rows))
    return array


def _struct(group: Any, budget: Budget, depth: int) -> Any:
    nodes = members(group)
    fields = {name: _convert(node, budget, depth + 1) for name, node in nodes.items()}
    # In a struct array every field is a list of references with no class of its own.
    if fields and all(isinstance(fields[name], list) and not _class_of(nodes[name]) for name in fields):
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return fields


def _sparse(group: Any, budget: Budget) -> Any:
    parts = {name: stored(node, budget).T for name, node in members(group).items()}
    shape = (int(group.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
    budget.spend(max(shape))
    indices = [np.asarray(parts.get(name, []), np.int64) for name in ("ir", "jc")]
    matrix = sparse.csc_array((parts.get("data", np.zeros(0)), *indices), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
