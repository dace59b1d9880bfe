"""The rules that a model's ports must keep, so that every export can have them."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from hybrid2fmu.errors import InputError
from hybrid2fmu.model import frame, names
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.parameters import Parameter
from hybrid2fmu.model.signals import INPUT_KEYS, Signal
from hybrid2fmu.model.switches import Switch

if TYPE_CHECKING:
    from hybrid2fmu.model.system import HybridModel


def require_valid(model: HybridModel) -> None:
    """InputError if a port has a key that is not for its kind, or shares its name with another."""
    _require_fitting_keys(model)
    ports: list[Signal | Parameter | Switch | ModeOutput] = [*model.inputs, *model.outputs, *model.parameters]
    ports += [*(model.switches or ()), *model.mode_outputs]
    variables = [port.name for port in ports] + [names.EVENT_PREFIX + event for event in model.events]
    if model.switched and not model.switching:
        variables.append("select")
    if model.fires_itself:
        variables.append(names.GUARDS_SWITCH)
    if model.switching is None and any(port.fmu_name for port in ports):
        raise InputError("fmu_name is for a model with switches. Add switches = [], or leave fmu_name out.")
    if twice := _repeated(variables):
        raise InputError(f"{twice!r} names two inputs, outputs or events. Rename one of them.")
    if model.switching:
        _require_one_choice_of_mode(model)
        exported = frame.ports(model)
        exported["events"] = [names.EVENT_PREFIX + event for event in exported["events"]]
        if twice := _repeated([name for group in exported.values() for name in group]):
            raise InputError(f"{twice!r} is the name of two variables of the FMU. Change one fmu_name.")
    if model.switched and (
        set(model.events) != set(model.modes)
        or len(model.transitions) != len(model.modes) ** 2
        or any(transition.event != transition.target for transition in model.transitions)
    ):
        raise InputError(
            "a switched system has one event for each mode, named as the mode, that leads there from "
            "every mode. Mend events and transitions, or leave them out."
        )


def _require_fitting_keys(model: HybridModel) -> None:
    for signal in model.outputs:
        for key in INPUT_KEYS:
            if getattr(signal, key) is not None:
                raise InputError(f"outputs: {signal.name!r} has a {key}, which only an input takes. Remove it.")
    for signal in model.inputs:
        if signal.hidden:
            raise InputError(f"inputs: {signal.name!r} is hidden, which only an output can be. Remove that.")
    if all(signal.hidden for signal in model.outputs):
        raise InputError("outputs: all are hidden. Leave at least one as a port.")
    for output in model.mode_outputs:
        output.require_modes(model.modes)


def _require_one_choice_of_mode(model: HybridModel) -> None:
    if model.switching is None or not model.switching.chooses_mode:
        return
    if model.fires_itself:
        raise InputError(
            "the switches choose the mode of a switched system, so it takes no guards or timers. Remove 'switched', "
            "and give the tables of 'when' to events."
        )
    if model.initial_mode != (start := model.switching.mode_at(model.switching.start)):
        raise InputError(
            f"initial_mode is {model.initial_mode!r}, but the switches start in {start!r}. Leave initial_mode out."
        )


def _repeated(labels: list[str]) -> str:
    return next((label for label, count in Counter(labels).items() if count > 1), "")
