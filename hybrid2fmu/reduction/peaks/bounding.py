"""Add peak bounds to a proved reduction, or say why there are none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybrid2fmu.certificate.check import TRANSITIONS_SHARE, prove_peaks
from hybrid2fmu.certificate.peaks import Stage
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.chain import conclude
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.peaks.search import ellipsoids_for
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.search import Proved


def ranges_of(model: HybridModel) -> dict[str, list[float]]:
    """The range of every input. Empty unless each has one."""
    ranges = {signal.name: list(signal.range) for signal in model.inputs if signal.range}
    return ranges if len(ranges) == len(model.inputs) else {}


def unranged(model: HybridModel) -> str:
    """The inputs that lack a range, in words."""
    names = [repr(signal.name) for signal in model.inputs if signal.range is None]
    listed = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
    return f"{listed} {'has' if len(names) == 1 else 'have'} none. Give min and max."


def with_peaks(prepared: Prepared, proved: Proved) -> Proved:
    """The proposal's own ellipsoids are proved, if it has any. Else they are searched for."""
    model, proposal = prepared.original, proved.proposal

    def without(reason: str) -> Proved:
        return replace(
            proved, proposal=replace(proposal, notes=[*proposal.notes, f"No peak bound is proved: {reason}"])
        )

    if not (ranges := ranges_of(model)):
        is_wanted = any(signal.min is not None or signal.max is not None for signal in model.inputs)
        return without(f"every input needs a range, and {unranged(model)}") if is_wanted else proved
    if model.sample_time:
        return without("a sampled model has only the L2 bound.")
    certificate, before = proposal.certificate, proved.links[: len(prepared.steps)]
    try:
        if not (certificate.peaks or prepared.system.is_exactly(proved.goal)):
            stage = Stage.after(model, ranges, before)
            found = ellipsoids_for(prepared.model, proposal, stage, np.ones(len(model.outputs)))[0]
            certificate = replace(certificate, peaks=found)
        peaks = prove_peaks(model, ranges, certificate, proved.links, proved.goal)
    except Stalled as failure:
        return without(f"{failure}.")
    except CheckError as refusal:
        return without(f"round-off is in the way, as {refusal}")
    cap = peaks.affordable_transitions(proved.claim.most_transitions, TRANSITIONS_SHARE)
    bounds = dict(zip((signal.name for signal in model.outputs), peaks.bounds(cap).tolist(), strict=True))
    claim = conclude(proved.links, proved.goal, cap)
    claim = replace(claim, dwell_time=max(claim.dwell_time, peaks.dwell_time))
    return replace(proved, proposal=replace(proposal, certificate=certificate), claim=claim, peak_bounds=bounds)
