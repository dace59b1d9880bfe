"""Limited-memory BFGS with backtracking.

With n² unknowns, SciPy's L-BFGS-B spends as long on its bookkeeping for bounds as the objective takes, and holds
the interpreter's lock meanwhile, so two searches cannot share two cores.
"""

from collections import deque
from collections.abc import Callable
from typing import TypeVar

from hybrid2fmu.model.matrices import Array

Extra = TypeVar("Extra")
_MEMORY = 8
_MOST_HALVINGS = 12


def minimise(
    objective: Callable[[Array], tuple[float, Array, Extra]], x: Array, evaluations: int, length: float, least: float
) -> tuple[Array, Extra, int]:
    """The point reached, what else the objective returned there, and the number of evaluations.

    ``length`` scales the first step. The search ends early at a step that gains less than ``least``.
    """
    (value, slope, extra), count = objective(x), 1
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    while count < evaluations:
        direction, shares = -slope, []
        for step, change, curvature in reversed(history):
            shares.append(step @ direction / curvature)
            direction -= shares[-1] * change
        direction *= length
        for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
            direction += (share - change @ direction / curvature) * step
        size, rate = 1.0, float(slope @ direction)
        for _ in range(_MOST_HALVINGS):
            trial, count = objective(x + size * direction), count + 1
            if trial[0] <= value + 1e-4 * size * rate:
                break
            size *= min(0.5, max(0.05, -rate * size / (2 * (trial[0] - value - rate * size))))
        else:
            break
        step, change, gained = size * direction, trial[1] - slope, value - trial[0]
        if (curvature := float(step @ change)) > 1e-12 * (change @ change):
            history.append((step, change, curvature))
            length = curvature / float(change @ change)
        else:  # no inequality is active yet, and the objective is linear
            length *= 3
        x, (value, slope, extra) = x + step, trial
        if gained <= least:
            break
    return x, extra, count
