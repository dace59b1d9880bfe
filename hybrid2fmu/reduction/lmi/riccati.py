"""The storage function of a single mode, from the Riccati equation of the bounded real lemma.

With R = γ² I − Dᵀ D, it is Aᵀ S + S A + Cᵀ C + (S B + Cᵀ D) R⁻¹ (S B + Cᵀ D)ᵀ = 0. It is solved by an ordered
Schur form of its Hamiltonian matrix (Laub, "A Schur method for solving algebraic Riccati equations").
"""

import math
from contextlib import suppress

import numpy as np
from scipy import linalg

from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.problem import LeastGain, LMISolver, Objective
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.threads import checkpoint

_ABOVE_NORM = (1.0003, 1.005, 1.05, 1.2, 1.5, 2.0, 4.0)
_MARGIN = 0.1
"""The slack that is asked for, as a share of how far γ is above the norm."""


class RiccatiEquation(LMISolver):
    """For one mode with no jumps."""

    name = "riccati"
    objectives = (LeastGain,)

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        assert isinstance(objective, LeastGain)
        return _least_storage(inequalities, objective)


def _least_storage(inequalities: Inequalities, objective: LeastGain) -> Gramians:
    """The least S for the first γ above the lower bound that has one."""
    (flow,), (D,) = inequalities.flows, objective.feedthroughs
    A, B, C, size = flow.A.T, flow.C.T, flow.B.T, len(flow.A)
    rates = np.linalg.inv(flow.lyapunov.adjoint().solve_full(np.eye(size)))
    best: tuple[float, Gramians] = (math.inf, [])
    for factor in (factor for factor in _ABOVE_NORM if _MARGIN * (factor - 1) >= objective.least_margin):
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
            best = min(best, (objective.gain(inequalities, S), S), key=lambda pair: pair[0])
    if not best[1]:
        raise NotFound("the Riccati equation had no solution near the lower bound")
    return best[1]
