"""Shrink a Gramian that is too large, by up to ten times in every direction a round.

Each round minimises the trace in coordinates where the last P is the identity, so small directions count as much as
large ones. It converges where the iteration does not, as when a mode makes a few states a thousand times faster.
"""

import numpy as np

from hybrid2fmu.reduction.descent.lagrangian import Lagrangian
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem

MARGIN = 0.12
_STEPS = 20
_PULL = 0.25
_WEAK_PULL = 0.01
_FIRST_FLOOR = 1e-3
_ROUNDS = 6
_MOST_SETTLINGS = 8


def shrunk(side: Problem, guess: Gramians, diagonal: bool = False, steps: int = _STEPS) -> Lagrangian:
    """The search after one round. Its P is near to feasible."""
    objective = Lagrangian(side, guess, diagonal=diagonal)
    objective.margin, objective.weights = MARGIN, [_PULL * matrix for matrix in side.identity()]
    objective.round(steps)
    return objective


def settled(side: Problem, guess: Gramians, share: float, diagonal: bool = False) -> Gramians:
    """Go on with a weak pull until every inequality has that ``share`` of the margin, or the rounds run out.

    The strong pull leaves the largest directions too small, as they drive all the others.
    """
    before = None
    for turn in range(_MOST_SETTLINGS):
        objective = Lagrangian(side, guess, diagonal=diagonal)
        objective.margin, objective.weights = MARGIN, [_WEAK_PULL / (1 + turn) * X for X in side.identity()]
        if before is not None:
            objective.inherit(before)
        objective.round(_STEPS)
        guess, before = objective.next_guess(), objective
        if objective.least_slack() > share * MARGIN:
            break
    return guess


def solve(side: Problem, interior: Gramians) -> Gramians:
    """Gramians that are feasible, or nearly so."""
    guess = side.start()
    for flow in side.flows:
        guess[flow.node] += flow.lyapunov.solve(flow.B)
    level = _FIRST_FLOOR * max(np.trace(np.linalg.solve(X, own)) for X, own in zip(interior, guess, strict=True))
    guess = [own + (level or 1) * X for own, X in zip(guess, interior, strict=True)]
    for _ in range(_ROUNDS):
        guess = shrunk(side, guess).next_guess()
    return settled(side, guess, 0.0)
