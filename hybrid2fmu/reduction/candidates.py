"""Reduced models to be measured, each the leading part of a middle model that the theorem reaches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import Lyapunov, congruence
from hybrid2fmu.reduction.balancing import Balancing, balance
from hybrid2fmu.reduction.orders import groups
from hybrid2fmu.reduction.truncation import Bases

_FLOOR = 1e-6
"""The share of the hybrid Gramians that is added to the pooled ones, which alone are all but singular."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """``middle`` is balanced with the singular ``values``, and the states of ``reduced`` are its leading ones.

    ``bases`` lead from the full model to ``middle``, for an error of up to ``tail``. ``lower_bound`` estimates
    the error of ``reduced``.
    """

    middle: HybridModel
    reduced: HybridModel
    bases: Bases
    values: Mapping[str, Array]
    tail: float
    lower_bound: float


def pooled(middle: HybridModel, balancings: Mapping[str, Balancing]) -> dict[str, Balancing]:
    """Balance the middle model again, by the sums of its modes' ordinary Gramians and those of their mean.

    These are no Gramians of the hybrid model, so no theorem holds for them. They are often much smaller, and
    order the states better; sometimes they give a model that switching makes unstable.
    """
    shared, found = groups(balancings), dict[str, Balancing]()
    for (balancing, names), (P, Q) in zip(shared.items(), summed_gramians(middle, [*shared.values()]), strict=True):
        floor = _FLOOR * np.diag(balancing.values[: len(P)])
        found |= dict.fromkeys(names, balance(P + floor, Q + floor))
    return found


def summed_gramians(model: HybridModel, shared: Sequence[Sequence[str]]) -> list[tuple[Array, Array]]:
    """For each group of modes: the mean of their ordinary Gramians, and what the resets bring in or carry off."""
    own: dict[str, tuple[Array, Array]] = {}
    for names in shared:
        systems = [(model.modes[name].A, model.modes[name].B, model.modes[name].C) for name in names]
        if len(names) > 1:
            A, B, C = (np.mean(part, axis=0) for part in zip(*systems, strict=True))
            systems.append((A, B, C))
        # The mean of modes that share no Lyapunov function need not decay.
        solvers = [(solver, B, C) for A, B, C in systems if (solver := Lyapunov(A)).poles.real.max() < 0]
        if not solvers:
            raise np.linalg.LinAlgError("no mode decays")
        P = np.mean([solver.solve(B) for solver, B, _ in solvers], axis=0)
        own |= dict.fromkeys(names, (P, np.mean([solver.adjoint().solve(C.T) for solver, _, C in solvers], axis=0)))
    found = []
    for names in shared:
        P, Q = own[names[0]]
        for step in model.live_transitions:
            if own[step.source] is not own[step.target] or step.reset is not None:
                M = step.matrix(model.modes[step.source].size)
                P = P + congruence(M, own[step.source][0]) if step.target in names else P
                Q = Q + congruence(M.T, own[step.target][1]) if step.source in names else Q
        found.append((P, Q))
    return found
