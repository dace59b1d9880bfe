"""Hold a reduced model to the frequency response of a full original that is too large to be stepped in time."""

import logging
from collections.abc import Iterator

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.frequency import Response, is_clear, is_stable, lasting_poles, peak, time_scales
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import ScenarioResult, Status

log = logging.getLogger(__name__)

_POLES = 3
"""Each frequency costs a factorisation of the full model, so only the slowest poles get one."""
_ROUND_OFF = 1e-7
"""The share of a response that an ill-conditioned solve may be off by."""


def against_the_full_model(bench: Bench, full: HybridModel) -> Iterator[ScenarioResult]:
    """One result for each mode. The bench's original is a projection of ``full``, and shows where the error peaks."""
    assert bench.models is not None
    bound = None if bench.horizon else bench.bound  # A bound with a horizon says nothing of a steady response.
    for name in full.reachable:
        large, near, small = (Response(model.modes[name]) for model in (full, *bench.models))
        clearance = 0.0 if is_stable(small.poles) else 0.1 / time_scales(small.poles)[0]
        sizes = np.unique(np.abs(small.poles[small.poles.imag >= 0]))
        slowest = [size for size in sizes if is_clear(size, lasting_poles(small.poles), clearance)][:_POLES]
        gain, allowance = 0.0, 0.0
        for frequency in (frequencies := sorted({peak(near, small, clearance).frequency, *slowest})):
            log.info("Solving mode %s of the full original at %.4g Hz.", name, frequency / 2 / np.pi)
            gain = max(gain, float(np.linalg.norm(large(frequency) - small(frequency), 2)))
            allowance = max(allowance, _ROUND_OFF * float(np.linalg.norm(large(frequency), 2)))
        status: Status = "not judged" if bound is None else "passed" if gain <= bound + allowance else "failed"
        message = (
            f"The full original's response was compared at {', '.join(f'{f / 2 / np.pi:.5g}' for f in frequencies)} Hz."
        )
        if bound is not None and status == "failed":
            message += f" The gain {gain:.4g} exceeds the bound {rounded_up(bound)}."
        yield ScenarioResult(f"full original, {name}", status, message, gain, gain, 1.0)
