"""Write down what was proved, and what was decided for the user."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hybrid2fmu.certificate.check import described
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import DEAR_FROM, Response, peak
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.proof.truncation import a_priori_bound, singular_values
from hybrid2fmu.reduction.evidence import lower_bound
from hybrid2fmu.reduction.evidence.proving import Accepted, Prover
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.transforms.goals import ranges_of
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_ROUNDED_STAGE = 1e-9
"""By how much of its gain a stage's model, once rounded, may differ from the original."""


def recorded(prover: Prover, accepted: Accepted) -> Reduction:
    """Every figure that the record calls proven comes from the proof, not from the search."""
    stage, request, proposal, claim = prover.stage, prover.request, accepted.proposal, accepted.claim
    original, reduced, certificate = stage.original, accepted.reduced, stage.certificate(proposal.certificate)
    lower, jump_gain = _lower_bound(stage, accepted), proposal.certificate.jump_gain
    values = {stage.system.modes[number].name: own for number, own in singular_values(accepted.links).items()}
    values |= prover.unreachable.values
    record = ReductionRecord(
        orders={name: mode.size for name, mode in reduced.modes.items()},
        singular_values={name: values[name].tolist() if name in values else [] for name in original.modes},
        error_bound=claim.bound,
        certified=True,
        dwell_time=proposal.solution.dwell_time,
        initial_energy=claim.initial_energy,
        match_dc=request.match_dc,
        lower_bound=lower,
        direct_bound=claim.bound if request.direct_bound else None,
        solver=proposal.solution.solver,
        original_digest=original.digest,
        gramian_bound=None if certificate.before else a_priori_bound(accepted.links, accepted.end, jump_gain),
        jump_gain=jump_gain,
        most_transitions=claim.most_transitions,
        method=_method(prover),
        horizon=claim.horizon,
        offset_power=claim.offset_power,
        model_round_off=claim.model_round_off,
        output_bounds=dict(zip((signal.name for signal in original.outputs), claim.output_bounds, strict=True)),
        steps=described(accepted.links, claim),
        sample_time=original.sample_time,
        peak_bounds=accepted.peak_bounds,
        input_ranges=ranges_of(original) if accepted.peak_bounds else {},
    )
    reduced = reduced.with_record(record)
    assert reduced.reduction is not None
    if record.dwell_time < claim.dwell_time:
        raise CheckError(f"the proof needs a dwell time of {claim.dwell_time:.8g} s.")
    findings = [*stage.findings, *_findings(prover, accepted, lower)]
    return Reduction(reduced, reduced.reduction, certificate=certificate, projected=stage.projected, findings=findings)


def _method(prover: Prover) -> str:
    """The method is reported as "paper" whenever the result is plain balanced truncation."""
    request = prover.request
    if request.scales_signals:
        return "scaled"
    return request.method if request.selects_by_gain_bound or prover.stage.projected else "paper"


def _lower_bound(stage: Stage, accepted: Accepted) -> float | None:
    """The error of the worst mode held for ever, which a horizon does not allow. It is a last guard too."""
    if stage.shift:
        return None
    log.info("Finding the error of each mode alone.")
    claim, exact = accepted.claim, stage.exact
    if stage.projected and (exact.model.size > DEAR_FROM or not (exact.energy and exact.energy.is_plain)):
        return _lower_bound_by_projection(stage, accepted)
    is_as_given = all(step.kind == "coordinates" for step in exact.steps)
    if is_as_given:
        model, reduced = stage.original, accepted.reduced
    else:  # The original may have no frequency response, so the part that decays is compared, as it was rounded.
        model, reduced = map(stage.without_offsets, (exact.model, stage.lift(accepted.proposal.reduced, exact)))
    is_known = model is exact.model and exact.krylov is None
    responses = exact.responses if is_known else {name: Response(model.modes[name]) for name in model.reachable}
    where = None
    if stage.projected or stage.middle:  # Samples of the large model are dear, so the small one finds the place.
        name, top = lower_bound.worst_mode(stage.responses, accepted.proposal.reduced)
        direction = top.direction[: len(model.inputs)]
        where = name, replace(top, direction=direction / (np.linalg.norm(direction) or 1))
    lower = max(0.0, lower_bound.confirmed(responses, reduced, where) - exact.spent) if claim.bound else 0.0
    if lower > claim.bound and (is_as_given or lower > 2 * claim.bound + _ROUNDED_STAGE * _largest_value(accepted)):
        raise CheckError(f"a mode errs by {lower:.6g}, which contradicts the bound {claim.bound:.6g}.")
    return lower if lower <= claim.bound else None


def _lower_bound_by_projection(stage: Stage, accepted: Accepted) -> float | None:
    """The error from the projected model, less the projection's own. That takes no solve with the large model."""
    model, reduced = (
        stage.without_offsets(stage.lift(own, stage.exact)) for own in (stage.model, accepted.proposal.reduced)
    )
    lower = lower_bound.confirmed({name: Response(model.modes[name]) for name in model.reachable}, reduced)
    lower = max(0.0, lower - stage.spent)
    return lower if lower <= accepted.claim.bound else None


def _largest_value(accepted: Accepted) -> float:
    return max(float(values[0]) for link in accepted.links for values in link.singular_values.values())


def _findings(prover: Prover, accepted: Accepted, lower: float | None) -> Iterator[Finding]:
    stage, goal, found, bound = prover.stage, prover.goal, accepted.proposal.solution, accepted.claim.bound
    model = stage.original
    if model.reduction is not None:
        yield finding("reduced_again")
    if prover.request.dwell_time and not found.dwell_time:
        yield finding("no_dwell_time_needed")
    for name in prover.request.model.modes:
        if name not in prover.request.model.routes:
            yield finding("unreachable_mode", mode=name)
    for name, order in found.orders.items():
        if goal.orders is not None and order < goal.orders[name]:
            kept = stage.kept.get(name, 0)
            yield finding("order_lowered", mode=name, order=order + kept, asked=goal.orders[name] + kept)
    is_whole = all(accepted.reduced.modes[name].size == model.modes[name].size for name in model.reachable)
    if goal.limits is not None and is_whole:
        yield finding("limits_keep_all_states")
    if (rounding := sum(link.gain for link in accepted.links if link.kind == "rounding")) > 0.01 * bound:
        yield finding("rounding", bound=rounding)
    yield from accepted.proposal.findings
    is_in_own_units = all(step.kind != "weights" for step in stage.steps) and not model.has_offsets
    if is_in_own_units and lower is not None and bound > 1e-3 * _largest_value(accepted):
        gain = max(peak(Response(accepted.proposal.reduced.modes[name])).gain for name in model.reachable) + lower
        if bound > gain > 0:
            yield finding("useless_bound", gain=gain)
