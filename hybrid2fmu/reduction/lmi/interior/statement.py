"""A problem's flows and jumps as the inequalities of the interior-point method."""

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.reduction.algebra import symmetric
from hybrid2fmu.reduction.lmi.inequalities import FlowInequality, Gramians, Inequalities
from hybrid2fmu.reduction.lmi.interior.blocks import Inequality, Term
from hybrid2fmu.reduction.policy import MOST_FACTORISED

_MOST_BASES = 3
"""Each flow's eigenvectors cost four products in every gradient step, so only a few flows give theirs."""


def rates(flow: FlowInequality, X: Array) -> Array:
    """The slack that X would have in this flow if the flow were normal in its metric: each state at its own rate."""
    root = np.linalg.cholesky(X)
    inverse = np.linalg.inv(root)
    own = FlowInequality(flow.node, inverse @ flow.A @ root, flow.B, flow.C).lyapunov.adjoint()
    return symmetric(root @ np.linalg.solve(own.solve_full(np.eye(len(X))), root.T))


def flow_inequalities(side: Inequalities, X: Gramians, is_driven: bool) -> list[Inequality]:
    """−(A X + X Aᵀ + B Bᵀ) > 0, or the same without B."""
    return [
        Inequality(
            -is_driven * flow.B @ flow.B.T, [Term(flow.node, -flow.A, np.eye(len(flow.A)))], rates(flow, X[flow.node])
        )
        for flow in side.flows
    ]


def jump_inequalities(side: Inequalities, X: Gramians) -> list[Inequality]:
    """X⁺ − M X Mᵀ > 0."""
    found = []
    for jump in side.jumps:
        M, one = jump.matrix(side.sizes[jump.source]), np.eye(side.sizes[jump.target])
        terms = [Term(jump.target, one / 2, one), Term(jump.source, -M / 2, M)]
        found.append(Inequality(0 * one, terms, X[jump.target] / 2))
    return found


def lower_bound_inequalities(side: Inequalities, X: Gramians) -> list[Inequality]:
    """X − f fᵀ > 0."""
    return [
        Inequality(-floor @ floor.T, [Term(node, np.eye(len(floor)) / 2, np.eye(len(floor)))], X[node] / 2)
        for node, floor in side.lower_bounds.items()
    ]


def preconditioning_flows(side: Inequalities, most_factorised: int = MOST_FACTORISED) -> dict[int, list[Array]] | None:
    """For each node, the flows whose eigenvectors precondition the Newton matrix. None if it is to be factorised."""
    if side.unknowns <= most_factorised:
        return None
    found = {}
    for node in range(len(side.sizes)):
        flows = [flow for flow in side.flows if flow.node == node]
        if any((np.abs(flow.lyapunov.poles.imag) > np.abs(flow.lyapunov.poles.real)).any() for flow in flows):
            picks = np.unique(np.linspace(0, len(flows) - 1, _MOST_BASES).astype(int))
            found[node] = [flows[pick].A for pick in picks]
        else:  # Nothing vibrates, so one basis is enough.
            found[node] = [np.mean([flow.A for flow in flows], axis=0)] if flows else []
    return found
