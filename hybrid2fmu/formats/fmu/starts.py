"""Give start values to an FMU's variables, each in the state of the FMU in which FMI allows that."""

from collections.abc import Mapping
from typing import Any

from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.formats.fmu.variables import REALS, Entry, entries_of, type_name

_FIXED = {"constant", "structuralParameter", "String", "Binary"}


def settable_entries(description: Any) -> dict[str, Entry]:
    """The numeric variables that have a start value, by name."""
    variables = (one for one in description.modelVariables if one.start is not None)
    variables = (one for one in variables if not {one.variability, one.causality, one.type} & _FIXED)
    return {entry.name: entry for variable in variables for entry in entries_of(variable)}


def set_starts(fmu: Any, settable: Mapping[str, Entry], values: Mapping[str, float], are_inputs: bool) -> None:
    """Set those of the ``values`` that are inputs, or the others. FMI 2 takes inputs only in Initialization Mode."""
    arrays: dict[int, list[float]] = {}
    for name, value in values.items():
        if (entry := settable.get(name)) is None:
            raise unknown("parameter", name, settable)
        is_real = entry.variable.type in REALS
        if not is_real and value != round(value):
            raise InputError(f"the parameter {name!r} is {value}. It takes a whole number.")
        if (entry.variable.causality == "input") == are_inputs:
            starts = [one.start for one in entries_of(entry.variable)]
            whole = arrays.setdefault(entry.reference, starts) if entry.size > 1 else starts
            whole[entry.index] = value
            setter = getattr(fmu, f"set{type_name(fmu, entry.variable.type)}")
            setter([entry.reference], whole if is_real else list(map(int, whole)))
