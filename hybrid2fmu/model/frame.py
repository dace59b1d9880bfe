"""A model's frame: all that a reduction must pass on unchanged, such as its guards, timers and units.

It is read from the fields of the model and of its parts. A field is in the frame unless it is listed here, so one
that is added later is bound to the claim without anyone having to remember it.
"""

import hashlib
import inspect
from collections.abc import Iterator
from functools import cache
from itertools import zip_longest
from typing import Any

_PARTS = {"modes", "transitions", "inputs", "outputs"}
_LABELS = {"name", "description", "states", "start", "reduction", "fmu_name", "switches"}
_LABELS |= {"linearised_from", "linearised_with"}
"""No bound depends on these. What the switches choose is in the model's ``when``, and ``ports`` has the names."""
_PROVED = {*"ABCDE", "offset", "output_offset", "reset", "initial_state", "sample_time", "corners"}
_PROVED |= {"events", "initial_mode", "output", "source", "event", "target"}
"""The proof compares these itself, and the model's own digest holds them."""
_RANGES = {"min", "max"}
"""The record lists the ranges that it covers, and ``check`` holds both models within them."""


def digest(model: Any) -> str:
    """A hash of the frame, by number: renaming does not change it."""
    return hashlib.sha256(repr([entry for entry, _, _ in _entries(model)]).encode()).hexdigest()


def ports(model: Any) -> dict[str, list[str]]:
    """The names by which a host sets and reads the model's FMU, for each kind of variable, in the model's order."""
    return {
        "inputs": [one.fmu_name or one.name for one in model.inputs],
        "outputs": [one.fmu_name or one.name for one in model.outputs],
        "parameters": [one.fmu_name or one.name for one in model.parameters],
        "switches": [one.fmu_name or one.name for one in model.switches or ()],
        "events": [] if model.switching and model.switching.chooses_mode else list(model.events),
        "mode outputs": [one.fmu_name or one.name for one in model.mode_outputs],
    }


def differences(original: Any, reduced: Any) -> list[str]:
    """Where the ports or the frames of two models differ, in words."""
    found = [
        f"the names of their {kind}: {', '.join(ours) or 'none'} in the original, and {', '.join(theirs) or 'none'} "
        "in the reduced model"
        for (kind, ours), theirs in zip(ports(original).items(), ports(reduced).values(), strict=True)
        if ours != theirs
    ]
    for switch, other in zip(original.switches or (), reduced.switches or (), strict=False):
        if switch.is_boolean != other.is_boolean:
            found.append(f"the type of the switch {switch.name!r}")
    for ours, theirs in zip_longest(_entries(original), _entries(reduced), fillvalue=(None, "", "")):
        if ours[0] != theirs[0]:
            if ours[1] == theirs[1]:
                found.append(f"{ours[1]}: {ours[2]} in the original, and {theirs[2]} in the reduced model")
            else:
                found.append(" and ".join(filter(None, (ours[1], theirs[1]))))
    return found


def _entries(model: Any) -> Iterator[tuple[tuple[object, ...] | None, str, str]]:
    """For each field that is set: its place and value by number, its place in words, and its value in words."""
    parts: list[tuple[object, str, Any]] = [("model", "the model", model)]
    parts += [(("mode", model.numbers[name]), f"mode {name!r}", mode) for name, mode in model.modes.items()]
    parts += [(("signal", k), repr(signal.name), signal) for k, signal in enumerate(model.inputs + model.outputs)]
    # The order within a mode decides between guards that are true at once, so it is kept.
    for step in sorted(model.transitions, key=lambda step: model.numbers[step.source]):
        parts.append((("transition", model.numbers[step.source], model.events.index(step.event)), str(step), step))
    for place, words, part in parts:
        for field in _bound_fields(part.__class__):
            if value := getattr(part, field):
                meaning = _meaning(model, part, field)
                yield (place, field, meaning), f"'{field}' of {words}", repr(value if field == "when" else meaning)


def _meaning(model: Any, part: Any, field: str) -> object:
    """The field's value without the names and descriptions in it."""
    value = getattr(part, field)
    if field == "when" and part is not model:
        return model.guards[part.source, part.event].meaning
    if field == "when" and model.switching.chooses_mode:
        return model.switching.meaning
    if field == "when":
        return model.switching.meaning, [model.events.index(event) for event in value if event]
    if field == "parameters":
        return [(one.levels, one.unit) for one in value]
    if field == "mode_outputs":
        return [[one.values[name] for name in model.modes] for one in value]
    return value


@cache
def _bound_fields(kind: type) -> list[str]:
    return [field for field in inspect.signature(kind).parameters if field not in _PARTS | _LABELS | _PROVED | _RANGES]
