"""Recognise state-space systems among the variables of a file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.fmu.ranges import INPUT_LIMITS
from hybrid2fmu.formats.foreign import letters as naming
from hybrid2fmu.formats.foreign import second_order
from hybrid2fmu.formats.foreign.found import (
    NONE,
    System,
    checked,
    given_matrices,
    headings,
    is_chosen,
    marks_around,
    path_of,
    paths_of,
)
from hybrid2fmu.formats.foreign.marks import Marks, joined
from hybrid2fmu.formats.foreign.sampling import Sampling
from hybrid2fmu.formats.foreign.structures import find_structures, structure_at
from hybrid2fmu.formats.readers.matlab_objects import SavedObject
from hybrid2fmu.formats.readers.variables import Opaque, Variables, pages, walk


def find_systems(
    variables: Variables, choice: str | None = None, letters: Mapping[str, str] | None = None
) -> list[System]:
    """One system for each mode that the variables hold.

    ``choice`` names a struct, a cell, or the prefix or suffix of one set of matrices. ``letters`` gives
    the variable for A, B, ... where its name does not; a minus sign in front negates it.
    """
    letters, nodes = letters or {}, dict(walk({k: v for k, v in variables.items() if not k.startswith(" ")}))
    if "A" in letters:
        return _named_by_hand(variables, nodes, letters)
    if letters.keys() & {"M", "K"}:
        return find_structures(variables, nodes, choice, letters) or [structure_at(variables, "", letters)]
    candidates: dict[str, list[tuple[str, str, dict[str, naming.Group]]]] = {}
    for path, node in nodes.items():
        for affix in (found := naming.groups(node) if isinstance(node, dict) else {}):
            family = re.sub(r"\{[0-9]+\}", "{:}", f"{path}.{affix}".strip(".")) or "A"
            if choice is None or is_chosen(choice, path, affix, family):
                candidates.setdefault(family, []).append((path, affix, found))
    whole = {family: sets for family, sets in candidates.items() if "B" in {*letters, *sets[0][2][sets[0][1]].names}}
    if not candidates or (not whole and naming.structural(variables)):
        if not (structural := find_structures(variables, nodes, choice, letters)):
            raise _nothing_found(nodes, choice)
        return structural
    _require_first_order(letters)
    # A saved workspace often holds ss(A, B, C, D), or a controller, beside the matrices themselves.
    whole = {name: sets for name, sets in whole.items() if not isinstance(nodes[sets[0][0]], SavedObject)} or whole
    if choice in candidates:  # the exact name, before those that differ in case
        whole = {choice: candidates[choice]}
    return _one_model(
        {
            family: [system for one in sets for system in _from_group(variables, nodes, letters, *one)]
            for family, sets in (whole or candidates).items()
        }
    )


def _require_first_order(letters: Mapping[str, str]) -> None:
    if keys := [key for key in second_order.KEYS if key in letters]:
        raise InputError(f"{keys[0]} is for a second-order model, and this one has an A. Give M and K in place of A.")


def _named_by_hand(variables: Variables, nodes: Mapping[str, Any], letters: Mapping[str, str]) -> list[System]:
    if letters["A"] == NONE:
        raise InputError("a model needs an A. Name its variable.")
    _require_first_order(letters)
    marks, given = marks_around(variables, letters["A"]), given_matrices(variables, letters)
    path, node = marks.scopes[0]
    beside = {key: (joined(path, name), node[name]) for key, name in naming.plain(node, given["A"]).items()}
    beside = {key: (name, nodes[name]) for key, name in naming.plain(variables, given["A"]).items()} | beside
    beside = {key: found for key, found in beside.items() if key not in letters}
    roles = naming.structural(node)
    if roles.get("damping") in beside and letters["A"].removeprefix("-") == joined(path, roles["stiffness"]):
        M, D, K = (roles[role] for role in ("mass", "damping", "stiffness"))
        raise InputError(
            f"{M}, {D}, {K} are named like a second-order model. To read it as one, leave out --variable A and E. "
            f"If {D} is no damping, add --variable {D}={D}."
        )
    return _systems(variables, beside, letters, marks, "", letters["A"])


def _from_group(
    variables: Variables,
    nodes: Mapping[str, Any],
    letters: Mapping[str, str],
    path: str,
    affix: str,
    groups: Mapping[str, naming.Group],
) -> list[System]:
    node, group = nodes[path], groups[affix]
    for letter, doubt in group.doubts.items():
        if letter not in letters:
            raise InputError(re.sub(r"=(?!none)", lambda _: f"={joined(path, '')}", doubt))
    around = [path[: step.start()] for step in re.finditer(r"[.{]", path)] + [path]
    scopes = [(name, nodes[name]) for name in dict.fromkeys([*around[::-1], ""]) if isinstance(nodes.get(name), dict)]
    marks = checked(Marks(scopes, affix, groups), node, group.names["A"])
    found = {key: (joined(path, name), node[name]) for key, name in sorted(group.names.items()) if key not in letters}
    label = affix or marks.label() or ("" if path.endswith("}") else path.rpartition(".")[2])
    systems = _systems(variables, found, letters, marks, label, found["A"][0])
    if not naming.is_named_discrete(affix, groups) or systems[0].sampling:
        return systems
    options = " ".join(f"--variable {key}={name}" for key, (name, _) in found.items())
    by_name = Sampling(f"the name {found['A'][0]} (if it is continuous-time, say so with {options})")
    return [replace(system, sampling=by_name) for system in systems]


def _systems(
    variables: Variables,
    found: Mapping[str, tuple[str, Any]],
    letters: Mapping[str, str],
    marks: Marks,
    label: str,
    place: str,
) -> list[System]:
    """The modes of the matrices that were ``found``, each with its path, and of those that the user named."""
    matrices = {key: naming.require_matrices(value, name, key) for key, (name, value) in found.items()}
    matrices |= given_matrices(variables, letters)
    sources = {key: name for key, (name, _) in found.items()} | {k: v for k, v in letters.items() if v != NONE}
    paths = {key: path_of(variables, source) for key, source in sources.items()}
    titles = {key: headings(variables, path) for key, path in paths.items()}
    systems = _expand(matrices, sources, marks, label, place)
    whole = {re.sub(r"\(:,:,[0-9]+\)$", "", path) for key, path in paths.items() if not isinstance(matrices[key], list)}
    return [
        replace(
            system,
            headings=titles,
            input_limits=variables.get(INPUT_LIMITS),
            used=frozenset(marks.used | whole | {at for s in system.sources.values() for at in paths_of(variables, s)}),
        )
        for system in systems
    ]


def _expand(found: Mapping[str, Any], sources: Mapping[str, str], marks: Marks, label: str, place: str) -> list[System]:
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
    labels = marks.lists().get("mode_names", [])
    labels = labels if len(labels) == count > 1 else [label] if count == 1 else [""] * count
    systems = []
    for index in range(count):
        matrices, parts = {}, {}
        for letter, stack in sorted(stacks.items()):
            matrices[letter], number = stack[index % len(stack)], index % len(stack) + 1
            page = f", page {number}" * (len(stack) > 1)
            parts[letter] = sources[letter] + (f"{{{number}}}" if isinstance(found[letter], list) else page)
        state, point = marks.start(max((*matrices["A"].shape, 1)), index, count)
        systems.append(
            System(
                matrices,
                place if count == 1 else f"{place}, part {index + 1}",
                labels[index],
                marks.lists(index, count),
                seconds=marks.seconds(),
                initial_state=state,
                operating_point=point,
                facts=marks.facts(),
                sources=parts,
                sampling=marks.sampling(),
            )
        )
    return systems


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
    systems = [system for found in families.values() for system in found]
    sizes = {
        tuple(system.matrices[letter].shape for letter in "ABC" if letter in system.matrices) for system in systems
    }
    if len(families) > 1 and len(sizes) > 1:
        listed = ", ".join(
            f"{name} ({found[0].matrices['A'].shape[0]} states)" for name, found in list(families.items())[:20]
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
    for node in nodes.values():
        if isinstance(node, dict) and "B" in node and "A" in node and not isinstance(node["A"], dict):
            naming.require_matrices(node["A"], "A", "A")
        spelt = {key.lower() for key in node} if isinstance(node, dict) else set()
        if any(keys <= spelt for keys in ({"num", "den"}, {"numerator", "denominator"}, {"z", "p", "k"})):
            return InputError(
                "this is a transfer function, not a state-space model. Convert it first (ss in MATLAB, tf2ss or "
                "zpk2ss in SciPy), and save A, B, C and D."
            )
    listed = ", ".join(list(nodes[""])[:30]) or "nothing"
    return InputError(
        f"no state-space matrices A, B, C were found{f' in {choice!r}' if choice else ''}. The file holds: {listed}. "
        "If some of these are the matrices of x' = A x + B u, y = C x, name each as in --variable A=NAME. "
        "For M q'' + damping q' + K q = B u, name M, K and damping likewise."
    )
