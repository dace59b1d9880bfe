"""The one loop that carries out a plan. Each attempt gives a reduction or a reason, and is logged."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.diagnosis.refusals import Diagnosis
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.dwell import DwellSolver
from hybrid2fmu.reduction.gramians.low_rank import LowRankSolver
from hybrid2fmu.reduction.gramians.solution import GramianSolver
from hybrid2fmu.reduction.inequalities.problem import BrokeDown, Infeasible, Stalled
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.peaks.bounding import with_peaks
from hybrid2fmu.reduction.peaks.limits import within_limits
from hybrid2fmu.reduction.plan import Attempt, Outcome
from hybrid2fmu.reduction.prepare.coordinates import separating
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.recording import recorded
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Proved, Search

log = logging.getLogger(__name__)

_LOOSE = 5
"""A measured bound this many times the worst mode's error makes a further attempt worth its time."""


def run(attempts: Sequence[Attempt], prepared: Prepared, goal: Goal, options: Options) -> Reduction:
    """The best reduction that the attempts give. Else a CertificationError that says why there is none."""
    diagnosis = Diagnosis(prepared, goal, options, attempts[0])
    diagnosis.require_stability()
    found: list[Reduction] = []
    failures: list[Stalled | CheckError] = []
    outcome: Outcome | None = None
    for attempt in attempts:
        if outcome is not None and outcome not in attempt.after:
            continue
        log.info("Attempt %d: %s.", number := len(found) + len(failures) + 1, attempt)
        try:
            stage = prepared
            if attempt.is_separated:
                stage = replace(prepared.then(separating(prepared.model)), names={}, gramians=None)
            search = Search(stage, goal, options, solver_for(attempt, stage, options, diagnosis))
            found.append(recorded(search, proved := proved_by(search)))
        except (Stalled, CheckError) as failure:
            outcome = Outcome.ROUND_OFF if isinstance(failure, BrokeDown | CheckError) else Outcome.STALLED
            log.info("Attempt %d %s: %s", number, outcome.value, str(failure).rstrip(".") + ".")
            failures.append(failure)
            if found or isinstance(failure, Infeasible):
                break
            continue
        record, outcome = found[-1].record, Outcome.LOOSE
        log.info("Attempt %d proved a bound of %.4g with %d states.", number, record.error_bound, proved.reduced.size)
        if not _is_loose(found[-1], proved, search):
            break
    if not found:
        raise diagnosis.refusal(failures)
    return min(found, key=lambda one: (0 if goal.orders else sum(one.orders.values()), one.error_bound or 0))


def solver_for(attempt: Attempt, prepared: Prepared, options: Options, diagnosis: Diagnosis) -> GramianSolver:
    """The solver of one attempt."""
    if isinstance(attempt.route, Dissipative):
        return LowRankSolver(prepared.model, attempt.route)
    solver = DenseSolver(prepared.model, attempt.route, attempt.margin, prepared.gramians)
    if not (options.dwell_time and prepared.model.live_transitions):
        return solver
    return DwellSolver(solver, options.dwell_time, diagnosis.slowest_rate, diagnosis.has_tame_resets)


def proved_by(search: Search) -> Proved:
    """The search's result, with its peak bounds."""
    log.info("Solving for the Gramians.")
    return within_limits(search) if search.goal.limits is not None else with_peaks(search.prepared, search.run())


def _is_loose(reduction: Reduction, proved: Proved, search: Search) -> bool:
    """Whether another attempt may do much better. The paper's method keeps to its first result."""
    record, solution, options = reduction.record, proved.proposal.solution, search.options
    if options.method == "paper" or solution.dwell_time or search.prepared.is_projected:
        return False
    if solution.is_inflated or not options.is_free:
        return solution.is_inflated
    is_whole = not solution.bound and solution.goal.orders is None
    return is_whole or (record.error_bound or 0) > _LOOSE * (record.lower_bound or float("inf"))
