"""Project a large sparse model: find a good basis first, and then try to prove its error."""

from dataclasses import replace

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import peak
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.projection.energy import suits_the_projection
from hybrid2fmu.reduction.projection.krylov import KrylovBasis
from hybrid2fmu.reduction.projection.pencils import Pencils, convex_weights
from hybrid2fmu.reduction.projection.proving import ProofSearch
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.transforms.goals import ranges_of
from hybrid2fmu.reduction.transforms.stage import Stage

_TRUE_SHARE, _PROVED_SHARE = 0.2, 0.45
"""The shares of a tolerance that the projection's estimated error, and its proved bound, may take."""
_LATER_RATIO = 10.0
"""About how far the peak bound of the later steps is above their L2 bound."""
_FINEST = 1e-7
"""The smallest error to aim for, as a share of the largest singular value."""


def with_a_basis(stage: Stage, request: Request) -> Stage:
    """With the first vectors of a basis, if the model is to be projected. They are enough to tell its gains."""
    model = stage.model
    size = max(mode.size for mode in stage.system.modes.values())
    if size <= policy.PROJECTED_FROM or request.solver == "clarabel" or model.sample_time:
        return stage
    # A basis begins with two columns for each signal, and needs at least two for each state that is kept.
    needed = 2 * max([2 * (len(model.inputs) + len(model.outputs)), *(request.orders or {}).values()])
    if 2 * needed > size or stage.original.sample_time or not suits_the_projection(model):
        return stage
    if not (stage.energy or (request.evidence == "tests" and size > policy.DEFLATED_FROM)):
        return stage
    if (pencils := Pencils.of(stage.system, stage.energy, convex_weights(request.model))) is None:
        return stage
    return replace(stage, krylov=KrylovBasis.sketched(pencils, stage.system))


def projected(stage: Stage, goal: Goal, request: Request, tries_proof: bool = True) -> tuple[Stage, Goal]:
    """The small model and what is left of the goal. Both stay as they are if the stage has no basis.

    Best effort does without the proof if that would take up its tolerance, so a failed proof costs it nothing.
    """
    if (basis := stage.krylov) is None:
        return stage, goal
    error = basis.converge(stage.system, lambda: _true_aim(basis, goal, request))
    unproved = replace(stage, system=basis.small_system(stage.system), is_proved=False)
    unproved = _small(stage, unproved).noting(finding("projection_not_proved", vectors=basis.size, error=error))
    needs_proof = request.evidence == "proof"
    if stage.energy is None or not tries_proof:
        return unproved, _within(unproved, goal)
    gain = max(peak(response).gain for response in unproved.responses.values())
    try:
        smaller, is_near_aim = _proved(stage, goal, request, gain)
    except (NotFound, CheckError) as failure:
        if not needs_proof:
            return unproved, _within(unproved, goal)
        raise Refusal(
            "none_found", finding("projection_has_no_proof", reason=str(failure)), finding("use_best_effort")
        ) from None
    if not (needs_proof or is_near_aim):
        return unproved, _within(unproved, goal)
    if goal.limits is not None or goal.orders is not None:
        return smaller, _within(smaller, goal)
    # If the projection takes up the tolerance, there is no point in being far more exact after it.
    return smaller, Goal(None, max(goal.tolerance - smaller.spent, _PROVED_SHARE * smaller.spent))


def _proved(stage: Stage, goal: Goal, request: Request, gain: float) -> tuple[Stage, bool]:
    """After the proved step, and whether its bound came near to what was aimed for."""
    assert stage.krylov is not None and stage.energy is not None
    has_ranges, model = bool(ranges_of(stage.original)), stage.model

    def aim(search: ProofSearch) -> float:
        if goal.orders is None:
            return _PROVED_SHARE * goal.tolerance / (1.0 if goal.limits is None else search.peak_ratio())
        error = _error_at(search.singular_values(), max(goal.orders.values()), request)
        return error / max(1.0, search.peak_ratio() / _LATER_RATIO) if has_ranges else error

    is_rough = not (request.tries_gain_bound or has_ranges)
    search = ProofSearch(stage.system, stage.energy, stage.krylov, for_peaks=has_ranges, is_rough=is_rough)
    most = policy.largest_basis_for_a_proof(
        len(model.inputs) + len(model.outputs), max((goal.orders or {}).values(), default=0)
    )
    found = search.run(aim, most, is_strict=goal.orders is None, useless=gain, is_optional=request.evidence != "proof")
    smaller = stage.then(found.step, link=replace(found.link, model_round_off=stage.energy.round_off))
    smaller = _small(stage, replace(smaller, gramians=found.gramians))
    if found.obstacle:
        vectors = found.step.V.shape[1]
        note = finding("projection_missed_aim", vectors=vectors, bound=found.link.gain, obstacle=found.obstacle)
        smaller = smaller.noting(note)
    return smaller, not found.obstacle


def _small(large: Stage, small: Stage) -> Stage:
    small = replace(small, names={}, last_exact=large.exact, krylov=None)
    return replace(small, projected=small.lift(small.model))


def _within(stage: Stage, goal: Goal) -> Goal:
    if goal.orders is None:
        return goal
    return Goal({name: min(order, stage.model.modes[name].size) for name, order in goal.orders.items()})


def _true_aim(basis: KrylovBasis, goal: Goal, request: Request) -> float:
    if goal.orders is None:
        return _TRUE_SHARE * goal.tolerance
    return _error_at(basis.singular_values(), max(goal.orders.values()), request) / 2


def _error_at(values: Array, order: int, request: Request) -> float:
    """About the bound that the later steps will have at this order, from the Hankel singular values of a basis."""
    if len(values) <= 1.2 * order:
        return 0.0
    error = 2 * values[order] if request.tries_gain_bound else 2 * values[order:].sum()
    return float(max(error, _FINEST * values[0]))
