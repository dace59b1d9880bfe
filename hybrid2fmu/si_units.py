"""SI exponents of units written as in Modelica, such as W/(m2.K), so that importers can check connections."""

import math
import re
from collections import Counter

_Unit = tuple[float, dict[str, int]]

_KNOWN: dict[str, _Unit] = {name: (1.0, {name: 1}) for name in ("m", "s", "A", "K", "mol", "cd", "rad")} | {
    "1": (1.0, {}),
    "g": (1e-3, {"kg": 1}),
    "N": (1.0, {"kg": 1, "m": 1, "s": -2}),
    "Pa": (1.0, {"kg": 1, "m": -1, "s": -2}),
    "bar": (1e5, {"kg": 1, "m": -1, "s": -2}),
    "J": (1.0, {"kg": 1, "m": 2, "s": -2}),
    "W": (1.0, {"kg": 1, "m": 2, "s": -3}),
    "V": (1.0, {"kg": 1, "m": 2, "s": -3, "A": -1}),
    "Ohm": (1.0, {"kg": 1, "m": 2, "s": -3, "A": -2}),
    "l": (1e-3, {"m": 3}),
    "rev": (2 * math.pi, {"rad": 1}),
    "Hz": (1.0, {"s": -1}),
    "min": (60.0, {"s": 1}),
    "h": (3600.0, {"s": 1}),
    "deg": (math.pi / 180, {"rad": 1}),
}
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}


def _spelt(unit: str) -> str:
    """Other tools' spellings in Modelica's, such as OpenFAST's kN-m and rpm."""
    unit = re.sub(r"(?<=[A-Za-z])[-·](?=[A-Za-z])|\*", ".", unit.replace("°", "deg").replace("µ", "u"))
    return re.sub(r"\b([kM]?N)m\b", r"\1.m", re.sub(r"\brpm\b", "rev/min", unit))


def is_same_unit(first: str, second: str) -> bool:
    """Whether two spellings mean one unit."""
    if (ours := base_unit(first)) is not None and (theirs := base_unit(second)) is not None:
        return ours.keys() == theirs.keys() and all(math.isclose(ours[key], theirs[key]) for key in ours)
    return _spelt(first).replace(" ", "").lower() == _spelt(second).replace(" ", "").lower()


def unit_of_a_difference(unit: str) -> str:
    """A deviation in degrees Celsius is in kelvins. An importer that converts units would else add 273.15 to it."""
    return {"degC": "K", "degF": "degRk"}.get(_spelt(unit).replace(" ", ""), unit)


def base_unit(unit: str) -> dict[str, float] | None:
    """The attributes of FMI's BaseUnit, or None for a unit that is not understood and so stays a name."""
    if (unit := _spelt(unit)) == "degC":
        return {"K": 1, "offset": 273.15}
    parts = re.fullmatch(r"([^/()]+)(?:/(?:([^/().*]+)|\(([^/()]+)\)))?", unit)
    if parts is None:
        return None
    factor, exponents = 1.0, Counter[str]()
    for side, sign in ((parts[1], 1), (parts[2] or parts[3], -1)):
        for term in re.split(r"[.*]", side) if side else ():
            named = re.fullmatch(r"(1$|[A-Za-z]+)(?:\^?(-?[0-9]))?", term)
            found = named and _named(named[1])
            if not named or not found:
                return None
            power = sign * int(named[2] or 1)
            factor *= found[0] ** power
            exponents.update({base: power * exponent for base, exponent in found[1].items()})
    attributes: dict[str, float] = {base: exponent for base, exponent in sorted(exponents.items()) if exponent}
    return attributes if math.isclose(factor, 1) else attributes | {"factor": factor}


def _named(name: str) -> _Unit | None:
    if name in _KNOWN:
        return _KNOWN[name]
    if name[0] in _PREFIXES and name[1:] in _KNOWN:
        return _PREFIXES[name[0]] * _KNOWN[name[1:]][0], _KNOWN[name[1:]][1]
    return None


def modelica_unit(unit: str) -> str:
    """The unit in Modelica's syntax, or "" if it cannot be written so. Compilers reject any other."""
    spelt = _spelt(unit).replace("^", "")
    factor = "[A-Za-z]+(?:[-+]?[0-9]+)?"
    product = rf"{factor}(?:\.{factor})*"
    return spelt if re.fullmatch(rf"(?:1|{product})(?:/(?:{factor}|\({product}\)))?", spelt) else ""
