"""The entries of a model file: tables, names, and matrices typed or referred to."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.readers.variables import Variables, is_numeric, lookup
from hybrid2fmu.formats.tables.text import without_duplicates

IN_MAT_FILE = "hybrid2fmu_model"
OFFSETS = ("offset", "output_offset")
REFERENCE_KEYS = ("file", "variable")

Opener = Callable[[str], Variables]


def read_table(value: Any, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    """A table whose keys, in any letter case, are all ``known``."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table with the keys {', '.join(known)}.")
    spelling = {key.lower(): key for key in known}
    for key in value:
        if key.lower() not in spelling:
            raise unknown("key", key, known)
    table = without_duplicates([(spelling[key.lower()], item) for key, item in value.items()])
    table = {key: item for key, item in table.items() if item is not None}
    require_keys(table, required)
    return table


def require_keys(table: Collection[str], required: Collection[str]) -> None:
    """Refuse a table that lacks one of them."""
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing. Add it.")


def read_name(table: dict[str, Any], key: str) -> str:
    """The name of a file or a variable."""
    if not isinstance(table[key], str) or not table[key] or "\x00" in table[key]:
        raise InputError(f"{key} must be a name in quotes.")
    return str(table[key])


def read_matrix_entry(value: Any, key: str, opener: Opener) -> Any:
    """A matrix that is typed or referred to. A number or a flat list is one row."""
    if value is None:
        return None
    if isinstance(value, dict):
        with located(key):
            return _referenced(read_table(value, REFERENCE_KEYS, ("file",)), key, opener)
    if type(value) in (int, float):
        value = [value]
    if isinstance(value, list) and value and not any(isinstance(entry, list) for entry in value):
        value = [value]
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        raise InputError(f'{key} must be a list of rows, as in [[1.0, 0.0]], or {{ file = "...", variable = "..." }}.')
    for number, row in enumerate(value, 1):
        if len(row) != len(value[0]):
            raise InputError(f"{key}: row {number} has {len(row)} entries and row 1 has {len(value[0])}. Even them.")
        if not set(map(type, row)) <= {int, float}:
            column = next(at for at, entry in enumerate(row, 1) if type(entry) not in (int, float))
            raise InputError(
                f"{key}: row {number}, column {column} is {row[column - 1]!r:.40}. Give a real number, with no quotes."
            )
    try:
        return np.array(value, float, ndmin=2)
    except OverflowError:
        raise InputError(f"{key} holds a number too large for double precision. Rescale the model.") from None


def _referenced(reference: dict[str, Any], key: str, opener: Opener) -> Any:
    file = read_name(reference, "file")
    with located(file):
        variables = opener(file)
        name = own[0] if len(own := [name for name in variables if not name.startswith(" ")]) == 1 else key
        name = read_name(reference, "variable") if "variable" in reference else name
        value = lookup(variables, name)
        if not is_numeric(value) or value.ndim > 2:
            raise InputError(f"{name} is not one matrix. Name a part of it: {name}{{1}}, {name}.A or {name}(:,:,1).")
        return value
