"""Delimited text as spreadsheets and test benches save it."""

import csv
import math
import re
from collections.abc import Iterator

from hybrid2fmu.errors import InputError

DELIMITERS = (",", ";", "\t", "|", " ")
Row = tuple[int, list[str]]
"""A line number and its cells."""

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, with spaces round the cells and empty cells at the end taken off."""
    lines = _lines(text) if delimiter != " " else (line.replace("\t", " ").strip() for line in _lines(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Look for a quote that is not closed.") from None


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a remark. A spreadsheet's error value, such as #N/A, is not."""
    return cells[0].startswith(("#", "%", "//")) and not re.fullmatch("#[A-Z/0]+[!?]?|#{3,}", cells[0])


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, in any convention."""
    return bool(re.fullmatch(r"[-+\u2212]?([.,]?[0-9][0-9.,]*([eEdD][-+]?[0-9]+)?|nan|inf)", cell, re.IGNORECASE))


class Numbers:
    """Reads the numbers of one file, which must all use the same decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self.point: str | None = None
        self.comma: str | None = None
        self.comma_is_decimal = delimiter == ";"

    def __call__(self, cell: str, line: int, column: str) -> float:
        try:
            value = float(cell)
            if self.point is None and "." in cell:
                self.point = f"{cell} on line {line}"
        except ValueError:
            value = self._unusual(cell, line)
        if not math.isfinite(value) or "_" in cell:
            problem = f"{cell!r:.40} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"line {line}, column {column}: {problem}. Give a plain number, with no thousands mark.")
        return value

    def _unusual(self, cell: str, line: int) -> float:
        if "," in cell:
            self.comma = self.comma or f"{cell} on line {line}"
            self.comma_is_decimal = self.comma_is_decimal or not _GROUPED.fullmatch(cell)
        elif "." in cell:
            self.point = self.point or f"{cell} on line {line}"
        try:
            return float(cell.replace(",", ".").replace("\u2212", "-").replace("D", "e").replace("d", "e"))
        except ValueError:
            return math.nan

    def finish(self) -> None:
        """Refuse a file whose commas could as well be thousands marks."""
        if self.comma and (self.point or not self.comma_is_decimal):
            beside = f", beside {self.point}," if self.point else ""
            raise InputError(
                f"the comma in {self.comma}{beside} is ambiguous: a decimal mark or a thousands mark. "
                "Save the numbers with one decimal mark and no thousands marks."
            )


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not take for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell
