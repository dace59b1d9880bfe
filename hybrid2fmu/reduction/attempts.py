"""A proved reduction of a small model: try the solvers in turn, and then the remedies for round-off."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.candidates.dwell_time import DwellTimeSearch
from hybrid2fmu.reduction.candidates.given import GivenGramians
from hybrid2fmu.reduction.candidates.gramians import LMISearch
from hybrid2fmu.reduction.candidates.solution import GramianSearch
from hybrid2fmu.reduction.diagnosis.refusals import Diagnosis, status_of
from hybrid2fmu.reduction.diagnosis.size import require_dense, require_room_for_clarabel
from hybrid2fmu.reduction.evidence.peaks.bounding import with_peaks
from hybrid2fmu.reduction.evidence.peaks.limits import within_limits
from hybrid2fmu.reduction.evidence.proving import Accepted, Prover
from hybrid2fmu.reduction.evidence.recording import recorded
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.lmi.problem import LMISolver
from hybrid2fmu.reduction.lmi.solve import CLARABEL, INTERIOR, SWEEPS, solvers_for_gramians
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.transforms.coordinates import in_schur_coordinates
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_WIDE_MARGIN, _WIDEST_MARGIN = 1e-11, 1e-8
"""Slack, as a share of an inequality's terms, for a model in which round-off spoils the least that could do."""
_STIFF = 1e6
"""From this ratio of the fastest pole to the slowest, round-off may be why a result is missing or loose."""
_LOOSE = 5
"""An L2-gain bound this many times the worst mode's error makes a further attempt worth its time."""


@dataclass(frozen=True)
class _Attempt:
    """One try, made if the one before it ended with a status in ``after``. SOLVED there means a loose bound."""

    solver: LMISolver
    after: Collection[Status] = tuple(Status)
    margin: float = 0.0
    in_schur_coordinates: bool = False
    known: bool = False
    """Whether it starts from the Gramians that the projection has found."""


def proved_reduction(stage: Stage, goal: Goal, request: Request) -> Reduction:
    """The best reduction that the attempts give. Else a Refusal that says why there is none."""
    if request.gramians is not None:
        try:
            prover = Prover(stage, goal, request, GivenGramians(stage.original, request.gramians))
            return recorded(prover, _accepted(prover))
        except CheckError as refusal:
            raise Refusal("none_found", finding("given_gramians_refused", reason=str(refusal))) from None
    attempts, diagnosis = _attempts(stage, request), Diagnosis(stage, goal, request)
    diagnosis.require_stability()
    found: list[Reduction] = []
    failures: list[NotFound | CheckError] = []
    status: Status | None = None
    for attempt in attempts:
        if status is not None and status not in attempt.after:
            continue
        log.info("Attempt %d: %s.", number := len(found) + len(failures) + 1, _described(attempt))
        try:
            own = in_schur_coordinates(stage) if attempt.in_schur_coordinates else stage
            prover = Prover(own, goal, request, _search(attempt, own, diagnosis))
            found.append(recorded(prover, accepted := _accepted(prover)))
        except (NotFound, CheckError) as failure:
            status = status_of(failure)
            log.info("Attempt %d %s: %s.", number, status.value, str(failure).rstrip("."))
            failures.append(failure)
            if found or status is Status.INFEASIBLE:
                break
            continue
        status = Status.SOLVED
        log.info(
            "Attempt %d proved a bound of %.4g with %d states.", number, accepted.claim.bound, accepted.reduced.size
        )
        if not _is_loose(found[-1], accepted, prover):
            break
    if not found:
        raise diagnosis.refusal(failures)
    return min(found, key=lambda one: (0 if goal.orders else sum(one.orders.values()), one.error_bound or 0))


