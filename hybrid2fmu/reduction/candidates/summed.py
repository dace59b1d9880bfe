"""Balancing by the sum of the modes' ordinary Gramians.

These are no Gramians of the hybrid model, so no theorem holds for them. They are often much smaller and order the
states better, but their truncation may be unstable under switching.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import Lyapunov, congruence
from hybrid2fmu.reduction.candidates.balancing import Balancing, balance
from hybrid2fmu.reduction.candidates.orders import groups
from hybrid2fmu.reduction.candidates.truncation import Bases

_HYBRID_SHARE = 1e-6
"""The share of the hybrid Gramians that is added to the summed ones, which alone are all but singular."""
_FLOOR = 1e-14
"""Where there are none: the share of a Gramian's trace that keeps it positive definite."""


def summed_gramians(model: HybridModel, shared: Sequence[Sequence[str]]) -> list[tuple[Array, Array]]:
    """For each group of modes: the mean of their ordinary Gramians, and what the resets bring in or carry off."""
    own: dict[str, tuple[Array, Array]] = {}
    for names in shared:
        systems = [(*model.modes[name].explicit, model.modes[name].C) for name in names]
        if len(names) > 1:  # Fast switching acts like the mean of the modes.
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
        for step in (step for step in model.live_transitions if step.source in own):
            if own[step.source] is not own[step.target] or step.reset is not None:
                M = step.matrix(model.modes[step.source].size)
                P = P + congruence(M, own[step.source][0]) if step.target in names else P
                Q = Q + congruence(M.T, own[step.target][1]) if step.source in names else Q
        found.append((P, Q))
    return found


def summed_balancings(model: HybridModel, shared: Sequence[Sequence[str]]) -> dict[str, Balancing]:
    """One balancing for each group of modes. The start counts as much as all inputs."""
    found, start = dict[str, Balancing](), model.initial_state
    for names, (P, Q) in zip(shared, summed_gramians(model, shared), strict=True):
        if model.initial_mode in names and (seen := start @ Q @ start) > 0:
            P = P + np.outer(start, start) * np.vdot(P, Q) / seen
        floored = (gramian + _FLOOR * (np.trace(gramian) or 1) * np.eye(len(P)) for gramian in (P, Q))
        found |= dict.fromkeys(names, balance(*floored))
    return found


def rebalanced(balanced: HybridModel, balancings: Mapping[str, Balancing]) -> dict[str, Balancing]:
    """The same for a model that is a truncation by the hybrid ``balancings``."""
    shared, found = groups(balancings), dict[str, Balancing]()
    for (balancing, names), (P, Q) in zip(shared.items(), summed_gramians(balanced, [*shared.values()]), strict=True):
        floor = _HYBRID_SHARE * np.diag(balancing.values[: len(P)])
        found |= dict.fromkeys(names, balance(P + floor, Q + floor))
    return found


def one_sided(bases: Bases, energies: Mapping[str, Array]) -> Iterator[Bases]:
    """Two projections that keep one side of ``bases``, and are orthogonal in a common Lyapunov function.

    They are stable under any switching. ``energies`` are the diagonals of that function in each mode.
    """
    with suppress(np.linalg.LinAlgError):
        yield {name: (V, _dual(V, energies[name])) for name, (V, _) in bases.items()}
        yield {name: (_dual(W, energies[name]), W) for name, (_, W) in bases.items()}


def _dual(basis: Array, energy: Array) -> Array:
    return np.asarray(np.linalg.solve(congruence(basis.T, np.diag(energy)), basis.T * energy).T)
