"""OpenModelica's ``linearized_model.mo``. It is parsed, never run."""

import re
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.readers.variables import HAS_EQUATIONS, Budget, Text, Variables
from hybrid2fmu.formats.tables.text import read_text
from hybrid2fmu.model.matrices import Array

_QUOTED = r"'(?:[^'\\\n]|\\.){0,1000}'"
_NOISE = re.compile(rf'({_QUOTED})|"(?:[^"\\]|\\.)*+(?:"|\Z)|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_SIZE = re.compile(r"\bparameter\s+Integer\s+(\w+)\s*=\s*([0-9]{1,12})\s*;")
_ARRAY = re.compile(r"\bparameter\s+Real\s+(\w+)\s*\[([\w\s,]{1,80})\]\s*=\s*(\[[^\[\]]*\]|[^;=]*)\s*;")
_ALIAS = re.compile(rf"\bReal\s+({_QUOTED}|\w+)\s*=\s*([xuy])\s*\[\s*([0-9]{{1,9}})\s*\]\s*;")


def read_linearized(path: Path) -> Variables:
    """A, B, C, D, and the names that the file's alias equations give."""
    text = _NOISE.sub(lambda match: match[1] or " ", read_text(path))
    sizes = {name: int(value) for name, value in _SIZE.findall(text)}
    budget, found = Budget(), dict[str, Array]()
    for name, dimensions, body in _ARRAY.findall(text):
        if name in ("A", "B", "C", "D", "x0", "u0"):
            with located(name):
                found[name] = _array(dimensions, body.strip(), sizes, budget)
    if missing := [name for name in "ABCD" if name not in found or found[name].ndim != 2]:
        raise InputError(
            f"there is no 'parameter Real {missing[0]}[..., ...] = ...;'. Give the whole linearized_model.mo that "
            "OpenModelica's linearize() writes."
        )
    variables: Variables = {name: found[name] for name in "ABCD"} | {HAS_EQUATIONS: True}
    if re.search(r"\bx\s*=\s*A\s*\*\s*(pre|previous)\b|\bsample\s*\(", text):
        variables["discrete"] = np.ones((1, 1), bool)
    aliases = {(letter, int(number)): _original(name, letter) for name, letter, number in _ALIAS.findall(text)}
    counts = {"x": len(found["A"]), "u": found["B"].shape[1], "y": len(found["C"])}
    for key, (letter, count) in zip(("state_names", "input_names", "output_names"), counts.items(), strict=True):
        variables[key] = Text(
            tuple(aliases.get((letter, number), f"{letter}{number}") for number in range(1, count + 1))
        )
    return variables | {f"{letter}_op": found[f"{letter}0"] for letter in "xu" if f"{letter}0" in found}


def _original(alias: str, letter: str) -> str:
    """Old versions write ``u_Pvalve_Popening`` for what new ones call ``'u_valve.opening'``."""
    if alias.startswith("'"):
        return alias[1:-1].removeprefix(f"{letter}_")
    if alias.startswith(f"{letter}_P"):
        return alias[3:].replace("_P", ".").replace("_lB", "[").replace("_rB", "]")
    return alias.removeprefix(f"{letter}_")


def _array(dimensions: str, body: str, sizes: dict[str, int], budget: Budget) -> Array:
    words = [word.strip() for word in dimensions.split(",")]
    if not all(word in sizes or (word.isascii() and word.isdigit()) for word in words):
        raise InputError(f"its size [{dimensions}] is not declared. Give the whole file.")
    shape = tuple(sizes[word] if word in sizes else int(word) for word in words)
    budget.spend(1000 * max(shape) + int(np.prod(shape, dtype=float)))
    if 0 in shape or re.fullmatch(r"zeros\s*\([\w\s,]*\)", body):
        return np.zeros(shape)
    rows = re.split(r";|\}\s*,\s*\{", body.strip("[]{} \t\n"))
    try:
        values = [[float(entry) for entry in row.split(",")] for row in rows]
    except ValueError as error:
        raise InputError(f"an entry is not a plain number ({error!s:.80}). Expressions are not evaluated.") from None
    if (
        "_" in body
        or [len(row) for row in values] != [shape[-1]] * (shape[0] if len(shape) == 2 else 1)
        or len(shape) > 2
    ):
        raise InputError(f"its entries do not fill the declared size {list(shape)}. Linearise the model again.")
    return np.reshape(values, shape)
