"""A storage function for the gain from the small system's inputs to its residual, and the worst case behind it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.algebra import Lyapunov, congruence, drift, largest_eigenvalue
from hybrid2fmu.reduction.balancing import balancing_bases
from hybrid2fmu.reduction.inequalities.problem import FlowInequality, Problem
from hybrid2fmu.reduction.large.reach import hybrid_gramian
from hybrid2fmu.reduction.storage.lagrangian import Lagrangian
from hybrid2fmu.reduction.storage.problem import Effort, GainProblem

_ROUNDS = 3
_SMALL = 100
_FAR_OFF = 3.0
_CLOSE_ENOUGH = 1.25
_FLOOR = 30.0
"""Large floors keep S near a multiple of the energy, which makes an unconverged one cheap to repair."""
_MARGIN = 0.2
"""Far more than the measured step asks for: a third more gain matters little here, and feasibility comes sooner."""


@dataclass(frozen=True, eq=False)
class ResidualGain:
    """S seems to prove ``gain``. ``worst`` holds, for each mode, columns [x̂; u] of the run that comes nearest."""

    S: Array
    gain: float
    worst: Sequence[Array]


def residual_gain(system: System, guess: float) -> ResidualGain:
    """``guess`` sets the scale. Where it proves far too small, the search starts again with a better one."""
    modes = [tuple(getattr(mode, letter).high for letter in "ABCD") for mode in system.modes.values()]
    mean = Lyapunov(np.mean([mode[0] for mode in modes], axis=0))
    P = np.mean([solver.solve(B) for A, B, _, _ in modes for solver in (Lyapunov(A), mean)], axis=0)
    Q = np.sum([mean.adjoint().solve(C.T) for _, _, C, _ in modes], axis=0)
    start = system.start.high.ravel()
    start = start * math.sqrt(np.linalg.norm(P, 2) / (start @ start or 1))
    P += np.outer(start, start)
    guess = max(guess, *(float(np.linalg.norm(D, 2)) for *_, D in modes))
    floor, margin = _FLOOR, _MARGIN
    reach = hybrid_gramian([(A, B) for A, B, _, _ in modes], start)
    sight = None if reach is None else hybrid_gramian([(A.T, C.T) for A, _, C, _ in modes], 0 * start)
    if reach is not None and sight is not None:  # balanced by these, the identity is a storage function already
        P, Q, floor, margin = reach, sight, 1e-3, 0.05
        guess = max(float(balancing_bases(P, Q)[0][0]) / 2, *(float(np.linalg.norm(D, 2)) for *_, D in modes))
    best = ResidualGain(np.zeros_like(P), math.inf, [])
    objective = None
    for _ in range(_ROUNDS if len(P) > _SMALL else 3 * _ROUNDS):
        if objective is None:
            problem, V, W = _scaled(modes, start, P, Q, guess, floor)
            objective = Lagrangian(problem, modes_differ_widely=True)
            objective.margin = margin
        scaled, aim = objective.round()
        S, gain = _repaired(modes, start, guess * congruence(W, scaled[0]))
        worst = [np.vstack([V @ part[: len(P)] * math.sqrt(guess), part[len(P) :]]) for part in objective.worst_cases()]
        best = ResidualGain(S, gain, worst) if gain < best.gain else ResidualGain(best.S, best.gain, worst)
        if best.gain < _CLOSE_ENOUGH * aim * guess:
            break
        if aim > _FAR_OFF:
            objective, guess = None, aim * guess
    return best


def _scaled(
    modes: Sequence[tuple[Array, ...]], start: Array, P: Array, Q: Array, unit: float, share: float
) -> tuple[GainProblem, Array, Array]:
    """S lies between Q and γ² P⁻¹, so in coordinates that balance the two it is near γ I."""
    identity, floor = np.eye(len(P)), unit**2 * share
    _, V, W = balancing_bases(P + floor / np.linalg.norm(Q, 2) * identity, Q + floor / np.linalg.norm(P, 2) * identity)
    root = math.sqrt(unit)
    flows = [FlowInequality(0, W.T @ A @ V, W.T @ B / root, C @ V / root) for A, B, C, _ in modes]
    side = Problem([len(P)], flows).dual
    return GainProblem(side, [D / unit for *_, D in modes], 0, W.T @ start / root, math.inf, Effort()), V, W


def _repaired(modes: Sequence[tuple[Array, ...]], start: Array, S: Array) -> tuple[Array, float]:
    """Every mode loses the energy x̂ᵀx̂, so adding enough of it makes any S a storage function."""
    parts = [(-(drift(A.T, S) + C.T @ C), -(A + A.T)) for A, _, C, _ in modes]
    least = max(largest_eigenvalue(-loss, energy) for loss, energy in parts)
    found = []
    for extra in (1.05 * least, 2 * least) if least > 0 else (0.0,):
        whole = S + (extra + 1e-9 * np.linalg.norm(S, 2)) * np.eye(len(S))
        square = float(start @ whole @ start)
        for A, B, C, D in modes:
            lower, failed = linalg.lapack.dpotrf(-(drift(A.T, whole) + C.T @ C), lower=True)
            coupling = 0 * B if failed else linalg.solve_triangular(lower, whole @ B + C.T @ D, lower=True)
            square = math.inf if failed else max(square, float(np.linalg.norm(np.vstack([coupling, D]), 2)) ** 2)
        found.append((whole, math.sqrt(square)))
    return min(found, key=lambda pair: pair[1])
