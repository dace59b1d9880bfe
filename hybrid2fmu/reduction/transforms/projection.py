"""Project a large sparse model: on a basis whose error is proved to be small, or else is estimated to be."""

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

_TRUE_SHARE, _PROVED_SHARE = 0.5, 0.45
"""The shares of a tolerance that the projection's estimated error, and its proved bound, may take.

The estimate is the error of the basis before its last growth, so the true error is usually a few times smaller.
"""
_LATER_RATIO = 10.0
"""About how far the peak bound of the later steps is above their L2 bound."""
_COARSEST = 1e-3
"""The largest error to aim for at a given order, as a share of the gain. On a very stiff model the approximate Gramians
are far too large, by a factor that depends on round-off, and so they must not excuse a coarse basis."""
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

    Best effort does without a proof that misses its aim. Otherwise such a proof is made on a basis whose true error is
    small, so a poor bound never comes with a poor model.
    """
    if stage.krylov is None:
        return stage, goal
    smaller = None
    if stage.energy is not None and tries_proof:
        try:
            smaller = _proved(stage, stage.krylov, goal, request)
        except (NotFound, CheckError) as failure:
            if request.evidence == "proof":
                cause = finding("projection_has_no_proof", reason=str(failure).rstrip("."))
                raise Refusal("none_found", cause, finding("use_best_effort")) from None
    smaller = smaller or _unproved(stage, stage.krylov, goal, request)
    if goal.orders is not None:
        return smaller, Goal({name: min(order, smaller.model.modes[name].size) for name, order in goal.orders.items()})
    if goal.limits is not None:
        return smaller, goal
    # If the projection takes up the tolerance, there is no point in being far more exact after it.
    return smaller, Goal(None, max(goal.tolerance - smaller.spent, _PROVED_SHARE * smaller.spent))


def _unproved(stage: Stage, basis: KrylovBasis, goal: Goal, request: Request) -> Stage:
    error = _converged(stage, basis, goal, request)
    smaller = _small(stage, replace(stage, system=basis.small_system(stage.system), is_proved=False))
    return smaller.noting(finding("projection_not_proved", vectors=basis.size, error=error))


def _converged(stage: Stage, basis: KrylovBasis, goal: Goal, request: Request) -> float:
    """Grow the basis until its true error is a small part of the result's, and return the estimate of that error."""
    if (orders := goal.orders) is None:
        return basis.converge(stage.system, lambda: _TRUE_SHARE * goal.tolerance)
    return basis.converge(stage.system, lambda: _error_at(basis.singular_values(), max(orders.values()), request) / 2)


def _proved(stage: Stage, basis: KrylovBasis, goal: Goal, request: Request) -> Stage:
    """After the proof's step. NotFound if there is none, or if best effort has no use for it."""
    assert stage.energy is not None
    has_ranges, model, order = (
        bool(ranges_of(stage.original)),
        stage.model,
        max((goal.orders or {}).values(), default=0),
    )

    def aim() -> float:
        if goal.orders is None:
            return _PROVED_SHARE * goal.tolerance / (1.0 if goal.limits is None else search.peak_ratio())
        error = min(_error_at(search.singular_values(), order, request), _COARSEST * gain)
        return error / max(1.0, search.peak_ratio() / _LATER_RATIO) if has_ranges else error

    gain = max(peak(response).gain for response in stage.responses.values())
    most = policy.largest_basis_for_a_proof(len(model.inputs) + len(model.outputs), order)
    is_rough = not (request.tries_gain_bound or has_ranges)
    search = ProofSearch(stage.system, stage.energy, basis, for_peaks=has_ranges, is_rough=is_rough)
    found = search.run(aim, most, useless=gain, is_strict=goal.orders is None, is_optional=request.evidence != "proof")
    if found.obstacle and goal.orders is not None:  # Under a tolerance the result is refused, whatever its model.
        _converged(stage, basis, goal, request)
        found = replace(search.proved_with(basis), obstacle=found.obstacle)
    smaller = stage.then(found.step, link=replace(found.link, model_round_off=stage.energy.round_off))
    smaller = _small(stage, replace(smaller, gramians=found.gramians))
    if not found.obstacle:
        return smaller
    vectors = found.step.V.shape[1]
    return smaller.noting(
        finding("projection_missed_aim", vectors=vectors, bound=found.link.gain, obstacle=found.obstacle)
    )


def _small(large: Stage, small: Stage) -> Stage:
    small = replace(small, names={}, last_exact=large.exact, krylov=None)
    return replace(small, projected=small.lift(small.model))


def _error_at(values: Array, order: int, request: Request) -> float:
    """About the bound that the later steps will have at this order, from the Hankel singular values of a basis."""
    if len(values) <= 1.2 * order:
        return 0.0
    error = 2 * values[order] if request.tries_gain_bound else 2 * values[order:].sum()
    return float(max(error, _FINEST * values[0]))
