"""Recognise second-order models among the variables of a file, by their names."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign import letters as naming
from hybrid2fmu.formats.foreign.found import (
    System,
    given_matrices,
    headings,
    is_chosen,
    marks_around,
    path_of,
    paths_of,
)
from hybrid2fmu.formats.foreign.marks import joined
from hybrid2fmu.formats.readers.variables import Variables, is_numeric, lookup

_PORTS = {"B": ("b", "f"), "C": ("c_?[pq]", "c"), "C_velocity": ("c_?v(el(ocity)?)?",), "D": ("d",)}
_IDENTITY = "identity"


def find_structures(
    variables: Variables, nodes: Mapping[str, Any], choice: str | None, letters: Mapping[str, str]
) -> list[System]:
    """A second-order system for each struct that holds a mass and a stiffness matrix."""
    paths = [path for path, node in nodes.items() if isinstance(node, dict) and naming.structural(node)]
    paths = [path for path in paths if choice is None or is_chosen(choice, path, "", re.sub(r"\{\d+\}", "{:}", path))]
    return [structure_at(variables, path, letters) for path in paths]


def structure_at(variables: Variables, path: str, letters: Mapping[str, str]) -> System:
    """The second-order system of one struct, with the matrices that ``letters`` names."""
    node = lookup(variables, path) if path else variables
    ports = [key for key in ("B", "C", "C_velocity") if letters.get(key) == _IDENTITY and _IDENTITY not in variables]
    given = given_matrices(variables, {key: text for key, text in letters.items() if key not in ports})
    if cells := [key for key, value in given.items() if not is_numeric(value)]:
        raise InputError(f"{letters[cells[0]]} is not one matrix. Name {cells[0]} as one.")
    stiffness = given.get("K", node.get(naming.structural(node).get("stiffness", "K")))
    size = max(getattr(stiffness, "shape", ()), default=0)
    roles = _roles(node, letters, size)
    if ports:
        limits.require(size, limits.SIGNALS, "inputs or outputs", f"Give a matrix {ports[0]}.")
        given |= dict.fromkeys(ports, sparse.identity(size))
    sources = {key: joined(path, name) for key, name in roles.items()} | {key: letters[key] for key in given}
    _require_whole(sources, letters)
    matrices = {key: node[name] for key, name in roles.items()} | given
    marks = marks_around(variables, sources["K"])
    if sampling := marks.sampling():
        raise InputError(
            f"the model is marked discrete-time, by {sampling.mark}, and a second-order model is continuous. Save it "
            f"without {sampling.mark} if that is no sample time."
        )
    paths = {key: path_of(variables, source) for key, source in sources.items()}
    lists = {key: entries for key, entries in marks.lists().items() if not key.startswith("state")}
    return System(
        matrices,
        sources["K"],
        path.rpartition(".")[2] * (not path.endswith("}")),
        lists,
        {key: headings(variables, name) for key, name in paths.items()},
        marks.seconds(),
        sources=sources,
        used=frozenset(marks.used | {at for source in sources.values() for at in paths_of(variables, source)}),
    )


def _roles(node: Variables, letters: Mapping[str, str], size: int) -> dict[str, str]:
    """The variable for each matrix that ``letters`` does not give. ``size`` is that of K."""
    taken = {expression.removeprefix("-") for expression in letters.values()}
    known = naming.structural(node)
    found = {key: known[role] for key, role in (("M", "mass"), ("K", "stiffness")) if known and key not in letters}
    left = [name for name in sorted(node) if is_numeric(node[name]) and name not in {*taken, *found.values()}]
    if "damping" not in letters and (damping := _damping(node, left, size, "C" in letters)):
        found["damping"] = damping
    for key, patterns in _PORTS.items():
        named = [name for one in patterns for name in left if re.fullmatch(one, name, re.I)]
        named = [name for name in named if name not in found.values()]
        if key == "D" and size > 1:  # with the damping given otherwise, the file's own is still no feedthrough
            named = [name for name in named if node[name].shape != (size, size) or "damping" in found]
        if named and key not in letters:
            found[key] = named[0]
    return found


def _damping(node: Variables, left: list[str], size: int, has_output: bool) -> str | None:
    # A matrix whose rows are named may lack those that are zero, as a few dashpots' does.
    whole = [name for name in left if node[name].shape == (size, size) or (headings(node, name)[0] and len(name) > 3)]
    fitting = [name for name in whole if re.fullmatch(naming.DAMPING, name, re.I)]
    fitting = [name for name in fitting if len(name) > 3] or fitting
    if len(fitting) > 1 and not has_output and not any(re.fullmatch(_PORTS["C"][0], name, re.I) for name in left):
        fitting = [name for name in fitting if name.lower() != "c"]
    if len(fitting) > 1:
        raise InputError(f"{' and '.join(fitting)} could each be the damping. Choose with --variable damping=NAME.")
    return fitting[0] if fitting else None


def _require_whole(names: Mapping[str, str], letters: Mapping[str, str]) -> None:
    """Refuse a structure with no input, or one that may as well be of first order."""
    if missing := [key for key in "MK" if key not in names]:
        raise InputError(f"a second-order model needs M and K. Name it with --variable {missing[0]}=NAME.")
    M, K = names["M"], names["K"]
    is_plain = re.search(f"mass|m{naming.NASTRAN_SET}$", M, re.I) and re.search(f"stif|k{naming.NASTRAN_SET}$", K, re.I)
    if not (is_plain or "damping" in names or letters.keys() & {"M", "K", "damping"}):
        raise InputError(
            f"{M} and {K} come with no damping matrix. For M q'' + K q = B u, use --variable damping=none. For "
            f"M x' + K x = B u, use --variable A=-{K} --variable E={M}, and name any B or C likewise."
        )
    if "B" not in names and "B" not in letters:
        raise InputError(
            f"{M} and {K} are a second-order model with no B, so no input. Name the places with --load NAME=NODE.DOF "
            "and --probe NAME=NODE.DOF, or by the number of a row if the file names no nodes. Or give the files B.csv, "
            "with a column of forces for each input, and C.csv, with a row for each output. Or use --variable "
            "B=identity --variable C=identity, and choose degrees of freedom by number with --inputs and --outputs."
        )
