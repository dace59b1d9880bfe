"""A storage function for a small error system with lossless resets, as a semidefinite program."""

import math

import numpy as np

from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.gramians import sdp
from hybrid2fmu.reduction.inequalities.problem import Gramians, Stalled
from hybrid2fmu.reduction.storage.lagrangian import Preconditioner
from hybrid2fmu.reduction.storage.problem import GainProblem

_SECONDS_PER_WORK = 6e-10
_MARGINS = (1e-4, 1e-2)


def applies(problem: GainProblem) -> bool:
    """Whether the first-order solver would crawl, and this one is affordable."""
    return bool(problem.side.mirrors) and sdp.estimate(problem.side).seconds <= _SECONDS_PER_WORK * problem.effort.work


def solve(problem: GainProblem) -> Gramians:
    """The best S that leaves a margin."""
    import cvxpy as cp

    side = problem.side
    S, square, margin = sdp.unknowns(side), cp.Variable(), cp.Parameter(nonneg=True)
    roots = [Preconditioner.of(side, node).L for node in range(len(side.sizes))]
    constraints = sdp.jump_constraints(side, S, margin)
    constraints.append(problem.start @ S[problem.start_node] @ problem.start <= square)
    for flow, D in zip(side.flows, problem.feedthroughs, strict=True):
        L = roots[flow.node]
        half, seen = L.T @ flow.A @ S[flow.node] @ L, L.T @ flow.B
        rate = half + half.T + seen @ seen.T + margin * np.eye(len(L))
        coupling = L.T @ S[flow.node] @ flow.C.T + seen @ D
        constraints.append(cp.bmat([[rate, coupling], [coupling.T, D.T @ D - square * np.eye(D.shape[1])]]) << 0)
    program = cp.Problem(cp.Minimize(square), constraints)
    for margin.value in _MARGINS:
        sdp.run(program)
        found = side.averaged([symmetric(matrix.value) for matrix in S], side.precision)
        if problem.gain(found) < math.inf:
            return found
    raise Stalled("Clarabel's storage function did not meet the inequalities")
