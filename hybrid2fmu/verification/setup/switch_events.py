"""Relate the values of two FMUs' switches to events.

Both FMUs are given the same values of their switches, as a host would give them. The campaign and the exact error
think in events, though. So each change of the values counts as an event, which is named after the modes that the two
models then take, each by its own table.
"""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.model import names
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.switches import Position
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.simulation.plan import LEAST_SAMPLES, Plan, plan_with_switches
from hybrid2fmu.verification.setup.fmu_file import ABSENT, FmuFile

_ANY_CHANGE = "switch"
"""The one event that stands for every change, where neither FMU carries a table of modes."""


def with_switch_events(first: FmuFile, second: FmuFile) -> tuple[FmuFile, FmuFile]:
    """Two paired FMUs, with the events that stand for changes of their switches. No FMU has an input for those."""
    if first.switching and second.switching and not (first.is_loosely_paired or second.is_loosely_paired):
        if not first.switching.chooses_mode:  # Their automaton has events for the switches, and counters for all.
            return first, second
        first, second = _with_joint_modes(first, second)
    else:
        first, second = _with_an_event(first), _with_an_event(second)
    model = (second if first.is_loosely_paired else first).model
    if model and model.switching:
        counters = [replace(ABSENT, name=names.EVENT_PREFIX + event) for event in model.events]
        return replace(first, counters=counters), replace(second, counters=counters)
    if not first.switches:
        return first, second
    change = replace(ABSENT, name=names.EVENT_PREFIX + _ANY_CHANGE)
    return replace(first, counters=[*first.counters, change]), replace(second, counters=[*second.counters, change])


def _with_an_event(file: FmuFile) -> FmuFile:
    """Switches that all choose the same mode still change, and a model with one mode has no event to stand for that."""
    model = file.guide if file.is_loosely_paired else file.model
    if not (model and model.switches) or model.events:
        return file
    name, (mode,) = names.identifier(model.initial_mode), model.modes.values()
    when = {name: (model.when or {})[model.initial_mode]}
    automaton = {"transitions": None, "events": None, "initial_mode": None, "switched": True}
    model = model.replace(modes={name: mode}, when=when, reduction=None, **automaton)
    if not file.is_loosely_paired:
        return replace(file, model=model)
    mapped = [replace(one, values=dict.fromkeys([name], *one.values.values())) for one in file.mode_inputs]
    return replace(file, guide=model, mode_inputs=mapped)


def _with_joint_modes(first: FmuFile, second: FmuFile) -> tuple[FmuFile, FmuFile]:
    """Both models with one mode for each pair of their own modes that the same values choose."""
    tables = _table(first), _table(second)
    if tables[0].keys() != tables[1].keys():
        values = zip(first.switches, min(tables[0].keys() ^ tables[1].keys()), strict=True)
        raise InputError(
            f"only one of {first.path} and {second.path} takes "
            f"{' and '.join(f'{port.fmu_name} = {value}' for port, value in values)}. Give two FMUs of the same model."
        )
    assert first.model and second.model and first.model.switches is not None
    order = list(first.model.modes)
    labels: dict[tuple[str, ...], str] = {}
    when: dict[str, list[dict[str, int]]] = {}
    for position in sorted(tables[0], key=lambda position: order.index(tables[0][position])):
        pair = tables[0][position], tables[1][position]
        if pair not in labels:
            labels[pair] = names.identifier(pair[0], labels.values(), names.LONGEST - len(names.EVENT_PREFIX))
        settings = zip(first.model.switches, position, strict=True)
        when.setdefault(labels[pair], []).append({one.name: type(one.values[0])(value) for one, value in settings})

    def joint(model: HybridModel, side: int) -> HybridModel:
        # An FMU takes no transition while its own mode stays the same.
        resets = {(step.source, step.target): step.reset for step in model.transitions if step.source != step.target}
        steps = [
            Transition(source, target, target, resets.get((before[side], after[side])))
            for (before, source), (after, target) in product(labels.items(), repeat=2)
        ]
        modes = {label: model.modes[pair[side]] for pair, label in labels.items()}
        automaton = {"transitions": steps, "events": list(modes), "initial_mode": None, "switched": True}
        assert first.model is not None
        return model.replace(modes=modes, switches=first.model.switches, when=when, reduction=None, **automaton)

    if not first.switches:  # Each has a single mode, whose name no host sees.
        mode = {first.model.initial_mode: second.model.modes[second.model.initial_mode]}
        alone = {"transitions": None, "events": None, "initial_mode": None, "switched": False, "when": None}
        return first, replace(second, model=second.model.replace(modes=mode, reduction=None, **alone))
    return replace(first, model=joint(first.model, 0)), replace(second, model=joint(second.model, 1))


def _table(file: FmuFile) -> dict[Position, str]:
    """The FMU's own mode for each position, with the values in the order of its paired switches."""
    assert file.switching is not None
    own = [switch.fmu_name or switch.name for switch in file.switching.switches]
    places = [own.index(port.fmu_name) for port in file.switches]
    return {tuple(position[k] for k in places): mode for position, mode in file.switching.positions.items()}


def positions_by_event(file: FmuFile) -> dict[str, list[Position]]:
    """The values of the switches that each event stands for. Empty if the FMU has no switches."""
    if not file.switches:
        return {}
    if file.switching:
        return {mode: file.switching.positions_of(mode) for mode in file.switching.choices if mode}
    start = tuple(int(port.start) for port in file.switches)
    values = [port.values or (own,) for port, own in zip(file.switches, start, strict=True)]
    if prod(map(len, values)) <= limits.LINEARISATIONS:
        return {_ANY_CHANGE: list(product(*values))}
    alone = [(*start[:k], value, *start[k + 1 :]) for k, own in enumerate(values) for value in own]
    return {_ANY_CHANGE: list(dict.fromkeys(alone))}


def with_switch_values(file: FmuFile, plan: Plan) -> Plan:
    """The plan with values of the switches for each event. Where several choose one mode, they take turns."""
    if not file.switches or (file.switching and file.counters and file.counters[0].reference != ABSENT.reference):
        return plan
    if plan.switches is None:
        choices, position = positions_by_event(file), tuple(int(port.start) for port in file.switches)
        visits = Counter([file.switching.event_at(position)] if file.switching else [])
        values = []
        for event in (file.events[index] for index in plan.firings[:, 1]):
            if event in choices:
                position = choices[event][visits[event] % len(choices[event])]
                visits[event] += 1
            values.append(position)
        plan = replace(plan, switches=np.array(values, int).reshape(-1, len(file.switches)))
    return plan.with_last_events() if file.switching else plan


def event_for(file: FmuFile, position: Position) -> str:
    """The event that stands for a change to these values. InputError if the model has no mode for them."""
    return file.switching.event_at(position) if file.switching else _ANY_CHANGE


def plan_of_table(file: FmuFile, scenario: Scenario, samples: int = LEAST_SAMPLES) -> Plan:
    """The plan that gives the FMU a scenario, with just the values that it has for the switches."""
    scenario.require_fit(len(file.inputs), file.events, len(file.parameters))
    return plan_with_switches(scenario, file.events, file.switches, partial(event_for, file), samples)
