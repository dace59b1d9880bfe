"""Turn Gramians that are nearly feasible into ones that are strictly so."""

import numpy as np

from hybrid2fmu.reduction.algebra import flow_scale, largest_eigenvalue
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities

_PLAIN_PROOF = 1e-15
"""With this margin for each entry, a jump is proved in plain doubles, which is ten times as quick. Unlike a flow's
margin, it is not multiplied by the model's stiffness on its way into the singular values."""


def repair(problem: Inequalities, P: Gramians, X: Gramians, margin: float) -> Gramians:
    """P + t·X for the least t that leaves every inequality ``margin`` to spare, relative to its terms.

    X must meet every inequality strictly with B = 0. The margin is kept near round-off, because more
    would swamp the small singular values.
    """
    violations = [
        flow.residual(P[flow.node]) + margin * np.diag(flow_scale(flow.A, P[flow.node]) ** 2) for flow in problem.flows
    ]
    for jump in problem.jumps:
        target = P[jump.target]
        room = max(margin, _PLAIN_PROOF * len(target) ** 2) * np.diag(np.abs(target.diagonal()))
        violations.append(jump.image(P[jump.source]) - target + room)
    needed = max(map(largest_eigenvalue, violations, problem.slacks(X)))
    least = 0.1 * margin * problem.magnitude / max(matrix.diagonal().max() for matrix in X)
    return [matrix + max(1.001 * needed, least) * inner for matrix, inner in zip(P, X, strict=True)]
