"""Add peak bounds to a proved reduction, or say why there are none."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.certificate.check import prove_peaks
from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.allowances import TRANSITIONS_SHARE
from hybrid2fmu.proof.chain import conclude
from hybrid2fmu.proof.peak_chain import PeakStage
from hybrid2fmu.reduction.evidence.peaks.search import ellipsoids_for
from hybrid2fmu.reduction.evidence.proving import Accepted
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.transforms.goals import ranges_of
from hybrid2fmu.reduction.transforms.stage import Stage


def with_peaks(stage: Stage, accepted: Accepted) -> Accepted:
    """The proposal's own ellipsoids are proved, if it has any. Else they are searched for."""
    model, proposal = stage.original, accepted.proposal

    def without(cause: Finding) -> Accepted:
        return replace(accepted, proposal=replace(proposal, findings=[*proposal.findings, cause]))

    if not (ranges := ranges_of(model)):
        is_wanted = any(signal.min is not None or signal.max is not None for signal in model.inputs)
        lacking = [signal.name for signal in model.inputs if signal.range is None]
        return without(finding("peaks_need_ranges", inputs=lacking)) if is_wanted else accepted
    if model.sample_time:
        return without(finding("no_peaks_when_sampled"))
    certificate = proposal.certificate
    try:
        if not (certificate.peaks or stage.system.is_exactly(accepted.end)):
            before = PeakStage.after(model, ranges, stage.links)
            found = ellipsoids_for(stage.model, proposal, before, np.ones(len(model.outputs)))[0]
            certificate = replace(certificate, peaks=found)
        peaks = prove_peaks(model, ranges, stage.certificate(certificate), accepted.links, accepted.end)
    except NotFound as failure:
        return without(finding("no_peaks_found", reason=str(failure)))
    except CheckError as refusal:
        return without(finding("peaks_refused", reason=str(refusal)))
    cap = peaks.affordable_transitions(accepted.claim.most_transitions, TRANSITIONS_SHARE)
    bounds = dict(zip((signal.name for signal in model.outputs), peaks.bounds(cap).tolist(), strict=True))
    claim = conclude(accepted.links, accepted.end, cap)
    claim = replace(claim, dwell_time=max(claim.dwell_time, peaks.dwell_time))
    return replace(accepted, proposal=replace(proposal, certificate=certificate), claim=claim, peak_bounds=bounds)
