"""How far the linear model is from the plant that it was taken from, in one scenario."""

import numpy as np

from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.simulator import simulate
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Samples


def linearising_errors(bench: Bench, plan: Plan, plant: Samples) -> dict[str, float]:
    """Each output's largest difference at the ends of the steps, between the plant's FMU and the exact linear model."""
    model, file = bench.linear, bench.original
    assert model is not None
    given = dict(zip((port.name for port in file.inputs), plan.inputs.T, strict=True))
    columns = [given.get(signal.name, np.full(len(plan.steps), signal.start_value)) for signal in model.inputs]
    held, times = np.column_stack(columns), plan.times
    rows, ends = [], []
    for fired, steps in plan.stretches():
        for step in steps:
            events = [file.events[index] for index in fired] if step == steps.start and model.events else []
            # A step's end has a row of its own, since an FMU is read before the next inputs and events.
            rows += [(times[step], step, event) for event in events or [""]] + [(times[step + 1], step, "")]
            ends.append(len(rows) - 1)
    run = Scenario([row[0] for row in rows], held[[row[1] for row in rows]], [row[2] for row in rows], shown=ends)
    exact = dict(zip((signal.name for signal in model.outputs), simulate(model, run).outputs.T, strict=True))
    pairs = zip(file.outputs, plant.outputs[1:].T, strict=True)
    return {port.name: float(np.abs(own - exact[port.name]).max()) for port, own in pairs}
