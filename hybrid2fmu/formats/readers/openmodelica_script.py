"""OpenModelica's ``linearized_model`` in Python, Julia or MATLAB. It is parsed, never run."""

import re
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.printed_numbers import numbers
from hybrid2fmu.formats.readers.variables import HAS_EQUATIONS, Budget, Text, Variables
from hybrid2fmu.formats.tables.text import read_text
from hybrid2fmu.model.matrices import Array

_AGAIN = "Scripts are never run. Linearise the model again with --linearizationDumpLanguage=modelica."
_STRING = r"'[^'\n]*+'|\"[^\"\n]*+\""
_COMMENT = re.compile(rf"({_STRING})|[#%].*")
_FRAME = re.compile(r"(def|function) .*linearized_model\(\):?|return \([\w, ]*\)|end")
_ASSIGNMENT = re.compile(r"(?:local\s+)?(\w+)\s*=(.*)", re.DOTALL)
_SHAPES = {"A": "nn", "B": "nm", "C": "pn", "D": "pm"}
_POINT = {"x_op": ("x0", "n"), "u_op": ("u0", "m")}
_NAMES = {"state_names": "stateVars", "input_names": "inputVars", "output_names": "outputVars"}
# Ts is the time of the linearisation here, and no sample time.
_KNOWN = {*"nmpABCD", "x0", "u0", "Ts", *_NAMES.values()}


def read_script(path: Path) -> Variables:
    """A, B, C, D, the names and the operating point."""
    given = _assignments(read_text(path))
    if missing := [name for name in "nmpABCD" if name not in given]:
        raise InputError(f"it does not set {missing[0]}, as OpenModelica's linearized_model does. {_AGAIN}")
    if not all(re.fullmatch("[0-9]{1,9}", given[name]) for name in "nmp"):
        raise InputError(f"n, m and p are not all whole numbers. {_AGAIN}")
    sizes = {name: int(given[name]) for name in "nmp"}
    Budget().spend((sizes["n"] + sizes["p"] + 1) * (sizes["n"] + sizes["m"] + 1))
    found: Variables = {
        name: _matrix(name, given[name], sizes[sides[0]], sizes[sides[1]]) for name, sides in _SHAPES.items()
    }
    for key, (name, size) in _POINT.items():
        if name in given:
            found[key] = _matrix(name, given[name].replace(";", ","), 1, sizes[size])[0]
    for key, name in _NAMES.items():
        if name in given:
            found[key] = Text(tuple(word[1:-1] for word in re.findall(_STRING, given[name])))
    return found | {HAS_EQUATIONS: True}


def _assignments(text: str) -> dict[str, str]:
    """The right side of each statement. Any other statement might change a matrix, so it is refused."""
    given: dict[str, str] = {}
    pending, depth = list[str](), 0
    for number, line in enumerate(_COMMENT.sub(lambda match: match[1] or "", text).split("\n"), 1):
        pending.append(line)
        bare = re.sub(_STRING, "", line)
        depth += sum(map(bare.count, "[{")) - sum(map(bare.count, "]}"))
        if depth:
            continue
        statement, pending = "\n".join(pending).strip().removesuffix(";"), []
        if not statement or _FRAME.fullmatch(statement):
            continue
        match = _ASSIGNMENT.fullmatch(statement)
        if not match or match[1] not in _KNOWN or match[1] in given:
            raise InputError(f"line {number}: {statement!r:.50} is not what OpenModelica writes. {_AGAIN}")
        given[match[1]] = match[2].strip()
    if depth:
        raise InputError("a bracket is never closed. Give the whole file.")
    return given


def _matrix(name: str, body: str, rows: int, columns: int) -> Array:
    if not rows * columns or re.fullmatch(r"zeros\([\w\s,]*\)", body):
        return np.zeros((rows, columns))
    lines = [line.replace(",", " ").split() for line in re.split(r";|\]\s*,\s*\[", body.strip("[]{} \t\n"))]
    values = [numbers(words, name) for words in lines if words]
    if [len(row) for row in values] != [columns] * rows:
        raise InputError(f"{name} does not fill its size {rows}x{columns}. Linearise the model again.")
    return np.array(values)
