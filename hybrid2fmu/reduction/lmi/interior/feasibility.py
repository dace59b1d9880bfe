"""Find a Lyapunov function that all flows and jumps share, or show by the multipliers that there is none."""

from collections.abc import Sequence

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import is_positive_definite, lyapunov_operator
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.interior.path import Path
from hybrid2fmu.reduction.lmi.interior.statement import (
    flow_inequalities,
    jump_inequalities,
    preconditioning_flows,
    rates,
)
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.reduction.policy import MOST_FACTORISED

_MOST_STEPS = 60
_PATIENCE, _LEAST_PROGRESS = 6, 0.1
"""The search has jammed once this many steps in a row add up to less than this share of a whole step."""
_ROUND_OFF = 1e-10
"""A certificate of infeasibility must hold by this share of its terms, which is far above their round-off."""


def lyapunov_function(side: Inequalities, most_factorised: int = MOST_FACTORISED) -> Gramians:
    """An X that meets every flow with B = 0, and every jump, strictly. Infeasible or NotFound if none is found."""
    if any(flow.lyapunov.poles.real.max() >= 0 for flow in side.flows):
        raise NotFound("a mode does not decay")
    X = _guess(side)
    inequalities = [*flow_inequalities(side, X, is_driven=False), *jump_inequalities(side, X)]
    path = Path(inequalities, X, 1.0, side.symmetries, preconditioning_flows(side, most_factorised))
    damping, lengths = len(inequalities) / len(X), list[float]()
    # Any multiple of a solution is one, so there is no objective. The barrier pushes X outwards: either that closes
    # the gaps, or the multipliers come to push back in every direction, which is the certificate.
    level = [0 * one for one in side.identity()]
    while not path.is_feasible:
        if path.steps == _MOST_STEPS:
            raise NotFound(f"the interior-point method found no shared Lyapunov function in {_MOST_STEPS} steps")
        try:
            lengths.append(path.step(level, 1.0, damping).primal)
        except np.linalg.LinAlgError:
            lengths += [0.0] * _PATIENCE
        if refutes(side, [block.rows * np.sqrt(block.values) for block in path.blocks]):
            raise NotFound(
                "the solver's multipliers show that the modes share no quadratic Lyapunov function", Status.INFEASIBLE
            )
        if len(lengths) >= _PATIENCE and sum(lengths[-_PATIENCE:]) < _LEAST_PROGRESS:
            raise NotFound("the interior-point method jammed, as it does where the modes share no Lyapunov function")
    return side.averaged(path.X, side.precision)


def own_functions(side: Inequalities) -> Gramians | None:
    """Each mode's own Lyapunov function, if these meet the jumps too. Under a long enough dwell time they do."""
    if any(flow.lyapunov.poles.real.max() >= 0 for flow in side.flows):
        return None
    return X if side.has_slack(X := _guess(side)) else None


def _guess(side: Inequalities) -> Gramians:
    """The mean of the flows' own Lyapunov functions, each near the identity if the states are well chosen."""
    own: list[list[Array]] = [[] for _ in side.sizes]
    for flow in side.flows:
        own[flow.node].append(flow.lyapunov.solve_full(rates(flow, np.eye(len(flow.A)))))
    return side.averaged([np.mean(found or own[0], axis=0) for found in own], side.precision)


def refutes(side: Inequalities, factors: Sequence[Array]) -> bool:
    """Whether multipliers Z = factor · factorᵀ, one for each flow and then each jump, show that no X > 0 will do.

    Σ tr(Z · slack) would be positive. It is −Σ tr(D X), for a matrix D at each node, and so negative if every D is
    positive definite.
    """
    D, terms = [0 * one for one in side.identity()], [0 * one for one in side.identity()]
    multipliers = (factor @ factor.T for factor in factors)
    for flow, Z in zip(side.flows, multipliers, strict=False):
        D[flow.node] += lyapunov_operator(flow.A.T, Z)
        terms[flow.node] += lyapunov_operator(np.abs(flow.A.T), np.abs(Z))
    for jump, Z in zip(side.jumps, multipliers, strict=True):
        M = jump.matrix(side.sizes[jump.source])
        D[jump.source] += M.T @ Z @ M
        D[jump.target] -= Z
        terms[jump.source] += np.abs(M.T) @ np.abs(Z) @ np.abs(M)
        terms[jump.target] += np.abs(Z)
    pairs = zip(side.dual.averaged(D, side.precision) if side.symmetries else D, terms, strict=True)
    return all(is_positive_definite(own - np.diag(_ROUND_OFF * sizes.sum(axis=1))) for own, sizes in pairs)
