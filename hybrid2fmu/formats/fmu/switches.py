"""Find the switches among the inputs of another tool's FMU, and account for every other input and output."""

import io
import logging
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from fmpy import read_model_description

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.fmu.archive import open_fmu
from hybrid2fmu.formats.fmu.ranges import declared_limits
from hybrid2fmu.formats.fmu.variables import DISCRETES, REALS, Entry, entries
from hybrid2fmu.formats.readers.variables import shortened
from hybrid2fmu.formats.tables.text import parsing
from hybrid2fmu.model import names
from hybrid2fmu.model.switches import Switch

log = logging.getLogger(__name__)

_MOST_VALUES = 16
"""An Integer input with a wider declared range is more likely a count than a switch, so the user is asked."""


def description_of(path: Path) -> Any:
    """FMPy's reading of the FMU's modelDescription.xml."""
    with open_fmu(path), parsing("FMU"):
        return read_model_description(io.BytesIO(path.read_bytes()), validate=False)


def ports_of(path: Path) -> list[Entry]:
    """The FMU's inputs and outputs, of every type."""
    return entries(one for one in description_of(path).modelVariables if one.causality in ("input", "output"))


def switches_of(ports: Sequence[Entry], given: Mapping[str, Sequence[int]], held: Collection[str]) -> list[Switch]:
    """A switch for each Boolean, Integer or enumeration input that is not ``held``. ``given`` has the user's values."""
    inputs = {one.name: one for one in ports if one.variable.causality == "input" and one.variable.type in DISCRETES}
    if any(one.name == "discrete_output" for one in ports):  # In one of our own FMUs these count events.
        inputs = {k: one for k, one in inputs.items() if k in given or not k.startswith((names.EVENT_PREFIX, "select"))}
    for name in given:
        with located("--switch"):
            if name not in inputs:
                raise unknown("Boolean or Integer input", name, inputs)
            if name in held:
                raise InputError(f"{name} is also set by --parameters. Give it to one of the two.")
    taken = {names.identifier(one.name) for one in ports if one.variable.type in REALS}
    found = []
    for name, entry in inputs.items():
        if name not in held:
            is_boolean = entry.variable.type == "Boolean"
            values = [bool(value) if is_boolean else value for value in given.get(name) or _required_values(entry)]
            start = bool(entry.start) if is_boolean else int(entry.start)
            if start not in values:
                log.warning(
                    "%s starts at %s in the FMU, and at %s here, as --switch lacks that.", name, start, values[0]
                )
            taken.add(own := name if name == "mode" else names.identifier(name, taken))
            start, description = start if start in values else values[0], names.printable(entry.description)
            found.append(Switch(own, values, start, description, name if own != name else ""))
    if (count := math.prod(len(switch.values) for switch in found)) > limits.LINEARISATIONS:
        last = found[-1]
        raise InputError(
            f"its switches ({shortened([one.name for one in found])}) have {count:,} combinations, and the limit is "
            f"{limits.LINEARISATIONS}. Hold some still, as in --parameters {last.fmu_name or last.name}="
            f"{last.text(last.start or 0)}, or give fewer values with --switch."
        )
    return found


def declared_values(variable: Any) -> list[int]:
    """All values of a Boolean, an enumeration, or an Integer with a small range. For any other Integer, none."""
    if variable.type == "Boolean":
        return [0, 1]
    low, high = declared_limits([variable])[0]
    if items := getattr(variable.declaredType, "items", None):
        return [int(item.value) for item in items if low <= int(item.value) <= high]
    return list(range(int(low), int(high) + 1)) if high - low < _MOST_VALUES else []


def _required_values(entry: Entry) -> list[int]:
    if not (values := declared_values(entry.variable)):
        start = int(entry.start)
        raise InputError(
            f"its Integer input {entry.name} declares no small range, so its values are not known. List them, as in "
            f"--switch {entry.name}={start},{start + 1},{start + 2}, or hold it with --parameters {entry.name}={start}."
        )
    return values


def warn_of_the_rest(place: str, ports: Sequence[Entry], accounted: Collection[str]) -> None:
    """Name the inputs and outputs that the model does not have, unless they are ``accounted`` for."""
    left = [one for one in ports if one.variable.type not in REALS and one.name not in accounted]
    for side, fate in (("input", "are held at their start values"), ("output", "are left out")):
        if listed := [one.name for one in left if one.variable.causality == side]:
            log.warning("%s: These %ss are not Real, and %s: %s.", place, side, fate, shortened(listed))
