"""Move a generated scenario into the inputs' ranges."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan


def within(plan: Plan, ranges: Array | None) -> Plan:
    """The inputs, all scaled by the largest factor that fits. One is shifted only if zero is not inside its range.

    A common factor keeps the gain that the scenario was made for, and the least shift dilutes it least.
    """
    if ranges is None:
        return plan
    (low, high), least, most = ranges, plan.inputs.min(axis=0), plan.inputs.max(axis=0)
    has_zero = (low < 0) & (high > 0)
    least, most = np.minimum(least, 0), np.maximum(most, 0)
    with np.errstate(all="ignore"):
        room = np.where(has_zero, np.fmin(np.abs(high / most), np.abs(low / least)), (high - low) / (most - least))
        scale = float(min(room[np.isfinite(room) & (room > 0)], default=1.0))
        shift = np.where(has_zero, 0.0, np.where(low >= 0, low - scale * least, high - scale * most))
    return replace(plan, inputs=np.clip(scale * plan.inputs + shift, low, high))
