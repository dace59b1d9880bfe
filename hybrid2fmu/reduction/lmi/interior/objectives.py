"""From a Lyapunov function to the smallest Gramian, ellipsoid or gain. Any iterate is feasible, and may be kept."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import largest_eigenvalue, lyapunov_operator
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.interior.blocks import Inequality, Multiple, Term, Unknowns
from hybrid2fmu.reduction.lmi.interior.path import Path, Stride
from hybrid2fmu.reduction.lmi.interior.statement import (
    flow_inequalities,
    jump_inequalities,
    lower_bound_inequalities,
    preconditioning_flows,
    rates,
)
from hybrid2fmu.reduction.policy import MOST_FACTORISED

_MOST_STEPS = 60
_ROOM = 4.0
"""A start is this many times as large as it must be, so that it lies well inside."""
_LAST_ROOM = 1.0005
"""A result is scaled until its tightest direction has only this much room, which lowers every singular value."""
_PULL = 6.0
"""The weight of the volume beside the barrier's. Each direction shrinks until about 1/_PULL of it is slack."""
_SETTLED = 0.15
"""The volume is least once a step would change no direction by more than this share."""
_LONG_STEP = 0.5
_BARRIER_FALL = 0.25
"""After a long step the barrier's weight falls to this share, and after a short one by less."""
_TETHER = 0.01
"""A weak pull towards zero, as a share of the barrier's weight, for the directions that no objective sees."""


def least_volume(side: Inequalities, interior: Gramians, floor: float) -> Gramians:
    """Gramians with a small log det (P + F), where F is ``floor`` of their size.

    That counts every direction alike, however small it is already. So the singular values fall as fast as the
    modes allow, and the Gramians need no tuning for an order.
    """
    size = max(largest_eigenvalue(flow.lyapunov.solve(flow.B), interior[flow.node]) for flow in side.flows)
    lower_bounds = [np.linalg.cholesky(floor * (size or 1) * X) for X in interior]
    path = _gramian_path(side, _enlarged(side, interior), 1.0, MOST_FACTORISED)
    pull = _PULL * len(path.blocks) / len(interior)
    # The objective is concave, so its slope is taken anew at each step, and the barrier's weight stays as it is.
    for stride in _strides(lambda: path.step([pull * own for own in _volume(path, lower_bounds)], 1.0, pull / 4)):
        if path.is_feasible and stride.primal > _LONG_STEP and stride.change < _SETTLED:
            break
    # In the path's own states the slack is far above round-off, as it may not be in the problem's.
    scale = _needed(side.transformed(path.inverses, path.roots), side.identity()) if path.is_feasible else 1.0
    return [_LAST_ROOM * scale * X for X in path.X]


def least_trace(
    side: Inequalities, interior: Gramians, weights: Gramians, accuracy: float, most_factorised: int = MOST_FACTORISED
) -> Gramians:
    """Gramians whose Σ tr(W P) is within about ``accuracy`` of the least."""
    start = _enlarged(side, interior)
    count = sum(len(X) for X in start)
    path = _gramian_path(side, start, sum(map(np.vdot, weights, start)) / count, most_factorised)
    return _minimised(path, weights, accuracy, 0.0)


