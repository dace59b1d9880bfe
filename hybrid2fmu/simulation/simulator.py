"""The reference simulator: exact, or with error control for a large model."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.crossing import DenseCourse, RunError
from hybrid2fmu.simulation.rules import rules_of, time_unit
from hybrid2fmu.simulation.run import Machine, Rule, Run
from hybrid2fmu.simulation.sparse_crossing import SparseCourse
from hybrid2fmu.simulation.sparse_stepping import is_large
from hybrid2fmu.simulation.stepping import Flow

log = logging.getLogger(__name__)

_REMEMBERED = 8
"""The values of the parameters that keep their exponentials."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One row for each scenario row, taken after that row's input and event.

    ``integration_error`` is the largest error estimate of one internal step, over the largest entry of the
    state. It is 0 unless the model is large, as steps are then exact.
    """

    time: Array
    outputs: Array
    modes: list[str]
    discrete_outputs: list[str]
    integration_error: float = 0.0
    transitions: Sequence[tuple[float, str]] = ()
    """The time and the event of each transition that was taken, whoever fired it."""
    warning: str = ""
    """What an FMU would tell its host, if the run reached a guard that has ``warn``."""


def simulate(model: HybridModel, scenario: Scenario) -> Trajectory:
    """Run a scenario from the model's initial mode and state. Steps are exact, unless the model is large.

    Args:
        model: The model.
        scenario: The inputs and the outside events.

    Returns:
        A ``Trajectory``, with a row for each row of the scenario.

    Raises:
        InputError: The scenario does not fit the model, or the model's own events chatter.

    Example:
        model = h.load("models/gosea.toml")
        run = h.Scenario([0, 1, 2], [1, 1, 1], ["", "e0", ""])
        print(h.simulate(model, run).outputs)
    """
    trajectory = simulate_within(model, scenario, math.inf)
    if trajectory.warning:
        log.warning("%s", trajectory.warning)
    return trajectory


def simulate_within(model: HybridModel, scenario: Scenario, most_transitions: float) -> Trajectory:
    """``simulate``, for a caller that would rather have an InputError than wait for more transitions than these."""
    scenario.require_fit(len(model.inputs), model.events, len(model.parameters))
    fired = scenario.events_under(model.switching)
    model = regular(model)
    inputs, times, names = scenario.inputs, scenario.time.tolist(), list(model.modes)
    if model.has_offsets:
        inputs = np.column_stack([inputs, np.ones(len(inputs))])
    machine, now, width = _machine(model, model.has_offsets), times[0], inputs.shape[1]
    settings = _clamped(model, scenario)
    machine_at = lru_cache(_REMEMBERED)(lambda values: _machine(model.at(values), model.has_offsets))
    estimate = 0.0
    run = Run(machine, names.index(model.initial_mode), np.concatenate([model.initial_state, inputs[0]]), now)
    run.most_in_step = int(min(run.most_in_step, most_transitions))
    events = {event: number for number, event in enumerate(model.events)}
    outputs, modes = np.empty((len(scenario), len(model.outputs))), []
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for row, (time, held, event) in enumerate(zip(times, inputs, fired, strict=True)):
                if time > now:
                    run.advance(now, time - now)
                    now = time
                if event:
                    run.take(events[event], time)
                run.vector[-width:] = held
                if settings:
                    estimate, run.machine = max(estimate, _estimate(run.machine)), machine_at(settings[row])
                if run.has_guards and times[row + 1 : row + 2] != [time]:
                    run.settle(time)
                    if len(run.taken) > most_transitions:
                        raise RunError(f"It takes more than {most_transitions:,} transitions by time {time:.9g}.")
                outputs[row] = run.outputs()
                modes.append(names[run.mode])
    except RunError as error:
        raise InputError(str(error)) from None
    shown = slice(None) if scenario.shown is None else list(scenario.shown)
    if scenario.shown is not None:
        modes = [modes[row] for row in scenario.shown]
    moore = model.moore_outputs
    return Trajectory(
        scenario.time[shown],
        outputs[shown],
        modes,
        [moore[name] for name in modes],
        max(estimate, _estimate(run.machine)),
        [(time, model.events[event]) for time, event in run.taken],
        run.memory.warning,
    )


def _clamped(model: HybridModel, scenario: Scenario) -> list[tuple[float, ...]]:
    """The parameters' values in each row, if the scenario gives any."""
    if scenario.parameters is None or not model.parameters:
        return []
    values = np.clip(scenario.parameters, *np.transpose([(one.min, one.max) for one in model.parameters]))
    for one in compress(model.parameters, (values != scenario.parameters).any(axis=0)):
        log.warning(
            "The parameter %s leaves its range from %g to %g. The nearest end is used.", one.name, one.min, one.max
        )
    return list(map(tuple, values.tolist()))


def _estimate(machine: Machine) -> float:
    return max((course.error for course in machine.courses if isinstance(course, SparseCourse)), default=0.0)


def _machine(model: HybridModel, has_offsets: bool) -> Machine:
    linear = {name: mode.homogeneous if has_offsets else mode for name, mode in model.modes.items()}
    rules = rules_of(model)

    def course(name: str, own: list[Rule]) -> DenseCourse | SparseCourse | None:
        if name not in model.routes:
            return None
        return SparseCourse(linear[name], own) if is_large(model) else DenseCourse(Flow(*linear[name].explicit))

    moves = [
        {model.events.index(step.event): (model.numbers[step.target] - 1, step.reset) for step in model.exits(name)}
        for name in linear
    ]
    readouts = [np.hstack([mode.C, mode.D]) for mode in linear.values()]
    return Machine(list(map(course, linear, rules)), readouts, moves, rules, model.sample_time, time_unit(model))
