"""Project a large sparse model on a basis, where its modes all dissipate one energy."""

from dataclasses import replace

from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.large.energy import PROJECTED_FROM, SPARSE_FROM
from hybrid2fmu.reduction.large.search import LARGEST_BASIS, ProjectionSearch
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.prepare.prepared import Prepared

_LARGEST_LOW_RANK = 25_000
_SHARE = 0.45
"""The share of a tolerance that the projection may take."""
_LATER_RATIO = 10.0
"""About how far the peak bound of the later steps is above their L2 bound."""
_FINEST = 1e-7
"""The smallest error to aim for, as a share of the largest singular value."""


def _has_ranges(prepared: Prepared) -> bool:
    return all(signal.range for signal in prepared.original.inputs)


def sketched(prepared: Prepared, options: Options) -> Prepared:
    """With a small model to take the gains from, if the model will be projected."""
    if prepared.model.size <= PROJECTED_FROM or not (energy := _dissipative(prepared, Goal(), options)):
        return prepared
    return replace(prepared, sketch=ProjectionSearch(prepared.system, energy, lambda _: 0.0, False, True).sketch())


def _dissipative(prepared: Prepared, goal: Goal, options: Options) -> Dissipative | None:
    """The model's energy, if the model is for this step."""
    model = prepared.model
    least = min(SPARSE_FROM, PROJECTED_FROM) if _has_ranges(prepared) else PROJECTED_FROM
    if model.size <= least or options.solver == "clarabel" or not (energy := prepared.energy):
        return None
    # The basis begins with a few columns for each signal, and needs several for each state that is kept.
    needed = max([2 * (len(model.inputs) + len(model.outputs)), *(goal.orders or {}).values()])
    is_too_wide = 2 * needed > LARGEST_BASIS and model.size <= _LARGEST_LOW_RANK
    return None if energy.is_plain and (options.method == "paper" or is_too_wide) else energy


def projected(prepared: Prepared, goal: Goal, options: Options) -> tuple[Prepared, Goal]:
    """The small model and what is left of the goal; or both as they were, if the model is not for this step."""
    if (system := _dissipative(prepared, goal, options)) is None:
        return replace(prepared, sketch=None) if prepared.sketch else prepared, goal

    has_ranges = _has_ranges(prepared)

    def aim(search: ProjectionSearch) -> float:
        if goal.orders is not None:
            error = _error_at(search, max(goal.orders.values()), options.measures)
            return error / max(1.0, search.peak_ratio() / _LATER_RATIO) if has_ranges else error
        return _SHARE * goal.tolerance / (1.0 if goal.limits is None else search.peak_ratio())

    step, link, gramians, reason = ProjectionSearch(
        prepared.system, system, aim, has_ranges, not (options.measures or has_ranges), prepared.sketch
    ).run(goal.orders is None)
    smaller = prepared.then(step, link=replace(link, model_round_off=system.round_off))
    smaller = replace(smaller, names={}, physical=prepared.physical or prepared, gramians=gramians, sketch=None)
    # If the projection takes up the tolerance, there is no point in being far more exact after it.
    rest = max(goal.tolerance - link.gain, _SHARE * link.gain)
    if reason:
        smaller = smaller.noting(
            f"The projection on {step.V.shape[1]} vectors adds {link.gain:.3g} to the bound, more than was aimed "
            f"for: {reason}."
        )
    if goal.limits is not None:
        return smaller, goal
    if goal.orders is not None:
        return smaller, Goal({name: min(order, smaller.model.modes[name].size) for name, order in goal.orders.items()})
    return smaller, Goal(None, rest)


def _error_at(search: ProjectionSearch, order: int, measures: bool) -> float:
    """About the bound that the later steps will have at this order."""
    if search.basis.size <= 1.2 * order:
        return 0.0
    values = search.basis.singular_values()
    return float(max(2 * values[order] if measures else 2 * values[order:].sum(), _FINEST * values[0]))
