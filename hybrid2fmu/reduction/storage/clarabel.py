"""A storage function for a small error system, as a semidefinite program."""

import math

import numpy as np

from hybrid2fmu.reduction.algebra import root, symmetric
from hybrid2fmu.reduction.gramians import sdp
from hybrid2fmu.reduction.inequalities.problem import Gramians, Stalled
from hybrid2fmu.reduction.storage.problem import GainProblem

_SECONDS_PER_WORK = 3e-10
_MARGINS = (2e-3, 3e-2)


def applies(problem: GainProblem) -> bool:
    """Whether the program is affordable."""
    return sdp.estimate(problem.side).seconds <= _SECONDS_PER_WORK * problem.effort.work


def solve(problem: GainProblem) -> Gramians:
    """The best S that leaves a margin."""
    import cvxpy as cp

    side = problem.side
    S, square, margin = sdp.unknowns(side), cp.Variable(), cp.Parameter(nonneg=True)
    constraints = sdp.jump_constraints(side, S, margin)
    constraints.append(problem.start @ S[problem.start_node] @ problem.start <= square)
    for flow, D in zip(side.flows, problem.feedthroughs, strict=True):
        L = root(flow.lyapunov.adjoint().solve_full(np.eye(len(flow.A))))  # its time constants
        half, seen = L.T @ flow.A @ S[flow.node] @ L, L.T @ flow.B
        rate = half + half.T + seen @ seen.T + margin * np.eye(len(L))
        coupling = L.T @ S[flow.node] @ flow.C.T + seen @ D
        constraints.append(cp.bmat([[rate, coupling], [coupling.T, D.T @ D - square * np.eye(D.shape[1])]]) << 0)
    program = cp.Problem(cp.Minimize(square), constraints)
    for margin.value in _MARGINS:
        sdp.run(program, equilibrate_enable=False)  # the problem is scaled already, and its own scaling breaks it
        found = side.averaged([symmetric(matrix.value) for matrix in S], side.precision)
        if problem.gain(found) < math.inf:
            return found
    raise Stalled("Clarabel's storage function did not meet the inequalities")
