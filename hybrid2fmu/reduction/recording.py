"""Write down what was proved, and what was decided for the user."""

import logging
from collections.abc import Iterator, Sequence

from hybrid2fmu.certificate.check import described, gramian_bound
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import Response
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.reduction import lower_bound
from hybrid2fmu.reduction.gramians.dense import STOPPED_EARLY
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Proved, Search

log = logging.getLogger(__name__)


def recorded(search: Search, proved: Proved, notes: Sequence[str]) -> Reduction:
    """Every figure that the record calls proven comes from the proof, not from the search."""
    original, proposal, claim = search.prepared.original, proved.proposal, proved.claim
    reduced, certificate = proposal.reduced, proposal.certificate
    log.info("Measuring the error of each mode alone.")
    is_plain = search.prepared.model is original
    responses = search.responses if is_plain else {name: Response(original.modes[name]) for name in original.reachable}
    lower = lower_bound.confirmed(responses, reduced) if claim.bound else 0.0
    if lower > claim.bound:  # a last guard, which shares no reasoning with the proof
        raise CheckError(f"a mode errs by {lower:.6g}, which contradicts the bound {claim.bound:.6g}.")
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
        digest=reduced.digest,
        original_digest=original.digest,
        gramian_bound=None
        if certificate.before
        else gramian_bound(truncation, proved.links[-1].system, certificate.jump_gain),
        jump_gain=certificate.jump_gain,
        most_transitions=claim.most_transitions,
        method="auto" if search.options.is_free else "paper",
        steps=described(proved.links, claim),
    ).sealed()
    if record.dwell_time < claim.dwell_time:
        raise CheckError(f"the proof needs a dwell time of {claim.dwell_time:.8g} s.")
    return Reduction(reduced.replace(reduction=record), record, [*notes, *_notes(search, proved)], certificate)


def _notes(search: Search, proved: Proved) -> Iterator[str]:
    model, goal, found = search.prepared.original, search.goal, proved.proposal.solution
    if model.reduction is not None:
        yield "This model is a reduced one itself. The new bound is on the error from it, not from its original."
    if search.options.dwell_time and not found.dwell_time:
        yield "No dwell time is needed: the bound holds however fast the events come."
    if found.solver == STOPPED_EARLY and not proved.proposal.certificate.after:
        remedy = " A longer dwell time will tighten it." * bool(found.dwell_time)
        yield f"The iteration did not converge, so the bound is true but loose.{remedy}"
    for name in model.modes:
        if name not in model.routes:
            yield f"No event sequence reaches mode {name!r}, so it is no part of the bound."
    for name, order in found.orders.items():
        if goal.orders is not None and order < goal.orders[name]:
            asked = goal.orders[name]
            yield f"Mode {name!r} keeps {order} states, not {asked}: the other singular values are round-off."
    if goal.orders is None and all(found.orders[name] == model.modes[name].size for name in model.reachable):
        yield (
            f"The tolerance {goal.tolerance:.4g} allows no reduction: every state is kept. "
            "Run inspect to see the bound at each order."
        )
    rounding = sum(link.gain for link in proved.links if link.kind == "rounding")
    if rounding > 0.01 * proved.claim.bound:
        yield f"Rounding the reduced matrices makes up {rounding:.2g} of the bound."
    yield from proved.proposal.notes
