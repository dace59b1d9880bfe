"""Write down what was proved, and what was decided for the user."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from hybrid2fmu.certificate.check import described, gramian_bound
from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import DEAR_FROM, Response, peak
from hybrid2fmu.model.matrices import dense
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.sparse_factors import diagonal_lu
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import lower_bound
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.peaks.bounding import ranges_of
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Proved, Search

log = logging.getLogger(__name__)

_DENSE_GRAMIANS_UP_TO = 2000
_ROUNDED_STAGE = 1e-9
"""By how much of its gain a prepared model, once rounded, may differ from the original."""


def recorded(search: Search, proved: Proved) -> Reduction:
    """Every figure that the record calls proven comes from the proof, not from the search."""
    original, proposal, claim = search.prepared.original, proved.proposal, proved.claim
    reduced, certificate = proved.reduced, _with_dense_gramians(search.prepared.model, proposal.certificate)
    lower = _lower_bound(search.prepared, proved)
    truncation = next(link for link in proved.links if link.singular_values)
    values = {name: own.balancings[name].values for name, own in search.unreachable.items()}
    values |= {truncation.system.modes[number].name: own for number, own in truncation.singular_values.items()}
    record = ReductionRecord(
        orders={name: mode.size for name, mode in reduced.modes.items()},
        singular_values={name: values[name].tolist() if name in values else [] for name in original.modes},
        error_bound=claim.bound,
        certified=True,
        dwell_time=proposal.solution.dwell_time,
        initial_energy=claim.initial_energy,
        match_dc=search.options.match_dc,
        lower_bound=lower,
        direct_bound=claim.bound if search.options.direct_bound else None,
        solver=proposal.solution.solver,
        original_digest=original.digest,
        gramian_bound=None
        if certificate.before
        else gramian_bound(truncation, proved.links[-1].system, certificate.jump_gain),
        jump_gain=certificate.jump_gain,
        most_transitions=claim.most_transitions,
        method=_method(search),
        horizon=claim.horizon,
        offset_power=claim.offset_power,
        model_round_off=claim.model_round_off,
        output_bounds=dict(zip((signal.name for signal in original.outputs), claim.output_bounds, strict=True)),
        steps=described(proved.links, claim),
        sample_time=original.sample_time,
        peak_bounds=proved.peak_bounds,
        input_ranges=ranges_of(original) if proved.peak_bounds else {},
    )
    reduced = reduced.with_record(record)
    assert reduced.reduction is not None
    if record.dwell_time < claim.dwell_time:
        raise CheckError(f"the proof needs a dwell time of {claim.dwell_time:.8g} s.")
    return Reduction(reduced, reduced.reduction, [*search.prepared.notes, *_notes(search, proved, lower)], certificate)


def _method(search: Search) -> str:
    """The paper's is named wherever it gives the same model."""
    options = search.options
    return options.method if options.is_free or options.method == "scaled" or search.prepared.is_projected else "paper"


def _with_dense_gramians(model: HybridModel, certificate: Certificate) -> Certificate:
    """Programs read P and Q, so factors are also written out where that fits. The proof rests on the factors."""
    factors, E = certificate.factored, model.modes[model.initial_mode].E
    if factors is None or model.size > _DENSE_GRAMIANS_UP_TO:
        return certificate
    H = sparse.diags_array(factors.weights) @ (sparse.eye_array(model.size) if E is None else sparse.csr_array(E))
    seen, numbers = H @ factors.Y, [model.numbers[name] for name in model.reachable]
    P = symmetric(factors.Z @ factors.Z.T + factors.epsilon * diagonal_lu(H).solve(np.eye(model.size)))
    Q = symmetric(seen @ seen.T + factors.delta * dense(H))
    return replace(certificate, P=dict.fromkeys(numbers, P), Q=dict.fromkeys(numbers, Q))


