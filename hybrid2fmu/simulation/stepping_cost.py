"""About how long the tests of a large model's own FMU would take."""

import math

from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sparse_factors import diagonal_lu
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.sparse_poles import longest_step, polynomial
from hybrid2fmu.simulation.sparse_stepping import EASY_TERMS

_MOST_ENTRIES = 500_000
"""With more entries in A, even the factorisation that would tell the cost takes too long."""
_STEPS, _TIME_CONSTANTS = 1000, 100
"""A campaign has about this many steps at least, and lasts this many of the slowest time constant."""
_PARTS = 8
"""The series converges in a step of about this share of the longest that still sees every vibration."""
_SECONDS_PER_ENTRY = 1e-9


def campaign_seconds(model: HybridModel, slowest: float) -> float:
    """For a model whose slowest time constant is that. Each step of the series solves once with sparse factors."""
    return max(_seconds(corner, slowest) for name in model.reachable for corner in _corners(model.modes[name]))


def _corners(mode: Mode) -> list[Mode]:
    return [mode.corners[0], mode.corners[-1]] if mode.corners else [mode]


def _seconds(mode: Mode, slowest: float) -> float:
    if (entries := (mode.A != 0).sum()) > _MOST_ENTRIES:
        return math.inf
    fill = diagonal_lu(sum(part * slowest**power for power, part in enumerate(polynomial(mode))), 0.01).nnz
    steps = max(_STEPS, _PARTS * _TIME_CONSTANTS * slowest / longest_step(mode))
    return float(_SECONDS_PER_ENTRY * steps * EASY_TERMS * (fill + 2 * entries))
