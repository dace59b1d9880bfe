"""Matrices typed with brackets, as MATLAB, NumPy, Julia and Modelica write them. Nothing is evaluated."""

import re
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.readers.variables import Variables
from hybrid2fmu.formats.tables import table

_CALL = r"(?:(?:np\.|numpy\.)?(?:array|matrix)\(\s*+|(?:Float|Int)(?:32|64))?+"
_NAME = r"(?:(?P<name>[A-Za-z_]\w*+)\s*+=\s*+)?+"
_START = re.compile(rf"(?m)^[ \t]*+{_NAME}{_CALL}[\[{{][\[{{\s]*+[-+\u2212]?\.?[0-9][-+.\w]*+[\s,;\]}}]")
_STATEMENT = re.compile(
    rf"{_NAME}(?:{_CALL}(?P<matrix>[\[{{](?:[^\[\]{{}}]++|[\[{{][^\[\]{{}}]*+[\]}}])*+[\]}}])"
    r"(?:(?:,\s*+dtype=[\w.]++)?\s*+\))?(?P<turned>\.?'|\.T)?|(?P<scalar>[-+]?\.?[0-9][-+.\w]*+))"
    r"[ \t]*+(?:[;,\n]|\Z)[\s;]*+"
)


def _without_comments(text: str) -> str:
    text = re.sub(r"(?ms)^[ \t]*+(?:%\{[ \t]*$|#=).*?(?:^[ \t]*+%\}|=#|\Z)", lambda c: "\n" * c[0].count("\n"), text)
    # A % that touches a number may be a percentage, and #N/A is a cell.
    return re.sub(r"(?<![0-9])%.*|#(?![A-Z/0]+[!?]|N/A).*", "", text).replace("\u00a0", " ")


def is_bracketed(text: str) -> bool:
    """Whether a line near the top opens a matrix."""
    return bool(_START.search(_without_comments(text[:20_000])))


def parse_assignments(text: str, name: str) -> Variables:
    """The matrices and numbers of statements such as ``A = [1 2; 3 4];``. One with no name gets ``name``."""
    text = _without_comments(text)
    variables: Variables = {}
    position = len(text) - len(text.lstrip())
    line = 1 + text.count("\n", 0, position)
    while position < len(text):
        statement = _STATEMENT.match(text, position)
        if statement is None:
            shown = text[position : position + 50].partition("\n")[0]
            raise InputError(
                f"line {line}: {shown!r} is not a matrix of plain numbers in matching brackets, and nothing is "
                "evaluated. Write A = [1 2; 3 4], and put # before remarks."
            )
        key = name if statement["name"] in (None, "ans") else statement["name"]
        if key in variables:
            raise InputError(f"line {line}: {key} is given twice. Give each matrix a name of its own.")
        with located(f"{key}, from line {line}"):
            matrix = parse_brackets(statement["matrix"] or f"[{statement['scalar']}]")
        variables[key] = matrix.T if statement["turned"] else matrix
        limits.require(len(variables), limits.ARCHIVE_MEMBERS, "variables", "Save only the matrices.")
        position, line = statement.end(), line + statement[0].count("\n")
    return variables


def parse_brackets(text: str) -> Any:
    """The two-dimensional array of ``[1 2; 3 4]``, ``[[1, 2], [3, 4]]`` or ``{{1, 2}, {3, 4}}``. A list is a row."""
    text = text.strip().replace("{", "[").replace("}", "]")
    if not (text.startswith("[") and text.endswith("]")):
        raise InputError(f"{text!r:.40} is not in brackets. Write [1 2; 3 4].")
    inner = text[1:-1].strip()
    if not inner.startswith("["):
        inner = re.sub(r"(?<=[0-9.\s,])\.\.\.[ \t]*\n", " ", inner).removesuffix(";;")
        if ";;" in inner:
            raise InputError("';;' joins columns in Julia and rows in MATLAB. Write the rows, with one ; between them.")
        return _stack(row[0] for row in re.finditer(r"[^;\n]+", inner) if row[0].strip())
    if "..." in inner:
        raise InputError("the print-out leaves entries out ('...'). Save the matrix with numpy.savetxt.")
    if not re.fullmatch(r"(?:\[[^\[\];]*+\][\s,;]*+)++", inner) or re.search(r"\][ \t]++\[", inner):
        raise InputError("the brackets do not hold a list of rows. Write [[1, 2], [3, 4]] or [1 2; 3 4].")
    return _stack(row[1] for row in re.finditer(r"\[([^\]]*)\]", inner))


def _stack(rows: Iterable[str]) -> Any:
    values, width, count = array("d"), 0, 0
    for count, row in enumerate(rows, 1):
        if re.search("[0-9],[0-9]", row) and re.search(r"[0-9]\s++[-+0-9]", row):
            raise InputError(
                f"row {count} is ambiguous: its commas are decimal marks, or stand between entries. Use decimal "
                "points, and either commas or spaces."
            )
        for cell in re.split(r"\s*+,\s*+|\s++", row.strip().removesuffix(",").strip()) if row.strip() else ():
            value = table.plain_number(cell)
            if value is None:
                raise InputError(f"row {count}: {table.why_not_a_number(cell)}")
            values.append(value)
        limits.require(len(values), limits.ENTRIES, "entries", "Save the matrix in a sparse format.")
        width = len(values) if count == 1 else width
        if len(values) != count * width:
            raise InputError(
                f"row {count} has {len(values) - (count - 1) * width} numbers and the first row has {width}. Even them."
            )
    return np.reshape(values, (count, width))
