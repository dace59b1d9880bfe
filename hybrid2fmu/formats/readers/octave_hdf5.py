"""The files of Octave's ``save -hdf5``: each variable is a group with a ``type`` and a ``value``."""

from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.formats.readers.hdf5_nodes import members, stored
from hybrid2fmu.formats.readers.octave_text import struct_array
from hybrid2fmu.formats.readers.variables import Budget, Opaque, Text, Variables


def octave_variables(file: Any) -> Variables:
    """The variables of an open file."""
    budget = Budget()
    return {name: _convert(node, budget, 1) for name, node in members(file).items()}


def _convert(group: Any, budget: Budget, depth: int) -> Any:
    budget.spend(1000, depth)
    parts = members(group)
    kind, value = stored(parts["type"], budget).item().decode("latin-1"), parts["value"]
    if "OCTAVE_EMPTY_MATRIX" in {*group.attrs, *value.attrs}:
        shape = stored(value, budget).ravel().tolist()
        return Text(()) if "string" in kind else [] if kind == "cell" else np.zeros(shape if 0 in shape else (0, 0))
    if kind in ("scalar struct", "struct"):
        fields = {name: _convert(node, budget, depth + 1) for name, node in members(value).items()}
        return struct_array(fields) if kind == "struct" else fields
    if kind == "cell":
        items = {int(name[1:]): node for name, node in members(value).items() if name != "dims"}
        return [_convert(items[index], budget, depth + 1) for index in range(len(items))]
    if kind.startswith("sparse"):
        return _sparse({name: stored(node, budget).ravel() for name, node in members(value).items()}, budget)
    if kind.endswith("string"):
        rows = np.atleast_2d(stored(value, budget).T).astype(np.uint8)
        return Text(tuple(row.tobytes().decode(errors="replace") for row in rows))
    if kind.endswith(("matrix", "scalar", "bool")) and "diagonal" not in kind and "permutation" not in kind:
        return np.atleast_2d(stored(value, budget).T)
    return Opaque(kind)


def _sparse(parts: dict[str, Any], budget: Budget) -> Any:
    shape = int(parts["nr"][0]), int(parts["nc"][0])
    budget.spend(max(shape))
    matrix = sparse.csc_array((parts["data"], parts["ridx"], parts["cidx"]), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
