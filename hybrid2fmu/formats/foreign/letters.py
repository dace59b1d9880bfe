"""Which variables of one struct are A, B, C, D and E, by their names."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import HEADINGS, Damaged, Variables, is_numeric

_DISCRETE_AFFIXES = ("d", "dt", "disc", "discrete", "z")
NASTRAN_SET = "(aa|dd|ff|gg|hh|ll|xx)x?"
"""What follows K, M or B in the name of one of Nastran's matrices. Its B is the damping."""
DAMPING = rf"[cde]|[cd]_?[dv]|.*(damp|dmp).*|b{NASTRAN_SET}"
_COMSOL_MASSES = ("Mc", "MC", "M")


@dataclass
class Group:
    """The variable for each letter, and for each letter in doubt the reason."""

    names: dict[str, str]
    doubts: dict[str, str] = field(default_factory=dict)


def is_matrices(value: Any) -> bool:
    """Whether ``value`` is meant as a matrix, or as a cell of them."""
    items = value if isinstance(value, list) else [value]
    return bool(items) and all(is_numeric(item) or isinstance(item, Damaged) for item in items)


def require_matrices(value: Any, name: str, letter: str) -> Any:
    """``value``, if it is a sound matrix or a cell of them."""
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, Damaged):
            raise item.refusal(name)
        if not is_numeric(item):
            way_out = f", or leave it out with --variable {letter}=none" * (letter in "DE")
            raise InputError(f"{name} is not a matrix of numbers. Save it as one{way_out}.")
    return value


def groups(node: Variables) -> dict[str, Group]:
    """The sets of matrices whose names differ only in the letter A to E, by the rest of the name."""
    comsol = _comsol(node)
    aside = {comsol.names.get(letter) for letter in "ABE"} if comsol else set()
    sets: dict[tuple[str, str], dict[str, list[str]]] = {}
    for name in sorted(node, key=lambda key: key.swapcase(), reverse=True):
        if is_matrices(node[name]) and len(name) <= 200 and name not in aside and not name.startswith(" "):
            for hit in re.finditer("[A-Ea-e]", name):
                rest = name[: hit.start()].lower(), name[hit.end() :].lower()
                sets.setdefault(rest, {}).setdefault(hit[0].upper(), []).append(name)
    position = {name: index for index, name in enumerate(node)}
    with_a = [(len(prefix), names) for (prefix, _), names in sets.items() if "A" in names]
    # In A_a, B_a, A_b, B_b the capitals are the letters, and the small ones are the modes.
    capitals = {
        name for at, names in with_a if "B" in names for own in names.values() for name in own if name[at].isupper()
    }
    found = {}
    for at, names in sorted(with_a, key=lambda item: position[item[1]["A"][0]]):
        name = next((one for one in names["A"] if _is_square(node[one])), names["A"][0])
        name = "A" if "A" in names["A"] else name
        if name[at] == "a" and (name in capitals or re.match("A[_0-9]", name)):  # The a of A_fan is no matrix.
            continue
        # A lone A with an affix counts only if it is plainly an A: a capital, at the start, and square.
        is_lone = "B" not in names and name.lower() != "a"
        if is_lone and not (re.fullmatch(r"A([_0-9].*|[a-z]?)", name) and _is_square(node[name]) and "B" in node):
            continue
        if is_lone and re.fullmatch("A[a-z]", name) and "A" in node and name[1] not in _DISCRETE_AFFIXES:
            continue  # Beside A itself, As or Ar is a variant of it, and is listed as unused.
        affix = f"{name[:at].strip('_ -.')}_{name[at + 1 :].strip('_ -.')}".strip("_")
        found[affix] = _group(node, name, at, names)
    if comsol and not ("" in found and "B" in found[""].names):
        found[""] = comsol
    continuous = {affix: group for affix, group in found.items() if affix.lower() not in _DISCRETE_AFFIXES}
    return continuous if len(found) == 2 and continuous.keys() <= {"", "c"} and continuous else found


def plain(node: Variables, A: Any) -> dict[str, str]:
    """The B, C, D and E without an affix, which modes may share."""
    small = {letter.upper(): letter for letter in "bc" if is_matrices(node.get(letter))}
    names = small | {letter: letter for letter in "BCDE" if letter in node and not _is_empty_cell(node[letter])}
    if "E" in names and _shape(node["E"]) == (1, 1) != _shape(A):
        del names["E"]  # a lone number of that name is a modulus or an energy, not a mass matrix
    return names