def least_gain(
    side: Inequalities, interior: Gramians, feedthroughs: Sequence[Array], start: tuple[int, Array], accuracy: float
) -> Gramians:
    """The S of the objective ``LeastGain``, whose γ is at least about 1. The Newton matrix is always factorised.

    An error system has each pole twice, which no diagonal preconditioner that was tried can resolve.
    """
    S, gain, (node, state) = _enlarged(side, interior), len(interior), start
    square = float(state @ S[node] @ state)
    for flow, D in zip(side.flows, feedthroughs, strict=True):
        coupling = S[flow.node] @ flow.C.T + flow.B @ D
        needed = D.T @ D + coupling.T @ np.linalg.solve(-flow.residual(S[flow.node]), coupling)
        square = max(square, largest_eigenvalue(needed))
    square, inequalities = _ROOM * (square or 1), jump_inequalities(side, S)
    for flow, D in zip(side.flows, feedthroughs, strict=True):
        size, inputs = len(flow.A), len(flow.C)
        states, corner = np.eye(size + inputs, size), np.eye(size + inputs, inputs, -size)
        terms = [Term(flow.node, -np.vstack([flow.A, flow.C]), states), Multiple(gain, corner / 2, corner)]
        seen, typical = np.vstack([flow.B, D.T]), linalg.block_diag(rates(flow, S[flow.node]), square * np.eye(inputs))
        inequalities.append(Inequality(-seen @ seen.T, terms, typical))
    if state.any():
        terms = [Term(node, -state[None] / 2, state[None]), Multiple(gain, np.eye(1) / 2, np.eye(1))]
        inequalities.append(Inequality(np.zeros((1, 1)), terms, square * np.eye(1)))
    # γ² feels the barrier of the inputs' rows at first, and in the end that of all rows. The start lies between.
    rows = sum(len(one.constant) for one in inequalities) * sum(len(flow.C) for flow in side.flows)
    path = Path(inequalities, [*S, square * np.eye(1)], square / math.sqrt(rows), side.symmetries, None)
    return _minimised(path, [*(0 * own for own in S), np.eye(1)], 2 * accuracy, 1.0)[:-1]


def _minimised(path: Path, weights: Unknowns, accuracy: float, least: float) -> Unknowns:
    """Follow the central path until Σ tr(W X) stops falling, or is within ``accuracy`` of its known ``least``."""
    tethers = [_TETHER * inverse.T @ inverse for inverse in path.inverses]
    barrier, value = path.duality_gap / path.dimension, math.inf

    def step() -> Stride:
        slopes = path.slopes([W + barrier * tether for W, tether in zip(weights, tethers, strict=True)])
        return path.step(slopes, barrier, barrier)

    for stride in _strides(step):
        length = min(stride.primal, stride.dual)
        value, before = float(sum(map(np.vdot, weights, path.X))), value
        # The duality gap counts every row, and overstates what is left to gain by far. So it need only be small.
        has_settled = length > _LONG_STEP and before < (1 + accuracy) * value and path.duality_gap < value / 3
        if path.is_feasible and (has_settled or value < (1 + accuracy) * least):
            break
        barrier = path.duality_gap / path.dimension * max(_BARRIER_FALL, 1 - length)
    return path.X


def _strides(step: Callable[[], Stride]) -> Iterator[Stride]:
    """Steps until the budget is spent, or round-off leaves no room for another. The last point stands either way."""
    for _ in range(_MOST_STEPS):
        try:
            yield step()
        except np.linalg.LinAlgError:
            return


def _gramian_path(side: Inequalities, start: Gramians, barrier: float, most_factorised: int) -> Path:
    inequalities = flow_inequalities(side, start, is_driven=True)
    inequalities += jump_inequalities(side, start) + lower_bound_inequalities(side, start)
    return Path(inequalities, start, barrier, side.symmetries, preconditioning_flows(side, most_factorised))


def _enlarged(side: Inequalities, X: Gramians) -> Gramians:
    """A multiple of a Lyapunov function that is a Gramian, with room."""
    scale = _ROOM * _needed(side, X)
    return [scale * own for own in X]


def _needed(side: Inequalities, X: Gramians) -> float:
    """The least multiple of a Lyapunov function that is a Gramian."""
    needed = [largest_eigenvalue(flow.B @ flow.B.T, -lyapunov_operator(flow.A, X[flow.node])) for flow in side.flows]
    needed += [largest_eigenvalue(floor @ floor.T, X[node]) for node, floor in side.lower_bounds.items()]
    return max(needed) or 1.0


def _volume(path: Path, lower_bounds: Sequence[Array]) -> Unknowns:
    """The slope of log det (X + floor · floorᵀ) in the present states, where X is the identity."""
    moved = (inverse @ floor for inverse, floor in zip(path.inverses, lower_bounds, strict=True))
    return [np.linalg.inv(np.eye(len(floor)) + floor @ floor.T) for floor in moved]
