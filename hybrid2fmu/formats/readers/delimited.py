"""One matrix as a delimited table, with or without titles and labels."""

import logging
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import Variables, labelled
from hybrid2fmu.formats.tables import table

log = logging.getLogger(__name__)

EITHER, SEMICOLONS, COMMAS = "either", "semicolons", "commas"
"""What `convention` says of a table that shows no decimal mark."""

_TOP_ROWS = 200
_TOP_CELLS = 20_000
_ONE_NUMBER = re.compile(r"[-+]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?")
_TOTAL = re.compile("(grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)
_INDEX_CORNERS = ("index", "row", "state", "no", "no.", "unnamed: 0")


@dataclass
class _Layout:
    """The top of a table."""

    delimiter: str
    titles: list[table.Row]
    data: list[table.Row]
    is_labelled: bool = False


def _rows(text: str, delimiter: str) -> Iterator[table.Row]:
    return (row for row in table.rows(text, delimiter) if not table.is_comment(row[1]))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(k) for k in range(first, first + len(cells))] for first in (0, 1))


def _layout(text: str, delimiter: str) -> _Layout:
    top, size = [], 0
    for row in islice(_rows(text, delimiter), _TOP_ROWS):
        top.append(row)
        size += len(row[1])
        if size > _TOP_CELLS and len(top) > 10:
            break
    before: list[str] = []
    for at, (_, cells) in enumerate(top):
        numbers = sum(map(table.is_number, cells))
        firsts = [row[1][0] for row in top[at:]]
        is_header = not cells[0] and (not numbers or _counts(cells[1:]))
        if numbers and not is_header:
            has_header = len(cells) > 1 and len(before) in (len(cells), len(cells) - 1)
            has_header = has_header and (_counts(before[1:]) or not any(map(table.is_number, before)))
            are_names = all(cell and not table.looks_like_data(cell) for cell in firsts)
            # R leaves the corner cell out, and quotes its row numbers.
            is_r = len(before) < len(cells) and bool(re.search(r'(?m)^"1"[ ,;\t][^"]', text[:100_000]))
            is_index = has_header and _counts(firsts) and (is_r or before[0].lower() in _INDEX_CORNERS)
            if (before and not before[0]) or (has_header and are_names) or is_index:
                return _Layout(delimiter, top[:at], top[at:], True)
            is_header = len(top) > at + 1 and _is_numbered_header(cells, firsts[1:])
            if not is_header and (table.is_number(cells[0]) or 2 * numbers > len(cells)):
                return _Layout(delimiter, top[:at], top[at:])
        before = cells
    return _Layout(delimiter, top, [])


def _is_numbered_header(cells: list[str], below: list[str]) -> bool:
    return cells[0].lower() in _INDEX_CORNERS and _counts(cells[1:]) and _counts(below)


def _find_layout(text: str) -> _Layout:
    # The comma comes last, because it may be the decimal mark.
    for delimiter in (";", "\t", "|", " "):
        try:
            layout = _layout(text, delimiter)
        except InputError:
            continue
        if delimiter == " " and layout.is_labelled and any("," in cell for cell in layout.titles[-1][1]):
            continue  # the spaces are inside the labels of a comma-separated table
        if any(
            len(cells) > 1 and not any(cell.endswith(",") or cell[:1] == "," for cell in cells)
            for _, cells in layout.data[:1]
        ):
            return layout
    return _layout(text, ",")


def _fits_one_column(layout: _Layout) -> bool:
    """Whether each row could be one number with a decimal comma. A header of two names says that it is not."""
    if layout.delimiter != "," or layout.is_labelled or any(len(cells) == 2 for _, cells in layout.titles[-1:]):
        return False
    rows = [cells for _, cells in layout.data]
    return any(len(cells) == 2 for cells in rows) and all(_ONE_NUMBER.fullmatch(",".join(cells)) for cells in rows)


def convention(text: str) -> str | None:
    """The decimal mark that the top of a table shows, or else EITHER, SEMICOLONS, COMMAS or None."""
    layout = _find_layout(text)
    if _fits_one_column(layout) and '"' not in text:
        return "," if any(re.match("0[0-9]", cell) for _, cells in layout.data for cell in cells[1:]) else EITHER
    number = table.Numbers(layout.delimiter)
    for line, cells in layout.data:
        for cell in cells[layout.is_labelled :]:
            number(cell, line, "")
    number.finish()
    if number.comma or number.point:
        return "," if number.comma else "."
    is_wide = any(len(cells) > 1 for _, cells in layout.data)
    return {";": SEMICOLONS, ",": COMMAS}.get(layout.delimiter) if is_wide else None


