"""A system as it was found in a file, and the ways to address its variables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hybrid2fmu.formats.foreign import letters as naming
from hybrid2fmu.formats.foreign.marks import Marks, Scope, strings
from hybrid2fmu.formats.foreign.matching import Headings
from hybrid2fmu.formats.foreign.sampling import Sampling
from hybrid2fmu.formats.foreign.sums import evaluated, terms_of
from hybrid2fmu.formats.readers.variables import HEADINGS, Variables, is_numeric, walk
from hybrid2fmu.model.matrices import Array

NONE = "none"
"""In place of a variable's name: do not take this matrix from the file."""


@dataclass(frozen=True)
class System:
    """The matrices of one mode as found, where they were, and what the file says about them."""

    matrices: Mapping[str, Any]
    place: str
    label: str = ""
    lists: Mapping[str, list[str]] = field(default_factory=dict)
    """By keys such as ``input_names`` and ``output_units``."""
    headings: Mapping[str, Headings] = field(default_factory=dict)
    seconds: float = 1.0
    """The length of the unit of time that ``matrices`` and ``operating_point`` are in."""
    initial_state: Array | None = None
    operating_point: dict[str, Array] = field(default_factory=dict)
    facts: dict[str, float] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)
    """The variable that each matrix came from."""
    used: frozenset[str] = frozenset()
    """The paths of all variables that were taken into account."""
    input_limits: Array | None = None
    """The absolute min and max of each input."""
    sampling: Sampling | None = None
    triangles: str = ""
    """The user's word on matrices that have only one triangle: "mirror" or "keep"."""


def only_matrix(variables: Variables) -> str | None:
    """The name of the file's matrix, if it holds nothing else."""
    names = [name for name in variables if not name.startswith(" ")]
    return names[0] if len(names) == 1 and is_numeric(variables[names[0]]) else None


def headings(variables: Variables, name: str) -> Headings:
    """The names that a one-matrix file gives its rows and columns."""
    if name in variables.get(HEADINGS, {}):
        rows, columns = variables[HEADINGS][name]
    else:
        rows, columns = (strings(variables.get(key)) or [] for key in (" row_names", " column_names"))
    return rows, columns


def marks_around(variables: Variables, expression: str) -> Marks:
    """What is said beside one matrix, once it is known to be free of delays."""
    path = path_of(variables, expression)
    parent, _, name = ("", "", path) if path in variables else path.rpartition(".")
    scopes = _scopes(variables, parent)
    name, node = re.sub(r"[({].*", "", name), scopes[0][1]
    found = naming.groups(node)
    owners = [affix for affix, group in found.items() if name in group.names.values()]
    marks = Marks(scopes, owners[0], found) if len(owners) == 1 else Marks(scopes)
    # A matrix that modes share is as continuous as the first of them.
    return checked(marks, node, found[owners[0]].names["A"] if owners else name)


def checked(marks: Marks, node: Variables, name: str) -> Marks:
    marks.ignores_sampling = naming.has_discrete_twin(node, name)
    marks.require_no_delay()
    return marks


def path_of(variables: Variables, expression: str) -> str:
    """The variable of the expression, or the first of a sum, as ``walk`` spells it."""
    return paths_of(variables, expression)[0]


def paths_of(variables: Variables, expression: str) -> list[str]:
    """Those of all its terms."""
    named = (term.variable for term in terms_of(variables, expression))
    return [name if name in variables else re.sub(r"\(([0-9]+)\)", r"{\1}", name.replace(" ", "")) for name in named]


def _scopes(variables: Variables, path: str) -> list[Scope]:
    """The struct at ``path`` and those around it, nearest first."""
    wanted = path.lower() + "."
    around = [(name, node) for name, node in walk(variables) if isinstance(node, dict)]
    exact = any(name == path for name, _ in around)
    return [
        (name, node)
        for name, node in reversed(around)
        if not name or ((path + ".").startswith((f"{name}.", f"{name}{{")) if exact else wanted == f"{name.lower()}.")
    ]


def given_matrices(variables: Variables, letters: Mapping[str, str]) -> dict[str, Any]:
    """The matrix, or the cell of them, for each expression that the user has given."""
    return {letter: evaluated(variables, text, letter) for letter, text in letters.items() if text != NONE}


def is_chosen(choice: str, path: str, affix: str, family: str) -> bool:
    wanted = re.sub(r"\(([0-9]+)\)", r"{\1}", choice).lower()
    return (
        wanted in (path.lower(), family.lower(), family.lower().replace("{:}", ""))
        or wanted.strip("_") == affix.lower() != ""
    )
