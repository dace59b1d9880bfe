"""Project a large sparse model on a basis, where its modes all dissipate one energy."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.proof.factored import Dissipative
from hybrid2fmu.reduction.algebra import Lyapunov, is_symmetric
from hybrid2fmu.reduction.balancing import balancing_bases
from hybrid2fmu.reduction.gramian_search import SPARSE_FROM
from hybrid2fmu.reduction.gramians.low_rank import LowRankSolver
from hybrid2fmu.reduction.large.basis import Basis
from hybrid2fmu.reduction.large.search import ProjectionSearch
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.prepare.prepared import Prepared

PROJECTED_FROM = 2000
_LARGEST_LOW_RANK = 25_000
_SHARE = 0.45
"""The share of a tolerance that the projection may take."""
_FINEST = 1e-6
"""The smallest error to aim for, as a share of the largest singular value."""


def _dissipative(prepared: Prepared, options: Options) -> Dissipative | None:
    """The model's energy, if the model is for this step."""
    model = prepared.model
    # Only the projection gives peak bounds where the low-rank solver would be used.
    has_ranges = all(signal.range for signal in prepared.original.inputs)
    if (
        model.size <= (min(SPARSE_FROM, PROJECTED_FROM) if has_ranges else PROJECTED_FROM)
        or options.method == "paper"
        or options.solver == "clarabel"
    ):
        return None
    if (found := LowRankSolver.find(model)) is None:
        return None
    # Pure diffusion suits the low-rank Gramians, which are then the quicker and the tighter, up to this size.
    is_diffusion = all(is_symmetric(flow.K) for flow in found.system.sides[0])
    if model.size <= _LARGEST_LOW_RANK and is_diffusion and not has_ranges:
        return None
    return found.system


def projected(prepared: Prepared, goal: Goal, options: Options) -> tuple[Prepared, Goal]:
    """The small model and what is left of the goal; or both as they were, if the model is not for this step."""
    if (system := _dissipative(prepared, options)) is None:
        return prepared, goal

    has_ranges = all(signal.range for signal in prepared.original.inputs)

    def aim(basis: Basis, peak_ratio: float) -> float:
        if goal.limits is not None:
            return _SHARE * goal.tolerance / peak_ratio
        return _SHARE * goal.tolerance if goal.orders is None else _error_at(basis, max(goal.orders.values()))

    step, link, gramians, reason = ProjectionSearch(prepared.system, system, aim, has_ranges).run()
    smaller = prepared.then(step, link=link)
    smaller = replace(smaller, names={}, physical=prepared.physical or prepared, gramians=gramians)
    # If the projection takes up the tolerance, there is no point in being far more exact after it.
    rest = max(goal.tolerance - link.gain, _SHARE * link.gain)
    if reason:
        missed = " The tolerance may not be met." * (
            goal.orders is None and goal.limits is None and link.gain + rest > goal.tolerance
        )
        smaller = smaller.noting(
            f"The projection on {step.V.shape[1]} vectors adds {link.gain:.3g} to the bound, more than was aimed "
            f"for: {reason}.{missed}"
        )
    if goal.limits is not None:
        return smaller, goal
    if goal.orders is not None:
        return smaller, Goal({name: min(order, smaller.model.modes[name].size) for name, order in goal.orders.items()})
    return smaller, Goal(None, rest)


def _error_at(basis: Basis, order: int) -> float:
    """About the least error that any model of this order has: the next of the modes' pooled singular values."""
    if basis.size <= order:
        return 0.0
    P, Q = (np.mean([Lyapunov(A).solve(B) for A, B in basis.small(side)], axis=0) for side in (0, 1))
    values = balancing_bases(P, Q)[0]
    return float(max(2 * values[order], _FINEST * values[0]))