def _check_titles(layout: _Layout, name: str) -> None:
    """Refuse a title that may be a damaged row of the matrix."""
    header_line = max((line for line, cells in layout.titles if not any(map(table.looks_like_data, cells))), default=0)
    for line, cells in layout.titles:
        if not any(map(table.looks_like_data, cells)) or (layout.is_labelled and _counts(cells[1:])):
            continue
        words = " ".join(cells).split()
        is_worded = any(re.fullmatch(r"[^\W\d_]{3,}([-:,{].*)?", w) and not table.looks_like_data(w) for w in words)
        is_sentence = is_worded and (layout.delimiter == " " or len(cells) == 1 or cells[0].endswith(":"))
        is_above_header = is_worded and line < header_line
        is_as_wide = not layout.data or len(cells) == len(layout.data[0][1])
        is_all_data = all(map(table.looks_like_data, cells)) and re.search("[0-9]", "".join(cells))
        if (is_all_data or is_as_wide) and not (is_sentence or is_above_header):
            at, cell = next((at, cell) for at, cell in enumerate(cells, 1) if table.plain_number(cell, ",") is None)
            raise InputError(
                f"line {line}, column {at}: {table.why_not_a_number(cell)} If the line is a title, put # before it; "
                "if the first column holds labels, add a header row."
            )
        if is_as_wide:
            log.warning("%s: line %d, %.60r, is taken for a title.", name, line, " ".join(cells))


def _check_first_row(layout: _Layout, name: str) -> None:
    """pandas numbers the columns in a header, and writes every entry below it with a point."""
    line, cells = layout.data[0]
    below = [cell for _, row in layout.data[1:] for cell in row]
    if cells[0] == "0" and _counts(cells) and below and all(re.search("[.,e]", cell) for cell in below):
        if len(cells) > 2 and len(layout.data) != len(cells):
            raise InputError(
                f"line {line} is ambiguous: a header that numbers the columns, or a row of the matrix. Remove the "
                "header, or start the row with 0.0."
            )
        log.warning("%s: line %d is read as a row of the matrix. If it numbers the columns, remove it.", name, line)


def parse_delimited(text: str, name: str, decimal: str | None = None) -> Variables:
    """The matrix under ``name``, and its labels under ROW_NAMES and COLUMN_NAMES."""
    layout = _find_layout(text)
    if _fits_one_column(layout) and '"' not in text and decimal != ".":
        rows = [cells for _, cells in layout.data]
        if decimal == "," or convention(text) == ",":
            layout = _layout(text, ";")
        elif any(len(cells) == 1 for cells in rows):
            raise InputError(
                "the commas are ambiguous: decimal marks in one column, or separators in rows of uneven length. "
                "Write decimal points, or even the rows."
            )
        elif not any(cells[1].endswith("0") for cells in rows):
            log.warning("%s: %s is read as two numbers. For one, write a decimal point.", name, ",".join(rows[0]))
    _check_titles(layout, name)
    if not layout.data:
        raise InputError("there is no row of numbers. Give a matrix, one row to a line.")
    _check_first_row(layout, name)
    number, values, labels = table.Numbers(layout.delimiter, decimal), array("d"), []
    first, columns = layout.data[0][0], len(layout.data[0][1]) - layout.is_labelled
    for line, cells in dropwhile(lambda row: row[0] < first, _rows(text, layout.delimiter)):
        if layout.is_labelled:
            labels.append(cells.pop(0))
        values.extend(number(cell, line, str(at)) for at, cell in enumerate(cells, 1 + layout.is_labelled))
        if len(cells) != columns or not cells:
            raise InputError(f"line {line} has {len(cells)} numbers and the first row has {columns}. Even them.")
        limits.require(len(values), limits.ENTRIES, "entries", "Save the matrix in a sparse format.")
    number.finish()
    header = layout.titles[-1][1] if layout.titles else []
    if layout.is_labelled:
        header = header[1:] if len(header) > columns else header
    elif layout.delimiter == " " or columns == 1:
        header = []  # it cannot be told from a title
    if totals := [label for label in labels[-1:] + header[-1:] if _TOTAL.fullmatch(label)]:
        log.warning("%s: %r is read as part of the matrix. If a spreadsheet added it, remove it.", name, totals[0])
    return labelled(name, np.reshape(values, (-1, columns)), labels, header if len(header) == columns else [])
