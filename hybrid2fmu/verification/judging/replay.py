"""Models that fire their own events: the bounds are for equal events, so the original's are replayed into both."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.simulation.agreement import MOST_TRANSITIONS
from hybrid2fmu.simulation.plan import Plan, plan_for
from hybrid2fmu.simulation.simulator import simulate_within
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Drift, Samples

Transitions = list[tuple[float, str]]


def own_transitions(bench: Bench, plan: Plan) -> tuple[Transitions, Transitions]:
    """Those of each FMU's model, left to itself. Raises InputError if one chatters."""
    scenario = plan.scenario(bench.original.events)
    first, second = (
        list(simulate_within(file.given, scenario, MOST_TRANSITIONS).transitions) if file.given else []
        for file in (bench.original, bench.reduced)
    )
    return first, second


def replayed(bench: Bench, plan: Plan, transitions: Transitions) -> Plan:
    """The plan's inputs, with these transitions as its outside events."""
    times = plan.times
    rows = sorted([*((float(time), "") for time in times), *transitions], key=lambda row: row[0])
    when, events = zip(*rows, strict=True)
    held = np.clip(np.searchsorted(times, when, "right") - 1, 0, len(plan.steps) - 1)
    scenario = Scenario(when, plan.inputs[held], events, parameters=plan.parameters_at(held))
    return replace(plan_for(scenario, bench.original.events, 1), name=plan.name)


def drift(bench: Bench, samples: tuple[Samples, Samples], transitions: tuple[Transitions, Transitions]) -> Drift:
    """How far the free runs part. Event times are compared for as long as the events are the same."""
    apart = np.abs(samples[0].outputs - samples[1].outputs).max(axis=0)
    shifts = []
    for (time, event), (other_time, other) in zip(*transitions, strict=False):
        if event != other:
            break
        shifts.append(abs(time - other_time))
    outputs = {port.name: own for port, own in zip(bench.original.outputs, apart.tolist(), strict=True)}
    return Drift(outputs, max(shifts, default=0.0), len(transitions[0]), len(transitions[1]), len(shifts))