def first_prover(stage: Stage, goal: Goal, request: Request) -> Prover | None:
    """That of the first attempt, unless the model is seen at once to have no Gramians."""
    first, diagnosis = _attempts(stage, request)[0], Diagnosis(stage, goal, request)
    if not stage.is_stable or not (request.dwell_time or diagnosis.has_tame_resets):
        return None
    return Prover(stage, goal, request, _search(first, stage, diagnosis))


def _attempts(stage: Stage, request: Request) -> list[_Attempt]:
    """Refusal if the model is too large for all of them."""
    model = stage.model
    require_dense(model, request)
    has_dwell_time = bool(request.dwell_time and model.live_transitions)
    solvers = solvers_for_gramians(model, request.solver, has_dwell_time, request.method == "paper")
    if request.solver == CLARABEL.name and CLARABEL in solvers:
        require_room_for_clarabel(model)
    if stage.middle:  # The sweeps have just converged on this model, and unlike the others they tune quickly.
        solvers.sort(key=lambda solver: solver is not SWEEPS)
    # An eliminated algebraic part, or a first truncation, leaves doubt in A that the least margin may not cover.
    is_in_doubt = stage.middle or any(mode.is_singular for mode in stage.original.modes.values())
    least = _WIDE_MARGIN if is_in_doubt else 0.0
    failed, round_off = (Status.STALLED, Status.ROUND_OFF), (Status.ROUND_OFF,)
    attempts = [_Attempt(solver, failed if solver is SWEEPS else tuple(Status), least) for solver in solvers]
    if stage.gramians is not None and request.solver == "auto" and solvers[0] is SWEEPS:
        attempts[0] = replace(attempts[0], known=True)
    surest = _Attempt(INTERIOR, round_off) if INTERIOR in solvers else replace(attempts[0], after=round_off)
    if not least:
        attempts.append(replace(surest, margin=_WIDE_MARGIN))
    if model.size <= policy.LARGEST_SCHUR_COORDINATES:
        sizes = np.abs(np.concatenate([response.poles for response in stage.responses.values()]))
        after: tuple[Status, ...] = round_off
        if sizes.max() > _STIFF * sizes.min():
            after = (*failed, Status.SOLVED) if stage.last_exact is None else failed
        attempts.append(_Attempt(surest.solver, after, 0.0, True))
        attempts += [_Attempt(surest.solver, round_off, margin, True) for margin in (_WIDE_MARGIN, _WIDEST_MARGIN)]
    return [*attempts, replace(surest, margin=_WIDEST_MARGIN)]


def _described(attempt: _Attempt) -> str:
    words = ["the projection's Gramians" if attempt.known else f"the {attempt.solver.name} solver"]
    if attempt.margin:
        words.append(f"with a margin of {attempt.margin:g}")
    if attempt.in_schur_coordinates:
        words.append("in Schur coordinates")
    return ", ".join(words)


def _search(attempt: _Attempt, stage: Stage, diagnosis: Diagnosis) -> GramianSearch:
    search = LMISearch(stage.model, attempt.solver, attempt.margin, stage.gramians if attempt.known else None)
    if not diagnosis.dwell_time:
        return search
    return DwellTimeSearch(search, diagnosis.dwell_time, diagnosis.slowest_rate, diagnosis.has_tame_resets)


def _accepted(prover: Prover) -> Accepted:
    log.info("Solving for the Gramians.")
    return within_limits(prover) if prover.goal.limits is not None else with_peaks(prover.stage, prover.run())


def _is_loose(reduction: Reduction, accepted: Accepted, prover: Prover) -> bool:
    """Whether another attempt may do much better. The paper's method keeps to its first result."""
    record, solution, request = reduction.record, accepted.proposal.solution, prover.request
    if request.method == "paper" or solution.dwell_time or prover.stage.projected:
        return False
    if solution.is_inflated or not request.selects_by_gain_bound:
        return solution.is_inflated
    is_whole = not solution.bound and solution.goal.orders is None
    return is_whole or (record.error_bound or 0) > _LOOSE * (record.lower_bound or float("inf"))
