"""Match named states, inputs and outputs: among the matrices of a mode, and among modes."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hybrid2fmu.errors import InputError

log = logging.getLogger(__name__)

Headings = tuple[Sequence[str], Sequence[str]]
"""The names of a matrix's rows and of its columns."""

_AXES = {
    "state": [("A", 1), ("E", 1), ("C", 1)],
    "equation": [("A", 0), ("E", 0), ("B", 0)],
    "input": [("B", 1), ("D", 1)],
    "output": [("C", 0), ("D", 0)],
}


def are_names(labels: Sequence[str] | None) -> bool:
    """Whether the labels tell their bearers apart."""
    return bool(labels and all(labels) and len(set(labels)) == len(labels))


def order_of(own: Sequence[str] | None, wanted: Sequence[str] | None, what: str, remedy: str) -> list[int] | None:
    """Where in ``own`` each of ``wanted`` is. None means by position, which must not part any name from itself."""
    if not own or not wanted or list(own) == list(wanted) or len(own) != len(wanted):
        return None
    if are_names(own) and set(own) == set(wanted):
        position = {name: index for index, name in enumerate(own)}
        return [position[name] for name in wanted]
    if not any(own) or not any(wanted):
        return None
    differing = ", ".join(sorted((set(own) ^ set(wanted)) - {""})[:10]) or "some are missing or repeated"
    shared = set(wanted) - {""}
    if any(ours != theirs and ours in shared for ours, theirs in zip(own, wanted, strict=True)):
        raise InputError(f"{what} differ in their names ({differing}) and in their order. {remedy}")
    log.warning("%s differ in their names (%s), and are matched by position.", what[0].upper() + what[1:], differing)
    return None


def aligned(parts: Mapping[str, Any], headings: Mapping[str, Headings]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The matrices with their named rows and columns in one order, and those names."""
    matrices, lists = dict(parts), dict[str, list[str]]()
    for kind, axes in _AXES.items():
        named = [
            (letter, axis, labels)
            for letter, axis in axes
            if letter in parts and letter in headings
            if len(labels := _meant(headings[letter][axis], kind)) == parts[letter].shape[axis]
        ]
        if not named:
            continue
        first, wanted = named[0][0], named[0][2]
        if kind == "state" and first != "A" and "A" in headings:
            rows = _meant(headings["A"][0], "equation")
            wanted = rows if set(rows) == set(wanted) else wanted
        if kind == "equation" and set(wanted) == set(lists.get("state_names", [])):
            wanted = lists["state_names"]
        lists[f"{kind}_names"] = wanted
        for letter, axis, labels in named:
            what = f"the {('rows', 'columns')[axis]} of {letter} and the {kind}s of {first}"
            if order := order_of(labels, wanted, what, "Give both the same names."):
                matrices[letter] = matrices[letter][:, order] if axis else matrices[letter][order]
    if (equations := lists.pop("equation_names", None)) and "A" in headings and headings["A"][0]:
        lists.setdefault("state_names", equations)
    return matrices, lists


def _meant(labels: Sequence[str], kind: str) -> list[str]:
    """The labels, unless pandas, R or MATLAB only counted. The row der(T) belongs to the state T."""
    if all(re.fullmatch(r"(V|X|Var|Column|Row)?[0-9]*|\[,?[0-9]+,?\]", label) for label in labels):
        return []
    derivative = r"der\((.+)\)|d(.+)/dt|(.+?)(?:_?dot|')"
    found = [re.fullmatch(derivative, label) if kind == "equation" else None for label in labels]
    return [match[match.lastindex or 0] if match else label for match, label in zip(found, labels, strict=True)]
