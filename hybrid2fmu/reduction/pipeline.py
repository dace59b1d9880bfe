"""The one pass from a validated request to a reduction: transforms, then candidates, then evidence."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from hybrid2fmu.model.frequency import peak
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.allowances import TRANSITIONS_SHARE
from hybrid2fmu.proof.vertices import at_vertices
from hybrid2fmu.reduction import best_effort, policy
from hybrid2fmu.reduction.attempts import first_prover, proved_reduction
from hybrid2fmu.reduction.by_runs import reduction_by_runs
from hybrid2fmu.reduction.candidates.middle_order import at_middle_order
from hybrid2fmu.reduction.diagnosis.size import require_a_route
from hybrid2fmu.reduction.findings import Finding, Refusal, finding
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.transforms.exact import exactly_reduced
from hybrid2fmu.reduction.transforms.goals import aimed, for_orders
from hybrid2fmu.reduction.transforms.guards import with_guards
from hybrid2fmu.reduction.transforms.horizon import best_discounted
from hybrid2fmu.reduction.transforms.projection import projected, with_a_basis
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.vertices import with_parameters
from hybrid2fmu.reduction.untested import untested_reduction


def run(request: Request) -> Reduction:
    """The user's model is reduced as a plain switched one, without guards and with vertices for its parameters."""
    model = request.model
    try:
        found = _reduced(at_vertices(model) if model.parameters else model.without_guards(), request)
    except Refusal as refusal:
        if model.parameters and refusal.cause in ("unstable", "no_gramians", "none_found"):
            refusal.findings.insert(0, finding("corners_as_modes"))
        raise
    if model.parameters:
        found = with_parameters(replace(request, model=model.without_guards()), found)
    return with_guards(model, found) if model.fires_itself else found


def _reduced(model: HybridModel, request: Request) -> Reduction:
    if request.evidence == "none":
        return untested_reduction(model, request)
    if request.gramians is not None:  # They are for the user's own states, so no transform may change those.
        return proved_reduction(*aimed(Stage.of(model), request, None), request)
    _factors_in_use = require_a_route(model, request)
    stage = with_a_basis(exactly_reduced(Stage.of(model), only_if_needed=request.method == "paper"), request)
    if request.runs is not None:
        return reduction_by_runs(stage, request)
    if request.evidence == "tests":
        return best_effort.tested_reduction(stage, request)
    with _advising_best_effort(stage, request):
        small, goal = aimed(stage, request, request.horizon)
        tolerance = goal.tolerance if goal.orders is None and goal.limits is None else None
        small, goal = at_middle_order(*projected(small, goal, request), request)
        if request.horizon is not None:
            small = best_discounted(small, request.horizon, lambda shifted: _rank(shifted, goal, request))
        found = replace(proved_reduction(small, goal, request), tolerance=tolerance)
        if tolerance is not None:
            _require_tolerance(found, small, tolerance)
    if tolerance is None or any(found.orders[name] < stage.original.modes[name].size for name in stage.model.reachable):
        return found
    if small.last_exact and not small.shift:  # With nothing left out, weights would only round the user's numbers.
        unweighted = replace(stage, findings=small.findings)
        found = replace(proved_reduction(*for_orders(unweighted, found.orders), request), tolerance=tolerance)
    return replace(found, findings=[*found.findings, _what_tests_would_keep(stage, request, found, tolerance)])


def _rank(stage: Stage, goal: Goal, request: Request) -> tuple[int, float] | None:
    """How good the first attempt's untuned Gramians are, if it finds any."""
    with suppress(NotFound):
        if prover := first_prover(stage, goal, request):
            return prover.gramians.solve(goal, refine=False).rank
    return None


def _require_tolerance(found: Reduction, stage: Stage, tolerance: float) -> None:
    if (bound := found.error_bound or 0.0) <= tolerance * (1 + TRANSITIONS_SHARE):
        return
    order, step = found.model.size, max(found.record.steps, key=lambda step: step["bound"])["kind"]
    if bound < max(peak(response).gain for response in stage.responses.values()):
        cause = finding(
            "tolerance_not_met", tolerance=tolerance, order=order, step=step, statement=found.record.statement()
        )
        findings = [cause, finding("take_order", order=order)]
    else:
        findings = [finding("no_useful_bound", tolerance=tolerance, bound=bound, step=step)]
    raise Refusal("tolerance_not_met", *findings, finding("use_best_effort"), best_bound=bound)


@contextmanager
def _advising_best_effort(stage: Stage, request: Request) -> Iterator[None]:
    """Where a refusal advises best effort, and that is quick to try, it states what best effort gives."""
    try:
        yield
    except Refusal as refusal:
        if stage.obstacle is not None:
            refusal.findings.insert(0, stage.obstacle)
        if refusal.findings[-1].kind == "use_best_effort" and _is_quickly_tested(stage):
            refusal.findings.pop()
            tested = best_effort.advised(stage, request)
            if tested is not None and tested.model.size < stage.original.size:
                refusal.findings.append(
                    finding("best_effort_gives", order=tested.model.size, error=tested.tested_error)
                )
        raise


def _what_tests_would_keep(stage: Stage, request: Request, found: Reduction, tolerance: float) -> Finding:
    """For a proof that needs every state."""
    order, error = None, None
    if _is_quickly_tested(stage) and not request.horizon:
        tested = best_effort.advised(stage, replace(request, dwell_time=found.record.dwell_time))
        is_smaller = tested is not None and sum(tested.orders.values()) < sum(found.orders.values())
        order, error = (tested.model.size, tested.tested_error) if tested and is_smaller else (None, 0.0)
    return finding("tolerance_keeps_all_states", tolerance=tolerance, order=order, error=error)


def _is_quickly_tested(stage: Stage) -> bool:
    sizes = policy.inequality_sizes(stage.model, has_dwell_time=False)
    return stage.krylov is not None or policy.work(sizes) <= policy.ADVICE_WORK