def _group(node: Variables, name: str, at: int, candidates: dict[str, list[str]]) -> Group:
    """A name spelt like A's comes first. One that differs in case counts only where nothing else could be meant."""
    A, shared = node[name], plain(node, node[name])
    group = Group(shared | {"A": name})
    if (damping := structural(node).get("damping")) == shared.get("D", "") and not _fits(
        "D", node, damping, shared | {"A": name}
    ):
        del group.names["D"], shared["D"]  # It is the damping beside M and K, and no feedthrough.
        node = {key: value for key, value in node.items() if key != damping}
        candidates = {key: own for key, own in candidates.items() if own != [damping]}
    spelt = {key: name[:at] + (key if name[at].isupper() else key.lower()) + name[at + 1 :] for key in "BCDE"}
    for letter, exact in spelt.items():
        is_exact = exact in node and not _is_empty_cell(node[exact])
        own = exact if is_exact else next(iter(candidates.get(letter, [])), None)
        if own is None or own == shared.get(letter):
            continue
        fits = _fits(letter, node, own, group.names)
        if letter == "E" and not fits and (own[at] == "e" or _shape(node[own]) == (1, 1) != _shape(A)):
            continue
        if is_exact:
            group.names[letter] = own
        elif letter in shared and (len(name) == 1 or not fits):
            continue
        elif letter in shared:
            group.doubts[letter] = (
                f"both {own} and {letter} could be {letter}. Choose with --variable {letter}={own} or "
                f"--variable {letter}={letter}."
            )
        elif letter in "DE" and own[at].islower() and all(group.names.get(key) == spelt[key] for key in "BC"):
            if fits:
                group.doubts[letter] = (
                    f"{own} could be {letter} or something else, as the other matrices have capitals. Choose with "
                    f"--variable {letter}={own} or --variable {letter}=none."
                )
        else:
            group.names[letter] = own
    return group


def _comsol(node: Variables) -> Group | None:
    """COMSOL's mphstate writes Mc x' = MA x + MB u, y = C x + D u."""
    for A, B in (("MA", "MB"), ("MCA", "MCB")):
        if not (is_matrices(node.get(A)) and is_matrices(node.get(B))):
            continue
        mass = next((key for key in _COMSOL_MASSES if key in node), None)
        if mass == "MC" and A == "MA" and ("C" not in node or _shape(node[mass]) != _shape(node[A])):
            return None  # M is only a prefix
        group = Group({"A": A, "B": B} | {letter: letter for letter in "CD" if letter in node})
        if mass is None:
            group.doubts["E"] = (
                f"{A} and {B} are COMSOL's names, and the mass matrix Mc is missing. Add 'Mc' to the 'out' list of "
                "mphstate, or take the identity with --variable E=none."
            )
        else:
            group.names["E"] = mass
        return group
    return None


def is_named_discrete(affix: str, others: Collection[str]) -> bool:
    """Whether a set is named as discrete-time ones are. Beside A_a and A_b, A_d is only a mode."""
    words = affix.lower().split("_")
    return "discrete" in words or (len(others) == 1 and ("disc" in words or affix.lower() in _DISCRETE_AFFIXES))


def has_discrete_twin(node: Variables, name: str) -> bool:
    """Whether a sample time beside ``name`` belongs to another set, such as Ad, Bd."""
    own = name.lower().replace("_", "")
    twins = (f"A{joint}{affix}" for affix in _DISCRETE_AFFIXES for joint in ("", "_"))
    return own in ("ac", "acont", "acontinuous") or (own == "a" and any(twin in node for twin in twins))


def structural(node: Variables) -> dict[str, str]:
    """The square matrices of one size that are named as a mass, a stiffness and a damping matrix."""
    patterns = {"mass": f"m({NASTRAN_SET})?|.*mass.*", "stiffness": f"k({NASTRAN_SET})?|.*stif.*", "damping": DAMPING}
    found: dict[str, str] = {}
    for role, pattern in patterns.items():
        for name in sorted(node):
            is_named = name in node.get(HEADINGS, {}) and node[HEADINGS][name][0]
            is_like = not found or is_named or _shape(node[name]) == _shape(node[found["mass"]])
            if re.fullmatch(pattern, name, re.I) and is_numeric(node[name]) and _is_square(node[name]) and is_like:
                found.setdefault(role, name)
        if role not in found:
            break
    return found if "stiffness" in found else {}


def _is_empty_cell(value: Any) -> bool:
    return isinstance(value, list) and not value


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value[0] if isinstance(value, list) and value else value, "shape", ()))


def _is_square(value: Any) -> bool:
    shapes = [_shape(item) for item in (value if isinstance(value, list) else [value])]
    return all(len(shape) >= 2 and shape[0] == shape[1] > 0 for shape in shapes)


def _fits(letter: str, node: Variables, name: str, names: dict[str, str]) -> bool:
    """Whether the variable could be that matrix, by its size."""
    shape, (A, B, C) = _shape(node[name]), (_shape(node.get(names.get(key, ""))) for key in "ABC")
    if not is_matrices(node[name]):
        return False
    if isinstance(node[name], Damaged) or len(A) < 2:
        return True
    if letter == "E":
        return shape in (A, (A[1], A[1])) or (not shape and A == (1, 1))
    if letter == "D":
        return (
            len(B) != 2
            or len(C) != 2
            or len(shape) != 2
            or shape[0] * shape[1] * A[1] ** 2 == B[0] * B[1] * C[0] * C[1]
        )
    return A[1] in shape
