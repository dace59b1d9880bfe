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
_SPELLINGS = str.maketrans("\u2212\u2013\u2011Dd", "---ee") | {0xFEE0 + ord(c): ord(c) for c in "+-.0123456789"}
"""Typeset minus signs, Fortran's exponent, and the full-width forms of Japanese keyboards."""
_SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]?|#{3,}|Err:[0-9]+"
_MISSING = r"(?i)n/?a|null|none|<?missing>?"
_CAUSES = {
    "": "the cell is empty. Give a number.",
    _SPREADSHEET_ERROR: "{} is a spreadsheet's error value. Mend the cell, and save the file again.",
    _MISSING: "{} marks a missing value. Give a number.",
    r"(?i)[-+]?(nan|inf(inity)?|[0-9.]+e\+?[0-9]+)": "{} is not a finite number. Give one that is.",
    r"\*{2,}": "{} is a number that overflowed its Fortran field. Write it with a wider format.",
    r"\*": "{} follows a factor for the whole print-out. Save the matrix with writematrix.",
    "\\.\\.\\.|[\u2026\u22ee\u22f1]": "{} stands for entries that a print-out left out. Save the whole matrix.",
    r"[-+]?[0-9.]+ ?/ ?[0-9.]+": "{} is a fraction. Write it as a decimal number.",
    r"[-+]?[0-9.,]+\s?%": "{} is a percentage. Write it as a plain number.",
    r"\(?[-+]?[0-9.][-+0-9.eE ]*(i|j|im)\)?": "{} is a complex number. Give real numbers.",
    r"[-+]?[0-9]{1,3}([\s,.'\u2019_][0-9]{3})+([.,][0-9]+)?": "{} has thousands marks. Save it without them.",
    r"[-+]?[0-9.,]+\s?[^\W\d_][\w/]*": "{} has a unit or other text. Give the number alone.",
    r"(?s).*[\[\]].*": "{} has a bracket. Put the whole matrix in brackets, as [1 2; 3 4], or use none.",
}


def lines(text: str) -> Iterator[str]:
    """The lines, one at a time."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, with spaces round the cells and empty cells at the end taken off."""
    source = lines(text) if delimiter != " " else (line.replace("\t", " ").strip() for line in lines(text))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=delimiter != "\t")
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
    return cells[0].startswith(("#", "%", "//")) and not re.fullmatch(_SPREADSHEET_ERROR, cells[0])


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, in any convention."""
    pattern = r"[-+]?([.,]?[0-9][0-9.,]*(e[-+]?[0-9]+)?|[0-9]*\.[0-9]+[-+][0-9]{3}|nan|inf)"
    return bool(re.fullmatch(pattern, cell.translate(_SPELLINGS), re.IGNORECASE))


def looks_like_data(cell: str) -> bool:
    """Whether a cell stands where a number was meant, even if it is none. A date does not."""
    if re.match(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{2,4}\b|[0-9]{1,2}:[0-9]{2}", cell):
        return False
    is_mark = any(re.fullmatch(pattern, cell) for pattern in (_SPREADSHEET_ERROR, _MISSING, r"\*{2,}"))
    return is_mark or is_number(cell) or bool(re.match(r"['(=]?[-+]?[.,]?[0-9]|[-+=]\w", cell.translate(_SPELLINGS)))


def plain_number(cell: str, decimal: str = ".") -> float | None:
    """The finite number in a cell, if it holds one."""
    spelt = cell.replace(decimal, ".").translate(_SPELLINGS)
    spelt = re.sub(r"(\.[0-9]+)([-+][0-9]{3})$", r"\1e\2", spelt)  # Fortran drops the E of a long exponent
    try:
        value = float(spelt)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in cell else None


def why_not_a_number(cell: str) -> str:
    """The cause and the remedy."""
    causes = (cause for pattern, cause in _CAUSES.items() if re.fullmatch(pattern, cell[:100]))
    return next(causes, "{} is not a number. Give a plain number.").format(f"{cell!r:.40}")


class Numbers:
    """Reads the numbers of one file, which must all use the same decimal mark."""

    def __init__(self, delimiter: str, decimal: str | None = None) -> None:
        self.delimiter = delimiter
        self.point: str | None = None
        self.comma: str | None = None
        self.comma_is_decimal = delimiter == ";" or decimal == ","

    def __call__(self, cell: str, line: int, column: str) -> float:
        try:
            value = float(cell)
            if self.point is None and "." in cell:
                self.point = f"{cell} on line {line}"
        except ValueError:
            value = self._unusual(cell, line)
        if not math.isfinite(value) or "_" in cell:
            raise InputError(f"line {line}, column {column}: {why_not_a_number(cell)}")
        return value

    def _unusual(self, cell: str, line: int) -> float:
        if "," in cell:
            self.comma = self.comma or f"{cell} on line {line}"
            self.comma_is_decimal = self.comma_is_decimal or not _GROUPED.fullmatch(cell)
        elif "." in cell:
            self.point = self.point or f"{cell} on line {line}"
        value = plain_number(cell, ",")
        return math.nan if value is None else value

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
