"""Matrices in a JSON object."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import Budget, Damaged, Text, Variables, labelled
from hybrid2fmu.formats.tables.table import is_number
from hybrid2fmu.formats.tables.text import parse_document, parsing, read_text

_NUMBERS = {int, float, bool}


def read_json(path: Path) -> Variables:
    """The matrices of a JSON object. A list of matrices is a cell array."""
    document = parse_document(read_text(path), ".json")
    if not isinstance(document, dict):
        raise InputError('expected a JSON object with matrices by name. Write {"A": [[...]], "B": ...}.')
    if table := _data_frame(document):
        rows, columns, entries = table
        return labelled(path.stem, _convert(entries, "A", 1), list(map(str, rows)), list(map(str, columns)))
    variables: Variables = _convert(document, "", 1)
    return variables


def _data_frame(document: dict[str, Any]) -> tuple[list[Any], list[Any], list[Any]] | None:
    """The row labels, column labels and rows of a table that pandas wrote, by default or with orient="split"."""
    if document.keys() == {"index", "columns", "data"} and all(isinstance(part, list) for part in document.values()):
        return document["index"], document["columns"], document["data"]
    columns = list(document.values())
    if not columns or not all(isinstance(one, dict) and one and one.keys() == columns[0].keys() for one in columns):
        return None
    # Modes of one state look alike, but their entries are named as matrices are.
    if not {type(entry) for one in columns for entry in one.values()} <= _NUMBERS or {"A", "B"} <= columns[0].keys():
        return None
    return list(columns[0]), list(document), [[one[row] for one in columns] for row in columns[0]]


def _convert(value: Any, key: str, depth: int) -> Any:
    Budget().spend(0, depth)
    is_matrix = bool(re.fullmatch("[A-Ea-e](_.*|[0-9]*)", key))
    if isinstance(value, dict):
        return {name: _convert(item, name, depth + 1) for name, item in value.items()}
    if isinstance(value, str):
        return Damaged(f"{value!r:.40} is text, not a number") if is_matrix and is_number(value) else Text((value,))
    if value is None:
        # Elsewhere, as in python-control's "dt", null says that there is no such thing.
        return Damaged("it is null") if is_matrix else None
    rows = value if isinstance(value, list) else [value]
    rows = rows if all(isinstance(row, list) for row in rows) else [rows]
    kinds = {kind for row in rows for kind in map(type, row)}
    if kinds <= _NUMBERS and all(len(row) == len(rows[0]) for row in rows):
        with parsing("JSON file"):
            return np.array(rows, bool if isinstance(value, bool) and not is_matrix else float, ndmin=2)
    if not kinds & {list, dict} and (kinds & _NUMBERS or is_matrix):
        return Damaged(_flaw(rows))
    return [_convert(item, key, depth + 1) for item in value]


def _flaw(rows: list[list[Any]]) -> str:
    for number, row in enumerate(rows, 1):
        for column, entry in enumerate(row, 1):
            if type(entry) not in _NUMBERS:
                return f"row {number}, column {column} is {json.dumps(entry):.40}, not a number"
    number, row = next((number, row) for number, row in enumerate(rows, 1) if len(row) != len(rows[0]))
    return f"row {number} has {len(row)} entries and row 1 has {len(rows[0])}"
