"""OpenFAST's linearisation files, ``NAME.1.lin``."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.printed_numbers import numbers
from hybrid2fmu.formats.readers.variables import NOTE, Budget, Text, Variables
from hybrid2fmu.formats.tables.text import read_text
from hybrid2fmu.model.matrices import Array

_AGAIN = "Give the whole file as OpenFAST wrote it."
_COUNTS = {"x": "continuous states", "u": "inputs", "y": "outputs"}
_SHAPES = {"A": "xx", "B": "xu", "C": "yx", "D": "yu"}
_TABLES = {
    "continuous states": ("x", "state"),
    "continuous state derivatives": ("xdot", ""),
    "inputs": ("u", "input"),
    "outputs": ("y", "output"),
}
_FACTS = {"wind_speed": "Wind Speed", "azimuth": "Azimuth", "rotor_speed": "Rotor Speed"}
# Older versions have no column for the order of the derivative.
_ROW = re.compile(r"\s*([0-9]{1,9})\s+((?:[^\s,]+,\s*)*+[^\s,]+)\s+([TF])\s+(?:[0-9]\s+)?(\S.*)")


def read_lin(path: Path) -> Variables:
    """A, B, C, D, the names, the units and the operating point."""
    text = read_text(path)
    lines = text.split("\n")
    stated = {key.strip(): value for key, value in re.findall(r"(?m)^[ \t]++([A-Za-z ]++):[ \t]*+(\S+)", text)}
    if not all(re.fullmatch("[0-9]{1,9}", stated.get(f"Number of {what}", "")) for what in _COUNTS.values()):
        raise InputError(f"it does not state the numbers of states, inputs and outputs. {_AGAIN}")
    counts = {letter: int(stated[f"Number of {what}"]) for letter, what in _COUNTS.items()}
    if stated.get("Number of discrete states", "0") != "0":
        raise InputError("the model has discrete-time states. Linearise it without the modules that have them.")
    if not counts["x"]:
        raise InputError("it has no continuous states, so there is nothing to reduce. Switch on a degree of freedom.")
    Budget().spend((counts["x"] + counts["y"]) * (counts["x"] + counts["u"]))
    found: Variables = {}
    for at, line in enumerate(map(str.strip, lines)):
        if title := re.fullmatch(r"([ABCD]):\s*([0-9]{1,9})\s*x\s*([0-9]{1,9})", line):
            shape = int(title[2]), int(title[3])
            if title[1] in found or shape != tuple(counts[side] for side in _SHAPES[title[1]]):
                raise InputError(f"line {at + 1}: {title[1]} is repeated or does not fit the stated sizes. {_AGAIN}")
            found[title[1]] = _matrix(lines, at + 1, shape)
        elif line.startswith("Order of ") and (table := _TABLES.get(line[len("Order of ") : -1])):
            found |= _table(lines, at + 3, counts[table[0][0]], *table)
    for letter, sides in _SHAPES.items():
        if letter not in found and all(counts[side] for side in sides):
            raise InputError(f"the matrix {letter} is missing. {_AGAIN}")
        found.setdefault(letter, np.zeros([counts[side] for side in sides]))
    # Fortran prints stars for a number that does not fit its field.
    facts = {key: word for key, word in _FACTS.items() if stated.get(word, "*").strip("*")}
    return found | {key: np.array([numbers([stated[word]], word)]) for key, word in facts.items()}


def _matrix(lines: list[str], start: int, shape: tuple[int, int]) -> Array:
    if 0 in shape:
        return np.zeros(shape)
    end = start + shape[0]
    rows = [numbers(line.split(), f"line {at}") for at, line in enumerate(lines[start:end], start + 1)]
    has_more = re.match(r"\s*[-+.0-9]", "".join(lines[end : end + 1]))
    # Without the end of its line, the last number may be cut short.
    if has_more or end >= len(lines) or any(len(row) != shape[1] for row in rows):
        raise InputError(f"line {start}: the rows below do not fill {shape[0]} x {shape[1]} exactly. {_AGAIN}")
    return np.array(rows)


def _table(lines: list[str], start: int, count: int, letter: str, kind: str) -> Variables:
    rows = [row for line in lines[start : start + count] if (row := _ROW.fullmatch(line.rstrip()))]
    if [int(row[1]) for row in rows] != list(range(1, count + 1)):
        raise InputError(f"line {start - 2}: the table below does not list {count} rows in order. {_AGAIN}")
    found: Variables = {}
    if any("," in row[2] for row in rows):
        found[NOTE] = "The operating point holds orientations as matrices. Their angles are deviations from those."
    values = ("0" if "," in row[2] else row[2] for row in rows)
    found[f"{letter}_op"] = np.array(numbers(values, f"the table at line {start - 2}"))
    if letter == "x" and (rotating := sum(row[3] == "T" for row in rows)):
        found["rotating_states"] = np.array([[rotating]])
    if kind:
        described = [_without_unit(row[4]) for row in rows]
        found[f"{kind}_names"] = Text(_names([description for description, _ in described]))
        found[f"{kind}_units"] = Text(tuple(unit for _, unit in described))
    return found


def _without_unit(text: str) -> tuple[str, str]:
    """The unit follows the last comma, in brackets if it is an output channel's."""
    description, comma, unit = (part.strip() for part in text.rpartition(","))
    if not comma or unit.count("(") != unit.count(")") or re.fullmatch(r"(?i)node [0-9]+", unit):
        return text, ""
    unit = unit[1:-1] if re.fullmatch(r"\([^()]*\)", unit) else unit
    return description, "" if unit == "-" else unit


def _names(descriptions: list[str]) -> tuple[str, ...]:
    """Short names where they are unique, else the whole description, and numbered if even that is repeated."""
    short = list(map(_short, descriptions))
    uses, repeats = Counter(short), Counter(descriptions)
    return tuple(
        name if uses[name] == 1 else whole if repeats[whole] == 1 else f"{whole} {number}"
        for number, (name, whole) in enumerate(zip(short, descriptions, strict=True), 1)
    )


def _short(description: str) -> str:
    if index := re.search(r"\(internal DOF index = (\S+)\)$", description):
        return f"der({index[1]})" if "First time derivative" in description else index[1]
    return re.sub(r"^(ED|SED|BD|AD|ADsk|IfW|SrvD|HD|SD|MD|MAP|SeaSt)(_1)? (Extended input: )?", "", description)
