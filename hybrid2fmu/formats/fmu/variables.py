"""An FMU's variables as a flat list of numbers: with no aliases, and with each entry of an array on its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from hybrid2fmu.model.matrices import Array

REALS = ("Real", "Float64", "Float32")
DISCRETES = (
    "Boolean",
    "Integer",
    "Enumeration",
    *(f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)),
)


@dataclass(frozen=True, eq=False)
class Entry:
    """One number of FMPy's ``variable``, which holds ``size`` of them."""

    name: str
    variable: Any
    index: int = 0
    size: int = 1

    @property
    def reference(self) -> int:
        """The value reference of the whole variable."""
        return int(self.variable.valueReference)

    @property
    def unit(self) -> str:
        """Its own, or that of its declared type."""
        return str(self.variable.unit or getattr(self.variable.declaredType, "unit", None) or "")

    @property
    def start(self) -> float:
        """Its start value, or 0."""
        words = str(self.variable.start or 0).replace("true", "1").replace("false", "0").split()
        return float(words[self.index % len(words)])

    @property
    def description(self) -> str:
        """What its author says of it."""
        return str(self.variable.description or "")

    @property
    def nominal(self) -> float:
        """Its usual size, or 1."""
        return abs(float(self.variable.nominal or getattr(self.variable.declaredType, "nominal", None) or 1))


def entries(variables: Iterable[Any]) -> list[Entry]:
    """FMPy lists an FMI 3 alias as a variable of its own. Two FMI 2 inputs with one reference are one input too."""
    found, inputs = [], set()
    for variable in variables:
        key = variable.type, variable.valueReference
        if getattr(variable, "alias", None) not in (None, "noAlias") or (
            variable.causality == "input" and key in inputs
        ):
            continue
        inputs |= {key} if variable.causality == "input" else set()
        found += entries_of(variable)
    return found


def entries_of(variable: Any) -> list[Entry]:
    """An array's entries are named as in ``u[1,2]``, row by row."""
    shape = tuple(getattr(variable, "shape", None) or ())
    suffixes = [f"[{','.join(str(k + 1) for k in place)}]" if shape else "" for place in np.ndindex(shape)]
    return [Entry(variable.name + suffix, variable, index, len(suffixes)) for index, suffix in enumerate(suffixes)]


def whole_references(chosen: Sequence[Entry]) -> list[int]:
    """The value references of entries that make whole variables."""
    return [entry.reference for entry in chosen if not entry.index]


def parameters_of(description: Any) -> dict[str, Entry]:
    """The numeric parameters that a host can set, by name."""
    settable = (one for one in description.modelVariables if one.causality == "parameter" and one.start is not None)
    return {entry.name: entry for one in settable if one.type in (*REALS, *DISCRETES) for entry in entries_of(one)}


def type_name(fmu: Any, kind: str) -> str:
    """What follows "get" and "set" in the names of FMPy's methods for this type of variable."""
    return kind.replace("Enumeration", "Int64" if hasattr(fmu, "getInt64") else "Integer")


def _get(fmu: Any, chosen: Sequence[Entry]) -> list[Any]:
    values = []
    for kind, run in groupby(chosen, key=lambda entry: entry.variable.type):
        own = list(run)
        sizes = [len(own)] if hasattr(fmu, "getFloat64") else []
        values += getattr(fmu, f"get{type_name(fmu, kind)}")(whole_references(own), *sizes)
    return values


def _set(fmu: Any, chosen: Sequence[Entry], values: Sequence[Any]) -> None:
    for kind, run in groupby(zip(chosen, values, strict=True), key=lambda pair: pair[0].variable.type):
        own, given = zip(*run, strict=True)
        getattr(fmu, f"set{type_name(fmu, kind)}")(whole_references(own), list(given))


def get_reals(fmu: Any, chosen: Sequence[Entry]) -> Array:
    """The values of entries that make whole variables."""
    return np.array(_get(fmu, chosen), float)


def set_reals(fmu: Any, chosen: Sequence[Entry], values: Array) -> None:
    """Set entries that make whole variables."""
    _set(fmu, chosen, values.tolist())


def get_discretes(fmu: Any, chosen: Sequence[Entry]) -> list[int]:
    """The values of Boolean and Integer entries, which need not make whole variables."""
    return [int(_get(fmu, entries_of(entry.variable))[entry.index]) for entry in chosen]


def set_discretes(fmu: Any, chosen: Sequence[Entry], values: Sequence[int]) -> None:
    """Set such entries."""
    for entry, value in zip(chosen, values, strict=True):
        whole = entries_of(entry.variable)
        given = _get(fmu, whole) if entry.size > 1 else [0]
        given[entry.index] = value
        _set(fmu, whole, given)
