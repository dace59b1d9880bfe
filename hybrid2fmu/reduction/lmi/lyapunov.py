"""Without jumps, each mode has a least Gramian, and that solves the Lyapunov equation A P + P Aᵀ + B Bᵀ = 0."""

import math

import numpy as np

from hybrid2fmu.reduction.algebra import flow_scale
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities
from hybrid2fmu.reduction.lmi.problem import LMISolver, NarrowOutputs, Objective, SmallGramian, Stability
from hybrid2fmu.reduction.lmi.status import NotFound, Status

_SLACKS = (1e-7, 1e-4, 1e-2)
"""Shares of a Gramian's size that make its inequality strict. The least that survives round-off is taken."""


class LyapunovEquations(LMISolver):
    """For problems with one mode at each node."""

    name = "lyapunov"
    objectives = (Stability, SmallGramian, NarrowOutputs)

    def _unknowns(self, inequalities: Inequalities, objective: Objective, start: Gramians | None) -> Gramians:
        if isinstance(objective, NarrowOutputs):
            for slack in _SLACKS if objective.size else (0.0,):
                if objective.score(P := _with_slack(inequalities, slack * objective.size)) < math.inf:
                    return P
            raise NotFound("round-off spoilt the solution of the Lyapunov equation", Status.ROUND_OFF)
        (flow,) = inequalities.flows
        gramian = flow.lyapunov.solve(flow.B)
        if isinstance(objective, Stability):
            # A slack with the shape of the Gramian's round-off disturbs it least when it is repaired.
            noise = flow_scale(flow.A, gramian) ** 2
            return [flow.lyapunov.solve_full(np.diag(noise + (noise.mean() / 100 or 1)))]
        # This is one step of iterative refinement.
        return [gramian + flow.lyapunov.solve_full(flow.residual(gramian))]


def _with_slack(inequalities: Inequalities, slack: float) -> Gramians:
    """Each state's slack is in proportion to its own rate. A lower bound on P counts as an impulse."""
    P = {}
    for flow in inequalities.flows:
        source = flow.B @ flow.B.T
        if slack:
            source += slack * np.linalg.inv(flow.lyapunov.adjoint().solve_full(np.eye(len(flow.A))))
        if (column := inequalities.lower_bounds.get(flow.node)) is not None:
            source += column @ column.T * 2 * np.linalg.norm(flow.A @ column) / np.linalg.norm(column)
        P[flow.node] = flow.lyapunov.solve_full(source)
    return [P[node] for node in range(len(inequalities.sizes))]
