"""The storage function of a single mode, from the Riccati equation of the bounded real lemma."""

import math
from contextlib import suppress

import numpy as np
from scipy import linalg

from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.inequalities.problem import Gramians, Stalled
from hybrid2fmu.reduction.storage.problem import GainProblem
from hybrid2fmu.threads import checkpoint

_ABOVE_NORM = (1.0003, 1.005, 1.05, 1.2, 1.5, 2.0, 4.0)
_MARGIN = 0.1
"""The slack that is asked for, as a share of how far γ is above the norm."""


def solve(problem: GainProblem) -> Gramians:
    """The least S for the first γ above the lower bound that has one."""
    (flow,), (D,) = problem.side.flows, problem.feedthroughs
    A, B, C, size = flow.A.T, flow.C.T, flow.B.T, len(flow.A)
    rates = np.linalg.inv(flow.lyapunov.adjoint().solve_full(np.eye(size)))
    best: tuple[float, Gramians] = (math.inf, [])
    for factor in (factor for factor in _ABOVE_NORM if _MARGIN * (factor - 1) >= problem.effort.least_margin):
        if factor >= best[0]:
            break
        checkpoint(f"Riccati equation at {factor:g} times the lower bound")
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(factor**2 * np.eye(B.shape[1]) - D.T @ D)
            closed, driven = A + B @ inverse @ D.T @ C, B @ inverse @ B.T
            seen = C.T @ (np.eye(len(D)) + D @ inverse @ D.T) @ C + _MARGIN * (factor - 1) * rates
            # SciPy's Riccati solver takes a QZ decomposition, which is several times slower than this.
            U = linalg.schur(np.block([[closed, driven], [-seen, -closed.T]]), sort="lhp")[1]
            S = [symmetric(np.linalg.solve(U[:size, :size].T, U[size:, :size].T))]
            best = min(best, (problem.gain(S), S), key=lambda pair: pair[0])
    if not best[1]:
        raise Stalled("the Riccati equation had no solution near the lower bound")
    return best[1]
