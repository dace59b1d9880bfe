"""Recognise state-space systems among the variables of a file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign.variables import Opaque, Text, Variables, is_numeric, lookup, pages, walk

_SAMPLE_TIME = re.compile(r"ts|dt|t_s|sampl(e|ing)_?(time|period)|(is_?)?discrete(_?time)?", re.IGNORECASE)
_DISCRETE_AFFIXES = ("d", "dt", "disc", "discrete", "z")
_LISTS = {"input": "u|inputs?|controls?", "output": "y|outputs?", "state": "x|states?", "mode": "modes?"}


@dataclass(frozen=True)
class System:
    """The matrices of one mode as found, where they were, and the names and units beside them."""

    matrices: Mapping[str, Any]
    place: str
    label: str = ""
    lists: Mapping[str, list[str]] = field(default_factory=dict)
    """By keys such as ``input_names`` and ``output_units``."""


def find_systems(
    variables: Variables, choice: str | None = None, letters: Mapping[str, str] | None = None
) -> list[System]:
    """One system for each mode that the variables hold.

    ``choice`` names a struct, a cell, or the prefix or suffix of one set of matrices. ``letters`` gives
    the variable for A, B, ... where its name does not; a minus sign in front negates it.
    """
    given = {letter: _signed(variables, expression) for letter, expression in (letters or {}).items()}
    if "A" in given:
        require_continuous(variables, (letters or {})["A"])
        return _expand(_completed(given, variables), "", (letters or {})["A"], [variables])
    nodes = dict(walk(variables))
    families: dict[str, list[System]] = {}
    for path, node in nodes.items():
        if isinstance(node, dict):
            for affix, found in _groups(node).items():
                family = re.sub(r"\{[0-9]+\}", "{:}", f"{path}.{affix}".strip(".")) or "A"
                if choice is None or _is_chosen(choice, path, affix, family):
                    place = f"{path}.{found.pop('place')}".lstrip(".")
                    require_continuous(node, place)
                    label = affix or _label(node) or ("" if path.endswith("}") else path.rpartition(".")[2])
                    families.setdefault(family, []).extend(_expand(found | given, label, place, [node, variables]))
    if not families:
        raise _nothing_found(nodes, choice)
    return _one_model(families)


def _signed(variables: Variables, expression: str) -> Any:
    value = lookup(variables, expression.removeprefix("-"))
    if not _is_matrices(value) or (expression.startswith("-") and not is_numeric(value)):
        raise InputError(f"{expression} is not a matrix. Name a variable that is.")
    return -1.0 * value if expression.startswith("-") else value


def _is_chosen(choice: str, path: str, affix: str, family: str) -> bool:
    wanted = re.sub(r"\(([0-9]+)\)", r"{\1}", choice).lower()
    return (
        wanted in (path.lower(), family.lower(), family.lower().replace("{:}", ""))
        or wanted.strip("_") == affix.lower() != ""
    )


def _is_matrices(value: Any) -> bool:
    return is_numeric(value) or (isinstance(value, list) and bool(value) and all(map(is_numeric, value)))


def _is_square(value: Any) -> bool:
    return all(
        len(m.shape) >= 2 and m.shape[0] == m.shape[1] > 0 for m in (value if isinstance(value, list) else [value])
    )


def _completed(found: Mapping[str, Any], node: Variables) -> dict[str, Any]:
    """Modes may share a plain B, C, D or E."""
    plain = {letter: node[letter] for letter in "BCDE" if _is_matrices(node.get(letter))}
    small = {letter.upper(): node[letter] for letter in "bc" if _is_matrices(node.get(letter))}
    completed = small | plain | dict(found)
    if getattr(completed.get("E"), "shape", ()) == (1, 1) != getattr(found["A"], "shape", ()):
        del completed["E"]  # a lone number of that name is a modulus or an energy, not a mass matrix
    return completed


def _groups(node: Variables) -> dict[str, dict[str, Any]]:
    """The sets of matrices whose names differ only in the letter A to E, by the rest of the name."""
    sets: dict[tuple[str, str], dict[str, str]] = {}
    for name in sorted(node, key=lambda key: key.swapcase(), reverse=True):
        if _is_matrices(node[name]) and len(name) <= 200:
            for at in re.finditer("[A-Ea-e]", name):
                rest = name[: at.start()].lower(), name[at.end() :].lower()
                sets.setdefault(rest, {}).setdefault(at[0].upper(), name)
    position = {name: index for index, name in enumerate(node)}
    with_a = [(prefix, names) for (prefix, _), names in sets.items() if "A" in names]
    groups = {}
    for prefix, names in sorted(with_a, key=lambda item: position[item[1]["A"]]):
        name = names["A"]
        affix = f"{name[: len(prefix)].strip('_ -.')}_{name[len(prefix) + 1 :].strip('_ -.')}".strip("_")
        # A lone A with an affix counts only if it is plainly an A: a capital, at the start, and square.
        is_lone = "B" not in names and name.lower() != "a"
        if is_lone and not (re.fullmatch(r"A([_0-9].*|[a-z]?)", name) and _is_square(node[name]) and "B" in node):
            continue
        groups[affix] = _completed({letter: node[key] for letter, key in names.items()}, node) | {"place": name}
    continuous = {affix: found for affix, found in groups.items() if affix.lower() not in _DISCRETE_AFFIXES}
    return continuous if len(groups) == 2 and continuous.keys() <= {"", "c"} and continuous else groups


def require_continuous(node: Variables, place: str) -> None:
    """Refuse matrices that have a sample time beside them, unless that belongs to a set such as Ad, Bd."""
    own = place.rpartition(".")[2].lower().replace("_", "")
    if own in ("ac", "acont", "acontinuous") or (
        own == "a" and any(f"A{affix}" in node for affix in _DISCRETE_AFFIXES)
    ):
        return
    for name, value in node.items():
        if _SAMPLE_TIME.fullmatch(name):
            values = value if isinstance(value, list) else [value]
            if any(
                isinstance(one, np.ndarray) and one.size == 1 and is_numeric(one) and one.item() != 0 for one in values
            ):
                raise InputError(
                    f"the model is marked discrete-time, by {name}. Convert it to continuous time first (d2c in "
                    f"MATLAB), or save it without {name} if that is no sample time."
                )


def _strings(value: Any) -> list[str] | None:
    if isinstance(value, Text):
        return [row.split("\0")[0].strip() for row in value.rows]
    if isinstance(value, list) and value and all(isinstance(item, Text) and len(item.rows) <= 1 for item in value):
        return ["".join(item.rows).strip() for item in value]
    return None


def _label(node: Variables) -> str:
    names = [_strings(value) for key, value in node.items() if key.lower() in ("name", "label", "mode")]
    return next((found[0] for found in names if found and len(found) == 1), "")


def _lists(scopes: list[Variables]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for scope in scopes:
        for name, value in scope.items():
            for kind, words in _LISTS.items():
                named = re.fullmatch(rf"(?:\w+_)?(?:{words})_?(names?|labels?|units?)?", name, re.IGNORECASE)
                if named and (strings := _strings(value)):
                    found.setdefault(f"{kind}_{'units' if 'unit' in (named[1] or '').lower() else 'names'}", strings)
    return found


def _expand(found: Mapping[str, Any], label: str, place: str, scopes: list[Variables]) -> list[System]:
    """A system for each cell or page. A single matrix serves them all."""
    stacks = {
        letter: value if isinstance(value, list) else _pages(letter, value, found) for letter, value in found.items()
    }
    count = max(map(len, stacks.values()))
    limits.require(count, limits.MODES, "modes", "Save fewer operating points.")
    with located(place):
        for letter, stack in stacks.items():
            if len(stack) not in (1, count):
                raise InputError(
                    f"{letter} has {len(stack)} modes where another matrix has {count}. Give each as many."
                )
    lists = _lists(scopes)
    labels = lists.get("mode_names", [])
    labels = labels if len(labels) == count > 1 else [label] if count == 1 else [""] * count
    return [
        System(
            {letter: stack[index % len(stack)] for letter, stack in stacks.items()},
            place if count == 1 else f"{place}, part {index + 1}",
            labels[index],
            lists,
        )
        for index in range(count)
    ]


def _pages(letter: str, value: Any, found: Mapping[str, Any]) -> list[Any]:
    """MATLAB counts the modes by the last index and NumPy by the first. A being square tells which."""
    shape: Any = getattr(found["A"], "shape", ())
    is_first = len(shape) == 3 and shape[1] == shape[2] and (shape[0] != shape[1] or _has_modes_first(found))
    if not (is_first and value.ndim == 3):
        return pages(value)
    limits.require(len(value), limits.MODES, "modes", "Save fewer operating points.")
    return list(value)


def _has_modes_first(found: Mapping[str, Any]) -> bool:
    """With as many modes as states, go by B and C, and failing that by the order in memory."""
    size = found["A"].shape[0]
    B, C = (list(getattr(found.get(letter), "shape", ())) for letter in "BC")
    if len(B) == 3 and B[1:] != [size, size]:
        return bool(B[2] != size)
    if len(C) == 3 and C[:2] != [size, size]:
        return bool(C[0] == size)
    return not found["A"].flags.f_contiguous


def _one_model(families: dict[str, list[System]]) -> list[System]:
    """Several sets of matrices are the modes of one model if their sizes agree. Else the user must choose."""
    whole = {name: found for name, found in families.items() if "B" in found[0].matrices} or families
    systems = [system for found in whole.values() for system in found]
    sizes = {
        tuple(system.matrices[letter].shape for letter in "ABC" if letter in system.matrices) for system in systems
    }
    if len(whole) > 1 and len(sizes) > 1:
        listed = ", ".join(
            f"{name} ({found[0].matrices['A'].shape[0]} states)" for name, found in list(whole.items())[:20]
        )
        raise InputError(f"it is ambiguous which system is meant: {listed}. Choose one with --variable NAME.")
    return systems


def _nothing_found(nodes: Mapping[str, Any], choice: str | None) -> InputError:
    for path, node in nodes.items():
        if isinstance(node, Opaque) and node.class_name.lower() in (
            "ss",
            "tf",
            "zpk",
            "idss",
            "sparss",
            "genss",
            "uss",
        ):
            return node.refusal(path)
    listed = ", ".join(list(nodes[""])[:30]) or "nothing"
    return InputError(
        f"no state-space matrices A, B, C were found{f' in {choice!r}' if choice else ''}. The file holds: {listed}. "
        "Name them as in --variable A=K --variable B=F."
    )
