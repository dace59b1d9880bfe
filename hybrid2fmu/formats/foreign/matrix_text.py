"""Matrices kept as text: Matrix Market, delimited tables, and JSON."""

import io
import re
from array import array
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import mminfo, mmread

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.variables import Budget, Text, Variables
from hybrid2fmu.formats.tables import table
from hybrid2fmu.formats.tables.text import parse_document, parsing, read_text

_BANNER = "%%matrixmarket"


def read_matrix(path: Path) -> Variables:
    """The one matrix of a text file, named after the file: ``rail.A`` holds ``A_rail``."""
    text = read_text(path).lstrip("\n")
    name = f"{path.suffix[1:].upper()}_{path.stem}" if re.fullmatch(r"\.[A-Ea-e]", path.suffix) else path.stem
    is_market = text.lstrip()[: len(_BANNER)].lower() == _BANNER
    if not is_market and path.suffix.lower() in (".mtx", ".mm"):
        raise InputError("the first line is not '%%MatrixMarket matrix ...'. Save the matrix again.")
    return {name: _matrix_market(text) if is_market else _delimited(text)}


def _matrix_market(text: str) -> Any:
    banner, _, body = text.lstrip().lower().partition("\n")
    body = re.sub(r"(?m)^[ \t]*(%.*)?(\n|\Z)", "", body).replace("d", "e").replace("\t", " ")
    # SciPy's reader stops at the first character that it does not like, and keeps what it has.
    words = banner.split()
    number = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[-+]?+[0-9]++)?+"
    value = {"complex": f"{number} ++{number}", "pattern": "", "integer": "[-+]?+[0-9]++"}.get(
        "".join(words[3:4]), number
    )
    entry = f"[0-9]++ ++[0-9]++{' ++' * bool(value)}{value}" if "coordinate" in words else value
    sizes, _, entries = body.partition("\n")
    if wrong := re.search(rf"(?m)^(?! *+{entry} *+$).+$", entries):
        raise InputError(f"{wrong[0]!r:.60} is not an entry of this Matrix Market file. Mend that line.")
    entries = re.sub(r"(?<![e])\+", "", entries)
    raw = f"%%MatrixMarket{banner[len(_BANNER) :]}\n{sizes}\n{entries}\n".encode()
    with parsing("Matrix Market file"):
        rows, columns, count, layout, _, symmetry = mminfo(io.BytesIO(raw))
        limits.require(max(rows, columns), limits.STATES, "rows or columns", "Use a coarser model.")
        Budget().spend(count)
        stored = {"general": count, "skew-symmetric": rows * (rows - 1) // 2}.get(symmetry, rows * (rows + 1) // 2)
        expected = count if layout == "coordinate" else stored
        if (symmetry != "general" and rows != columns) or not rows * columns or len(entries.splitlines()) != expected:
            raise ValueError("its entries do not fit its declared size")
        matrix = mmread(io.BytesIO(raw))
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


def _data_rows(text: str, delimiter: str) -> Iterator[table.Row]:
    """The rows below the titles. If the last of those starts with an empty cell, the first column is labels."""
    is_labelled = None
    before = ["title"]
    for line, cells in table.rows(text, delimiter):
        if table.is_comment(cells):
            continue
        if is_labelled is None:
            numbers = sum(map(table.is_number, cells))
            numbered = [[str(k) for k in range(first, first + len(cells) - 1)] for first in (0, 1)]
            is_header = not cells[0] and (not numbers or cells[1:] in numbered)
            if is_header or not (table.is_number(cells[0]) or 2 * numbers > len(cells) or (numbers and not before[0])):
                before = cells
                continue
            is_labelled = not before[0]
        yield line, cells[is_labelled:]


def _delimited(text: str) -> Any:
    def splits(delimiter: str) -> bool:
        try:
            first = [cells for _, cells in islice(_data_rows(text, delimiter), 1)]
        except InputError:
            return False
        return any(len(cells) > 1 and not any(cell.endswith(",") for cell in cells) for cells in first)

    # The comma comes last, because it may be the decimal mark.
    delimiter = next(filter(splits, (";", "\t", "|", " ")), ",")
    number, values, columns = table.Numbers(delimiter), array("d"), 0
    for line, cells in _data_rows(text, delimiter):
        columns = columns or len(cells)
        if len(cells) != columns:
            raise InputError(f"line {line} has {len(cells)} numbers and the first row has {columns}. Even them.")
        values.extend(number(cell, line, str(at)) for at, cell in enumerate(cells, 1))
        limits.require(len(values), limits.ENTRIES, "entries", "Save the matrix in a sparse format.")
    number.finish()
    if not columns:
        raise InputError("there is no row of numbers. Give a matrix, one row to a line.")
    return np.reshape(values, (-1, columns))


def read_json(path: Path) -> Variables:
    """The matrices of a JSON object. A list of matrices is a cell array."""
    document = parse_document(read_text(path), ".json")
    if not isinstance(document, dict):
        raise InputError("expected a JSON object with matrices by name.")
    variables: Variables = _from_json(document, 1)
    return variables


def _from_json(value: Any, depth: int) -> Any:
    Budget().spend(0, depth)
    if isinstance(value, dict):
        return {key: _from_json(item, depth + 1) for key, item in value.items()}
    if isinstance(value, str):
        return Text((value,))
    rows = value if isinstance(value, list) else [value]
    rows = rows if all(isinstance(row, list) for row in rows) else [rows]
    if all(len(row) == len(rows[0]) and set(map(type, row)) <= {int, float} for row in rows):
        with parsing("JSON file"):
            return np.array(rows, float, ndmin=2)
    return [_from_json(item, depth + 1) for item in value] if isinstance(value, list) else None
