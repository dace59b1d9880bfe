"""What rounding the reduced matrices may add to the error.

The theorem is about the exact projection. In floating point Wᵀ A V is off by about eps · |W|ᵀ |A| |V|,
which in a stiff model is not small beside the slowest pole. The estimate here is of first order, with
every entry's error at its worst and of the worst sign. It is added to every bound.
"""

import math
from collections.abc import Mapping

import numpy as np

from hybrid2fmu.model.matrices import Array, is_identity
from hybrid2fmu.model.system import HybridModel, Mode
from hybrid2fmu.reduction.algebra import Lyapunov
from hybrid2fmu.reduction.balancing import Balancing
from hybrid2fmu.reduction.truncation import Bases, left_projector

_UNIT = 4 * np.finfo(float).eps


def round_off(
    model: HybridModel, reduced: HybridModel, bases: Bases, balancings: Mapping[str, Balancing], jump_gain: float
) -> float:
    """The allowance for the modes in ``balancings``. It is infinite if rounding made one unstable."""
    total = 0.0
    for name, shared in balancings.items():
        V, W = bases[name]
        if V.shape[1] <= shared.usable and not is_identity(V):
            total += _of_mode(model.modes[name], reduced.modes[name], V, W, shared.values[: V.shape[1]])
    return math.sqrt(jump_gain) * total


def _of_mode(mode: Mode, small: Mode, V: Array, W: Array, values: Array) -> float:
    lyapunov, identity = Lyapunov(small.explicit[0]), np.eye(len(values))
    if lyapunov.poles.real.max() >= 0:
        return math.inf
    # A balanced state of value σ and time constant τ has a gain of √(2 σ τ) from the inputs, and to the outputs.
    driven, seen = (
        np.sqrt(4 * values * np.abs(solver.solve_full(identity).diagonal()))
        for solver in (lyapunov, lyapunov.adjoint())
    )
    right, left = np.abs(V) @ driven, seen @ np.abs(left_projector(mode, W))
    flows = left @ (abs(mode.A) @ right) + seen @ np.abs(small.explicit[0]) @ driven
    ports = np.linalg.norm(left @ np.abs(mode.B)) + np.linalg.norm(np.abs(mode.C) @ right)
    return float(_UNIT * (flows + ports + np.linalg.norm(small.D) * (not np.array_equal(small.D, mode.D))))
