"""A storage function for several modes and jumps, by the augmented Lagrangian."""

import math
from dataclasses import replace

from hybrid2fmu.reduction.descent.lagrangian import Gain, Lagrangian
from hybrid2fmu.reduction.inequalities.problem import Gramians, Stalled
from hybrid2fmu.reduction.storage.problem import GainProblem

_STEPS = 40
_PENALTY_GROWTH = 1.6
_FIRST_MARGIN = 0.02
_FAR = 4.0
"""Once S or γ is this factor away from its guess, the search goes on around a new guess."""


def solve(problem: GainProblem) -> Gramians:
    """The best S within the problem's effort. It stops once a round can gain less than the accuracy asked for."""
    side, accuracy = problem.side, problem.effort.accuracy
    terms = Gain(problem.feedthroughs, problem.start_node, problem.start)
    objective = Lagrangian(side, side.identity(), terms)
    objective.start_from_mean_flows()
    objective.margin, objective.vector[0] = _FIRST_MARGIN, 2.0
    best, least, spent, rounds = None, math.inf, 0, 0
    while spent < problem.effort.evaluations(side):
        spent += max(objective.round(_STEPS, 1e-3 * accuracy**2), _STEPS // 2)
        S, aim, rounds = objective.P, objective.aim, rounds + 1
        gain = problem.gain(S)
        is_far = rounds > 1 and not side.mirrors and max(objective.drift(), objective.vector[0]) > _FAR
        is_done = min(gain, least) < 1 + accuracy or (aim > problem.ceiling and rounds > 1)
        is_done |= least < (1 + accuracy) * aim and not is_far and rounds > 1
        if gain < least:
            best, least = S, gain
        if is_done:
            break
        if gain < (1 + accuracy) * aim:
            objective.margin = max(objective.margin / 3, problem.effort.least_margin)
        if is_far:
            before, objective = objective, Lagrangian(side, objective.next_guess(), replace(terms, unit=max(aim, 1)))
            objective.inherit(before)
            rounds = 0
        else:
            objective.penalty *= _PENALTY_GROWTH
    if best is None:
        raise Stalled("no storage function was found")
    return best
