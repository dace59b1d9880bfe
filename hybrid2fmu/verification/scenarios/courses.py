"""How the parameters move in a generated scenario: by jumps between the corners, and by ramps."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.setup.bench import Bench

_WORK = 3e8
"""Each change costs an exponential of the original, so a run has about this over the cube of its size."""
_FEWEST_CHANGES, _MOST_CHANGES = 4, 64
_STAIRS = 8
"""A ramp has this many stairs over a parameter's range, so that the runs share their exponentials."""


def with_a_course(plan: Plan, bench: Bench, random: np.random.Generator) -> Plan:
    """The plan with random values of the parameters, if the model has any."""
    if not (ports := bench.original.parameters):
        return plan
    most = int(np.clip(_WORK / bench.size**3, _FEWEST_CHANGES, _MOST_CHANGES))
    count = min(int(random.integers(most // 2, most + 1)), len(plan.steps))
    shares = random.integers(2, size=(count, len(ports))).astype(float)
    if random.random() < 0.5:
        stairs = np.arange(count)[:, None] * max(1, _STAIRS // count) + random.integers(2 * _STAIRS, size=len(ports))
        shares = np.abs(stairs % (2 * _STAIRS) - _STAIRS) / _STAIRS
    low, high = np.transpose([port.ends for port in ports])
    values = np.clip(low + shares * (high - low), low, high)
    return replace(plan, parameters=values[np.arange(len(plan.steps)) * count // len(plan.steps)])