def _lower_bound(prepared: Prepared, proved: Proved) -> float | None:
    """The error of the worst mode held for ever, which a horizon does not allow. It is a last guard too."""
    if prepared.shift:
        return None
    log.info("Measuring the error of each mode alone.")
    claim, stage = proved.claim, prepared.physical or prepared
    if stage.sketch and prepared.is_projected and (stage.model.size > DEAR_FROM or not stage.sketch.system.is_plain):
        return _lower_bound_by_projection(prepared, proved, stage)
    stage = replace(stage, sketch=None) if stage.sketch else stage
    is_plain = all(step.kind == "coordinates" for step in stage.steps)
    if is_plain:
        model, reduced = prepared.original, proved.reduced
    else:  # The original may have no frequency response, so the part that decays is compared, as it was rounded.
        model, reduced = stage.model, prepared.restored(proved.proposal.reduced, stage)
        if prepared.original.has_offsets:
            model, reduced = _without_last_input(model), _without_last_input(reduced)
    responses = (
        stage.responses if model is stage.model else {name: Response(model.modes[name]) for name in model.reachable}
    )
    where = None
    if prepared.is_projected:  # each sample of the large model costs a factorisation, so the small one finds the place
        name, top = lower_bound.worst_mode(prepared.responses, proved.proposal.reduced)
        direction = top.direction[: len(model.inputs)]
        where = name, replace(top, direction=direction / (np.linalg.norm(direction) or 1))
    lower = lower_bound.confirmed(responses, reduced, where) if claim.bound else 0.0
    lower = max(0.0, lower - sum(link.gain for link in proved.links[: len(stage.steps)]))
    if lower > claim.bound and (is_plain or lower > 2 * claim.bound + _ROUNDED_STAGE * _largest_value(proved)):
        raise CheckError(f"a mode errs by {lower:.6g}, which contradicts the bound {claim.bound:.6g}.")
    return lower if lower <= claim.bound else None


def _lower_bound_by_projection(prepared: Prepared, proved: Proved, stage: Prepared) -> float | None:
    """The error from the projected model, less the projection's own. That takes no solve with the large model."""
    pair = [prepared.restored(model, stage) for model in (prepared.model, proved.proposal.reduced)]
    model, reduced = map(_without_last_input, pair) if prepared.original.has_offsets else pair
    lower = lower_bound.confirmed({name: Response(model.modes[name]) for name in model.reachable}, reduced)
    lower = max(0.0, lower - sum(link.gain for link in prepared.links))
    return lower if lower <= proved.claim.bound else None


def _largest_value(proved: Proved) -> float:
    return max(float(values[0]) for link in proved.links for values in link.singular_values.values())


def _without_last_input(model: HybridModel) -> HybridModel:
    modes = {name: mode.replace(B=mode.B[:, :-1], D=mode.D[:, :-1]) for name, mode in model.modes.items()}
    return model.replace(modes=modes, inputs=None)


def _notes(search: Search, proved: Proved, lower: float | None) -> Iterator[str]:
    model, goal, found = search.prepared.original, search.goal, proved.proposal.solution
    if model.reduction is not None:
        yield "This model is a reduced one itself. The new bound is on the error from it, not from its original."
    if search.options.dwell_time and not found.dwell_time:
        yield "No dwell time is needed: the bound holds however fast the events come."
    for name in model.modes:
        if name not in model.routes:
            yield f"No event sequence reaches mode {name!r}, so it is no part of the bound."
    for name, order in found.orders.items():
        if goal.orders is not None and order < goal.orders[name]:
            order, asked = (count + search.prepared.kept.get(name, 0) for count in (order, goal.orders[name]))
            yield f"Mode {name!r} keeps {order} states, not {asked}: the other singular values are round-off."
    is_whole = all(proved.reduced.modes[name].size == model.modes[name].size for name in model.reachable)
    if goal.limits is not None and is_whole:
        yield "The tolerance allows no reduction: every state is kept. Run inspect to see the bound at each order."
    rounding = sum(link.gain for link in proved.links if link.kind == "rounding")
    if rounding > 0.01 * proved.claim.bound:
        yield f"Rounding the reduced matrices makes up {rounding:.2g} of the bound."
    yield from proved.proposal.notes
    is_in_own_units = (
        all(step.kind != "weights" for step in search.prepared.steps) and not search.prepared.original.has_offsets
    )
    if is_in_own_units and lower is not None and proved.claim.bound > 1e-3 * _largest_value(proved):
        gain = max(peak(Response(proved.proposal.reduced.modes[name])).gain for name in model.reachable) + lower
        if proved.claim.bound > gain > 0:
            yield (
                f"The bound is useless: it is above the gain of every mode, at most about {gain:.3g}, so it allows an "
                "error larger than the output. Keep more states, give a tolerance, or try --refine."
            )
