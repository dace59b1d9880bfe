"""Hold each output's largest error to its peak bound."""

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Samples


def departure(bench: Bench, plan: Plan) -> str:
    """Why the peak bounds do not cover this plan; empty if they do."""
    assert bench.ranges is not None
    slack = 1e-12 * np.abs(bench.ranges).max(axis=0)
    outside = np.argwhere((plan.inputs < bench.ranges[0] - slack) | (plan.inputs > bench.ranges[1] + slack))
    if not len(outside):
        return ""
    step, index = outside[0]
    low, high = bench.ranges[:, index]
    return (
        f"Not judged by the peak bounds: at {plan.times[step]:g} s, {bench.original.inputs[index].name} is "
        f"{plan.inputs[step, index]:g}, outside its range of {low:g} to {high:g}."
    )


def peak_errors(system: ErrorSystem | None, plan: Plan, samples: tuple[Samples, Samples], is_cheap: bool) -> Array:
    """The FMUs' largest difference at the samples or, where that is more, their models' inside the steps."""
    sampled = np.abs(samples[0].outputs - samples[1].outputs).max(axis=0)
    if system is None:
        return np.asarray(sampled)
    with np.errstate(all="ignore"):
        return np.asarray(np.fmax(sampled, system.peaks(plan, is_cheap)))


def peak_faults(bench: Bench, errors: Array, allowance: Array) -> list[str]:
    """A sentence for the output that passes its bound by most."""
    assert bench.peak_bounds is not None
    shares = errors / (bench.peak_bounds + allowance + 1e-300)
    if shares[worst := int(shares.argmax())] <= 1:
        return []
    port = bench.original.outputs[worst]
    error, bound = (
        f"{text} {port.unit}".strip() for text in (f"{errors[worst]:.4g}", rounded_up(bench.peak_bounds[worst]))
    )
    return [f"The output {port.name} is off by {error}, more than its peak bound of {bound}."]
