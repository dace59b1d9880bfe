"""How far a model is from a plant when each fires its own events, which may then come at slightly different times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.simulator import Trajectory, simulate_within

SHARE = 0.01
"""By default an output may be off by this share of its swing, and an event by this share of the time since the last."""
_SOLVER_NOISE = 1e-6
"""An output that hardly moves may still be off by this share of its size."""
MOST_TRANSITIONS = 20_000


def default_tolerances(lowest: Array, highest: Array) -> Array:
    """For outputs that have moved between these values."""
    return np.asarray(SHARE * (highest - lowest) + _SOLVER_NOISE * np.maximum(np.abs(lowest), np.abs(highest)))


def played(model: HybridModel, plan: Plan) -> Trajectory:
    """The model at the start and at the end of each step, as an FMU is read. InputError if it chatters.

    Its switches get the plan's values, if that has any. Else the plan's firings are its events.
    """
    count = len(plan.steps)
    # A step's end has a row of its own, since an FMU is read before the next inputs and events.
    rows: list[tuple[int, int, str]] = []
    for fired, steps in plan.stretches():
        events = [model.events[index] for index in fired] if plan.switches is None and model.events else []
        for step in steps:
            rows += [(step, step, event) for event in (events if events and step == steps.start else [""])]
            rows.append((step + 1, step, ""))
    at, held = (np.array([row[column] for row in rows]) for column in (0, 1))
    switches = {}
    if model.switches and plan.switches is not None:
        values = plan.switches_by_step([one.start or 0 for one in model.switches])[held]
        switches = {one.name: own for one, own in zip(model.switches, values.T, strict=True)}
    shown = [0, *np.flatnonzero(at > held).tolist()][: count + 1]
    events = [row[2] for row in rows]
    scenario = Scenario(plan.times[at], plan.inputs[held], events, plan.name, shown, plan.parameters_at(held), switches)
    return simulate_within(model, scenario, MOST_TRANSITIONS)


def mode_output_values(model: HybridModel, trajectory: Trajectory) -> Array:
    """A row for each of the trajectory's, with the model's Boolean and Integer outputs."""
    values = [[one.values[mode] for one in model.mode_outputs] for mode in trajectory.modes]
    return np.array(values, float).reshape(len(values), -1)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The model's ``outputs`` at the plant's samples, and their ``errors`` once its events may be shifted."""

    outputs: Array
    errors: Array


def compared(model: HybridModel, plan: Plan, plant: Array, play: Callable[[Plan], Array]) -> Comparison:
    """``plant`` has a row for the start and for the end of each step, and ``play`` gives the same of the model.

    Each of the plant's samples is compared with all that the model gives within the shift that is allowed then.
    The start is left out: there a host has not yet let either act on its first inputs.
    """
    times, own = plan.times, {step.event for step in model.transitions if step.fires_itself}
    fired = [time for time, event in played(model, plan).transitions if event in own] if model.has_own_events else []
    shifts = _allowed_shifts(plan, np.unique(fired))
    fine = plan.cut_at(np.concatenate([times - shifts, times + shifts, fired]))
    values, slack = play(fine), 1e-9 * plan.duration
    outputs = values[np.searchsorted(fine.times, times - slack)]
    lowest, highest = outputs.copy(), outputs.copy()
    for row in np.flatnonzero(shifts):
        first, end = np.searchsorted(fine.times, times[row] + np.array([-1, 1]) * (shifts[row] + slack))
        lowest[row], highest[row] = values[first:end].min(axis=0), values[first:end].max(axis=0)
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(np.maximum(np.maximum(lowest - plant, plant - highest), 0), nan=np.inf)
    errors[0] = 0
    return Comparison(outputs, errors)


def _allowed_shifts(plan: Plan, events: Array) -> Array:
    """At each sample: that of the last event, until the inputs change, or that of an event which is about to come.

    While the inputs are held, the shifts of one event after another add up.
    """
    times, shifts = plan.times, np.zeros(len(plan.steps) + 1)
    driven = plan.inputs if plan.parameters is None else np.hstack([plan.inputs, plan.parameters])
    steps = np.union1d(1 + np.flatnonzero(np.diff(driven, axis=0).any(axis=1)), plan.firings[:, 0]).astype(int)
    changes = np.concatenate([times[:1], times[steps], [np.inf]])
    for before, time, following in zip([times[0], *events], events, [*events[1:], np.inf], strict=False):
        later = int(np.searchsorted(changes, time, "right"))
        shift = SHARE * (time - min(before, changes[later - 1]))
        is_near = (times >= time - shift) & (times <= max(time + shift, min(following, changes[later])))
        shifts[is_near] = np.maximum(shifts[is_near], shift)
    return shifts
