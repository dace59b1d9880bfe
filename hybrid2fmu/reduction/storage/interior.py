"""A storage function for a small error system, by the interior-point method."""

import math

from hybrid2fmu.reduction.inequalities.problem import Gramians, Stalled
from hybrid2fmu.reduction.interior.feasibility import lyapunov_function
from hybrid2fmu.reduction.interior.objectives import least_gain
from hybrid2fmu.reduction.storage.problem import GainProblem


def solve(problem: GainProblem) -> Gramians:
    """The best S, to the accuracy of the problem's effort."""
    side, effort = problem.side, problem.effort
    interior, start = lyapunov_function(side, effort.most_unknowns), (problem.start_node, problem.start)
    found = side.averaged(least_gain(side, interior, problem.feedthroughs, start, effort.accuracy / 4), side.precision)
    if problem.gain(found) == math.inf:
        raise Stalled("round-off spoilt the storage function")
    return found
