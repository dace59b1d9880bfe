"""The DMIG matrices in a punch file of Nastran, in small, large or free fields. They stay sparse."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import HEADINGS, NOTE, Damaged, Variables
from hybrid2fmu.formats.tables.text import read_text

Label = tuple[int, int]
"""A grid and its component."""

_AGAIN = "Write it again from Nastran."
_SQUARE, _SYMMETRIC, _NUMBERED_COLUMNS = 1, 6, 9
_REAL = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[ED]([-+]?[0-9]+)|([-+][0-9]+))?")


@dataclass
class _Entries:
    form: int
    is_complex: bool
    rows: list[Label] = field(default_factory=list)
    columns: list[Label] = field(default_factory=list)
    values: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def is_square(self) -> bool:
        return self.form in (_SQUARE, _SYMMETRIC)


def read_punch(path: Path) -> Variables:
    """Each matrix, with its rows named as ``grid.component``. Square ones are laid out on the same rows."""
    matrices: dict[str, _Entries] = {}
    for place, (name, *fields) in _cards(read_text(path)):
        fields += [""] * (7 + -(len(fields) - 3) % 4 - min(len(fields), 7))
        try:
            if (grid := int(fields[0])) == 0:
                if name in matrices:
                    raise InputError(f"it has two matrices named {name}. Write each model to a file of its own.")
                matrices[name] = _Entries(int(fields[1]), int(fields[2] or 1) > 2)
                continue
            own, column = matrices[name], (grid, int(fields[1] or 0))
            for at in (at for at in range(3, len(fields), 4) if any(fields[at : at + 4])):
                own.values.append(_real(fields[at + 2]))
                own.rows.append((int(fields[at]), int(fields[at + 1] or 0)))
                own.columns.append(column)
        except (ValueError, KeyError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"the DMIG entry at {place} is not whole, or has no header before it. {_AGAIN}") from None
    if not matrices:
        raise InputError(
            "it has no DMIG entries. Give the .op4 file that has the matrices, or export them with "
            "EXTSEOUT(DMIGPCH) or PARAM,EXTOUT,DMIGPCH."
        )
    shared = sorted({label for own in matrices.values() if own.is_square for label in (*own.rows, *own.columns)})
    limits.require(len(shared), limits.STATES, "rows or columns", "Use a coarser model.")
    found: Variables = {HEADINGS: {}}
    for name, own in matrices.items():
        rows, columns = (shared if own.is_square else sorted(set(side)) for side in (own.rows, own.columns))
        names = [f"{grid}.{component}" for grid, component in rows]
        found[name] = Damaged("it is complex") if own.is_complex else _matrix(name, own, rows, columns)
        found[HEADINGS][name] = names, names * own.is_square
    # A file that is cut between two columns shows only in the grids that its last matrix lacks.
    if own.is_square and (
        lacking := sorted({grid for grid, _ in shared} - {grid for grid, _ in own.rows + own.columns})
    ):
        if name[0] == "K":
            raise InputError(f"{name} has no column for grid {lacking[-1]}, so the file is cut short. {_AGAIN}")
        if name[0] == "M" and lacking[-1] == shared[-1][0]:
            found[NOTE] = f"{name} gives the last grid, {lacking[-1]}, no mass. See that the file is not cut short."
    return found


def _matrix(name: str, own: _Entries, rows: list[Label], columns: list[Label]) -> sparse.csr_array:
    if not own.values:
        raise InputError(f"{name} has no entries, so the file may be cut short. {_AGAIN}")
    places = []
    for labels, used in ((rows, own.rows), (columns, own.columns)):
        number = {label: index for index, label in enumerate(labels)}
        places.append(np.array([number[label] for label in used]))
    if own.form == _SYMMETRIC:
        places = [np.maximum(*places), np.minimum(*places)]
        # A stiffness or a mass has a diagonal entry in every row that is coupled, and the last column ends with one.
        if name[0] in "KM" and len(lacking := np.setdiff1d(np.append(*places), places[0][places[0] == places[1]])):
            grid, component = rows[lacking[0]]
            raise InputError(f"{name} has no diagonal entry for {grid}.{component}, so the file is cut short. {_AGAIN}")
    matrix = sparse.csr_array((np.array(own.values), tuple(places)), shape=(len(rows), len(columns)))
    if matrix.nnz < len(own.values):
        raise InputError(f"{name} gives an entry twice. {_AGAIN}")
    return sparse.csr_array(matrix + sparse.tril(matrix, -1).T) if own.form == _SYMMETRIC else matrix


def _real(word: str) -> float:
    """Nastran may leave out the letter of an exponent, as in 1.5-3."""
    if not (match := _REAL.fullmatch(word)):
        raise ValueError(word)
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """The fields of each DMIG entry, over all its lines."""
    place, fields, lines = "", list[str](), text.upper().split("\n")
    for number, whole in enumerate(lines, 1):
        if not (line := whole.partition("$")[0].expandtabs(8).rstrip()):
            continue
        is_free = "," in line
        head = line.partition(",")[0].strip() if is_free else line[:8].strip()
        if head[:1] not in ("", "*", "+"):
            if fields:
                yield place, fields
            place, fields = f"line {number}" * (head.rstrip("*") == "DMIG"), []
        if not place:
            continue
        width = 16 if "*" in head else 8
        if number == len(lines) and line == whole and (is_free or (len(line) - 8) % width):
            raise InputError(f"its last line has no end, so its last number may be cut short. {_AGAIN}")
        own = line.split(",")[1:] if is_free else [line[at : at + width] for at in range(8, 72, width)]
        fields += [word.strip() for word in (own + [""] * 8)[: 64 // width]]
    if fields:
        yield place, fields
