"""Sparse matrices in the Harwell-Boeing format, as Ansys's HBMAT writes them, and its file that names their rows.

SciPy's reader refuses symmetric matrices and files with a right-hand side, which is all that Ansys writes.
"""

import math
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.printed_numbers import numbers
from hybrid2fmu.formats.readers.variables import Budget, Variables
from hybrid2fmu.formats.tables.text import read_text
from hybrid2fmu.model.matrices import Array

MARK = r"\A.*\n(?: *[0-9]+){4,5} *\n[RCPrcp][SUHZRsuhzr][AEae] "
MAPPING_MARK = r"\A\s*Matrix Eqn\s+Node\s+DOF"
MAPPING = " mapping"
"""The key of the names that a mapping file gives the rows of the matrices beside it."""
DOF_NUMBERS = {"UX": 1, "UY": 2, "UZ": 3, "ROTX": 4, "ROTY": 5, "ROTZ": 6, "PRES": 8, "VOLT": 9, "TEMP": 11}
_AGAIN = "Write the file again."


def read_harwell_boeing(path: Path) -> Variables:
    """One matrix. It is named as Ansys's title says, and else after the file."""
    text = read_text(path)
    lines, kind = text.split("\n"), text.split("\n", 3)[2][:3].upper()
    counts, sizes = [*map(int, lines[1].split()), 0], lines[2][3:].split()
    formats = re.findall(r"\([^)]*?([0-9]*) *[IEDFG]([0-9]+)[^)]*\)", "".join(lines[3:4]).upper().replace("1P", ""))
    if kind[0] != "R" or kind[2] != "A":
        raise InputError(f"its type is {kind}, and only real, assembled matrices are read. Write it as RSA or RUA.")
    if len(formats) < 3 or len(sizes) < 3 or not all(map(str.isdecimal, sizes)):
        raise InputError(f"its lines 3 and 4 do not give the sizes and the formats. {_AGAIN}")
    rows, columns, entries = map(int, sizes[:3])
    limits.require(max(rows, columns), limits.STATES, "rows or columns", "Use a coarser model.")
    Budget().spend(entries)
    first, parts = 4 + bool(counts[4]), []
    for count, (repeat, width) in zip((columns + 1, entries, entries), formats, strict=False):
        length = math.ceil(count / int(repeat or 1))
        parts.append(_fields(lines, first, length, count, int(width)))
        first += length
    starts, places = (part.astype(np.int64) - 1 for part in parts[:2])
    is_ordered = starts[0] == 0 and starts[-1] == entries and (np.diff(starts) >= 0).all()
    if not (is_ordered and ((places >= 0) & (places < rows)).all()) or (kind[1] in "SHZ" and rows != columns):
        raise InputError(f"its indices do not fit its {rows} rows and {entries} entries. {_AGAIN}")
    matrix = sparse.csr_array(sparse.csc_array((parts[2], places, starts), shape=(rows, columns)))
    if kind[1] in "SHZ":
        if sparse.tril(matrix, -1).nnz and sparse.triu(matrix, 1).nnz:
            raise InputError(f"it is marked symmetric, and has entries on both sides of the diagonal. {_AGAIN}")
        matrix = matrix + (-1 if kind[1] == "Z" else 1) * (matrix - sparse.diags_array(matrix.diagonal())).T
    role = re.match(r"\s*(stiffness|mass|damping) matrix from ansys", lines[0], re.IGNORECASE)
    return {role[1].lower() if role else path.stem: sparse.csr_array(matrix)}


def _fields(lines: list[str], first: int, length: int, count: int, width: int) -> Array:
    """Numbers stand at the right of fields of a fixed width, and may touch."""
    own = [line.rstrip() for line in lines[first : first + length]]
    words = [line[at : at + width].strip() for line in own for at in range(0, len(line), width)]
    if any(len(line) % width for line in own):
        words = " ".join(own).split()
    is_cut = own and first + length >= len(lines) and len(own[-1]) % width
    if len(words) != count or is_cut:
        raise InputError(f"it is cut short, or its lines from {first + 1} on do not hold {count:,} numbers. {_AGAIN}")
    return np.array(numbers(words, f"after line {first}"))


def read_mapping(path: Path) -> Variables:
    """The label NODE.DOF of each row."""
    text, labels = read_text(path), []
    rows = [line.split() for line in text.splitlines() if line.strip()][1:]
    for number, row in enumerate(rows, 1):
        if len(row) != 3 or row[0] != str(number) or not row[1].isdecimal():
            raise InputError(f"entry {number} is not '{number} NODE DOF'. {_AGAIN}")
        if row[2].upper() not in DOF_NUMBERS:
            raise InputError(
                f"entry {number} has the degree of freedom {row[2]}, and these are read: {', '.join(DOF_NUMBERS)}. "
                "Leave the mapping file out, and give the ports by the numbers of their rows."
            )
        labels.append(f"{int(row[1])}.{DOF_NUMBERS[row[2].upper()]}")
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"it names no row, or one twice. {_AGAIN}")
    return {MAPPING: labels}
