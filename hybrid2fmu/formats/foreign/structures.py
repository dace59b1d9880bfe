"""Which variables of one struct are the matrices of a second-order model, by their names."""

import re
from collections.abc import Mapping

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.letters import DAMPING, structural
from hybrid2fmu.formats.foreign.variables import Variables, is_numeric

_PORTS = {"B": ("b", "f"), "C": ("c_?[pq]", "c"), "C_velocity": ("c_?v(el(ocity)?)?",), "D": ("d",)}


def roles(node: Variables, letters: Mapping[str, str], size: int) -> dict[str, str]:
    """The variable for each matrix that ``letters`` does not give. ``size`` is that of K."""
    taken = {expression.removeprefix("-") for expression in letters.values()}
    known = structural(node)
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
    fitting = [name for name in left if node[name].shape == (size, size) and re.fullmatch(DAMPING, name, re.I)]
    fitting = [name for name in fitting if len(name) > 3] or fitting
    if len(fitting) > 1 and not has_output and not any(re.fullmatch(_PORTS["C"][0], name, re.I) for name in left):
        fitting = [name for name in fitting if name.lower() != "c"]
    if len(fitting) > 1:
        raise InputError(f"{' and '.join(fitting)} could each be the damping. Choose with --variable damping=NAME.")
    return fitting[0] if fitting else None


def require_whole(names: Mapping[str, str], letters: Mapping[str, str]) -> None:
    """Refuse a structure with no input, or one that may as well be of first order."""
    if missing := [key for key in "MK" if key not in names]:
        raise InputError(f"a second-order model needs M and K. Name it with --variable {missing[0]}=NAME.")
    M, K = names["M"], names["K"]
    is_plain = re.search("mass", M, re.I) and re.search("stif", K, re.I)
    if not (is_plain or "damping" in names or letters.keys() & {"M", "K", "damping"}):
        raise InputError(
            f"{M} and {K} come with no damping matrix. For M q'' + K q = B u, use --variable damping=none. For "
            f"M x' + K x = B u, use --variable A=-{K} --variable E={M}, and name any B or C likewise."
        )
    if "B" not in names and "B" not in letters:
        raise InputError(
            f"{M} and {K} are a second-order model with no B, so no input. Give the files B.csv, with a column of "
            "forces for each input, and C.csv, with a row for each output, too; or name them with --variable B=NAME "
            '--variable C=NAME. For Rayleigh damping, write a model file whose mode has M = { file = "..." }, K, B '
            "and C likewise, and damping = { ratio = 0.01, at_hz = [1, 100] }."
        )
