"""How far two reductions of one original may be apart: by the triangle inequality, the sum of their bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.judging.judge import breach_of
from hybrid2fmu.verification.judging.peaks import departure
from hybrid2fmu.verification.setup.bench import Bench


@dataclass(frozen=True)
class Allowance:
    """What a reduced model's bounds allow in the first ``steps`` of one scenario.

    ``l2`` limits the L2 norm of the error, and ``peaks`` each output's error at any instant, if they cover the run.
    """

    steps: int
    l2: float
    peaks: list[float] | None


def l2_bound(bench: Bench) -> float | None:
    """The proved bound or, without one, the user's or the tested error. An edited model has none."""
    record = bench.record
    if record is None or (record.error_bound is not None and not record.certified):
        return None
    return next((own for own in (record.error_bound, bench.bound, record.tested_error) if own is not None), None)


def allowance(bench: Bench, plan: Plan) -> Allowance | None:
    """None if the reduced model has no bound, or the plan breaks a condition of it."""
    head = plan.first(plan.count_within(bench.horizon or math.inf))
    if (bound := l2_bound(bench)) is None or not len(head.steps) or breach_of(bench, head):
        return None
    size = math.sqrt(head.input_energy.sum() + bench.free_energy(head.duration))
    recorded = bench.record.peak_bounds if bench.record else None
    peaks = [recorded[port.name] for port in bench.reduced.outputs] if recorded and not departure(bench, head) else None
    return Allowance(len(head.steps), bound * size, peaks)


def excess(bench: Bench, plan: Plan, differences: Array, old: Allowance, new: Allowance, noise: Array) -> str:
    """A sentence if the two reduced models' outputs, which differ so at the samples, are further apart than allowed."""
    count = min(old.steps, new.steps)
    apart = np.maximum(np.abs(differences[: count + 1]) - noise, 0)
    if old.peaks and new.peaks:
        allowed = np.add(old.peaks, new.peaks)
        if len(wrong := np.argwhere(~(apart <= allowed))):
            sample, column = wrong[0]
            return (
                f"At time {plan.times[sample]:g} the reduced FMU's {bench.reduced.outputs[column].name} differs from "
                f"the baseline by {apart[sample, column]:.4g}, and the peak bounds allow {rounded_up(allowed[column])}."
            )
    # The baseline has only samples. The lesser of each step's two ends keeps a spike from counting for a whole step.
    norm = math.sqrt(plan.steps[:count] @ np.square(np.minimum(apart[:-1], apart[1:])).sum(axis=1))
    if norm <= old.l2 + new.l2:
        return ""
    return (
        f"The reduced FMU differs from the baseline by {norm:.4g} in L2, and the bounds allow "
        f"{rounded_up(old.l2 + new.l2)}."
    )
