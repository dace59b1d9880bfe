"""How far the unreduced model is from the plant that it was taken from, in one scenario."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.simulation.agreement import played
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Samples


def linearising_errors(bench: Bench, plan: Plan, plant: Samples) -> dict[str, float] | None:
    """Each output's largest difference at the ends of the steps. None if the model chatters."""
    model, file = bench.linear, bench.original
    assert model is not None
    given = dict(zip((port.name for port in file.inputs), plan.inputs.T, strict=True))
    columns = [given.get(signal.name, np.full(len(plan.steps), signal.start_value)) for signal in model.inputs]
    try:
        outputs = played(model, replace(plan, inputs=np.column_stack(columns))).outputs
    except InputError:
        return None
    exact = dict(zip((signal.name for signal in model.outputs), outputs[1:].T, strict=True))
    pairs = zip(file.outputs, plant.outputs[1:].T, strict=True)
    return {port.name: float(np.abs(own - exact[port.name]).max()) for port, own in pairs}
