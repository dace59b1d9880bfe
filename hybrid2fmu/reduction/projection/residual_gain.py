"""A storage function for the gain from the small system's inputs to its residual."""

import math

import numpy as np
from scipy import linalg
from scipy.optimize import minimize_scalar

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.algebra import root, symmetric
from hybrid2fmu.reduction.lmi.inequalities import Inequalities
from hybrid2fmu.reduction.lmi.problem import LMIProblem, RelativeTrace
from hybrid2fmu.reduction.lmi.solve import solve
from hybrid2fmu.reduction.lmi.status import NotFound

_LIFTS = (0.0, *np.logspace(-12, 2, 8))
"""Multiples of the energy to add to a Gramian that did not settle. Every mode loses energy, so one will do."""


def residual_storage(system: System, decay: float, side: Inequalities, guess: Array) -> tuple[Array, Array]:
    """The best multiple of P⁻¹, and P itself: a Gramian of ``side`` that is found near ``guess``.

    The slack in the Gramian's inequality pays for the output. A search for the best S of all gains a quarter at
    most, and converges much more slowly.
    """
    (P,) = solve(LMIProblem(side, RelativeTrace(settles=True)), [guess]).required()
    for lift in _LIFTS:
        T = root(P + lift * np.trace(P) * np.eye(len(P)))
        inverse = linalg.inv(T)
        try:
            modes = [_whitened(mode, decay, T, inverse) for mode in system.modes.values()]
        except np.linalg.LinAlgError:
            continue
        return _best_multiple(modes) * symmetric(inverse.T @ inverse), symmetric(T @ T.T)
    raise NotFound("the small model has no Lyapunov function")


def _whitened(mode: BallMode, decay: float, T: Array, inverse: Array) -> tuple[Array, Array, Array, Array]:
    """In coordinates where the loss of xᵀ P⁻¹ x is the identity and Cᵀ C is diagonal: that diagonal, B, Cᵀ D and D."""
    A, B, C, D = mode.A.high + decay * np.eye(mode.size), mode.B.high, mode.C.high, mode.D.high
    lower = np.linalg.cholesky(-2 * symmetric(inverse @ A @ T))
    seen, driven = (linalg.solve_triangular(lower, part, lower=True) for part in (T.T @ C.T, inverse @ B))
    values, turn = np.linalg.eigh(seen @ seen.T)
    return values[:, None], turn.T @ driven, turn.T @ seen @ D, D


def _best_multiple(modes: list[tuple[Array, Array, Array, Array]]) -> float:
    least = max(float(values.max()) for values, *_ in modes)

    def gain(exponent: float) -> float:
        factor = least * (1 + math.exp(exponent))
        parts = (np.vstack([(factor * B + cross) / np.sqrt(factor - values), D]) for values, B, cross, D in modes)
        return max(float(np.linalg.norm(part, 2)) for part in parts)

    best = minimize_scalar(gain, bounds=(-4, 25), method="bounded", options={"xatol": 0.1})
    return least * (1 + math.exp(best.x))
