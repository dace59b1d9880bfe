"""The fewest states whose peak bounds meet a limit on each named output."""

import logging
import math
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.peak_chain import PeakStage
from hybrid2fmu.reduction.candidates.order_search import Orders, close_in, ladder
from hybrid2fmu.reduction.evidence.peaks.bounding import with_peaks
from hybrid2fmu.reduction.evidence.peaks.search import ellipsoids_for
from hybrid2fmu.reduction.evidence.proposals import Proposal
from hybrid2fmu.reduction.evidence.proving import Accepted, Prover
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import Goal
from hybrid2fmu.reduction.transforms.goals import ranges_of

log = logging.getLogger(__name__)

_TRIALS = 9
_FIRST_RATIO = 6.0
"""A peak bound is expected to be this multiple of the L2 gain times the size of the inputs."""
_ROOM = 1.005
"""The proof's figure is a little above the search's, by round-off and by the cost of lossless resets."""


def within_limits(prover: Prover) -> Accepted:
    """Close in on the lowest orders that pass, and prove only those. Refusal if none do."""
    stage, goal, request, limits = prover.stage, prover.goal, prover.request, prover.goal.limits
    assert limits is not None
    before = PeakStage.after(stage.original, ranges_of(stage.original), stage.links)
    if (before.spent >= limits).any():
        raise _missed("limit_spent_on_projection", stage.original, limits, before.spent)
    named = np.isfinite(limits)
    importance = 1 / ((limits - before.spent) * before.scales)
    importance = np.maximum(importance / importance.max(), 1e-3 * ~named)
    first = prover.gramians.solve(Goal(None, goal.tolerance), request.refine)
    passed: list[Proposal] = []
    least, reason = np.full(len(limits), math.inf), "no order was tried"

    def estimate(orders: Orders) -> float:
        return prover.proposer(first.for_goal(Goal(orders))).worst_mode_error / goal.tolerance

    def share_of_limits(orders: Orders) -> float:
        nonlocal least, reason
        log.info("Trying %d states.", max(orders.values()))
        try:
            proposal = prover.proposer(prover.tuned_for(orders, first)).a_priori
            witnesses, bounds = ellipsoids_for(stage.model, proposal, before, importance)
        except NotFound as failure:
            reason = str(failure)
            return math.inf
        least = min(least, bounds, key=lambda own: float((own[named] / limits[named]).max()))
        if (worst := _ROOM * float((bounds / limits).max())) <= 1:
            passed.append(replace(proposal, certificate=replace(proposal.certificate, peaks=witnesses)))
        return worst

    whole = first.for_goal(Goal(None, 0.0))
    close_in(ladder(whole.balancings, whole.orders), 1.0, estimate, share_of_limits, _TRIALS, _FIRST_RATIO)
    for proposal in [*reversed(passed), prover.proposer(whole).a_priori]:
        proposals = prover.proposer(proposal.solution).tightest(False) if request.tries_gain_bound else [proposal]
        witnesses = proposal.certificate.peaks
        proposals = [replace(one, certificate=replace(one.certificate, peaks=witnesses)) for one in proposals]
        accepted = with_peaks(stage, prover.accepted(proposals))
        if accepted.peak_bounds is not None:
            least = np.array(list(accepted.peak_bounds.values()))
            if (least <= limits).all():
                return accepted
    if np.isinf(least).all():
        raise Refusal("none_found", finding("no_peak_bound", reason=reason))
    raise _missed("limit_not_met", stage.original, limits, least)


def _missed(kind: str, model: HybridModel, limits: Array, bounds: Array) -> Refusal:
    worst = int(np.argmax(bounds / limits))
    cause = finding(kind, output=model.outputs[worst].name, limit=limits[worst], bound=bounds[worst])
    return Refusal("tolerance_not_met", cause, best_bound=float(bounds[worst]))
