"""The L2 error between two FMUs from their samples alone, for FMUs that carry no model or a large one."""

from collections.abc import Callable

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan

_FIRST_SAMPLES = 12_000
_MOST_SAMPLES = 500_000
_ACCURACY = 2e-3
_RADAU_NODES = np.array([0, 4 - 6**0.5, 4 + 6**0.5, 10]) / 10
_RADAU_WEIGHTS = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36


def radau_plan(plan: Plan, parts: int = 1) -> Plan:
    """The plan with each step cut into ``parts``, and each part at the three nodes of Radau's rule.

    The last node is the end of the part. None is at its start, where an input or an event makes the error jump.
    """
    shares = np.tile(np.diff(_RADAU_NODES), parts) / parts
    return plan.divided(np.full(len(plan.steps), len(shares)), np.outer(plan.steps, shares).ravel())


def radau_energy(plan: Plan, errors: Array) -> Array:
    """∫|y − ŷ|² over each step of ``plan``, from y − ŷ at the samples of a ``radau_plan`` of it."""
    squares = np.square(errors[1:]).sum(axis=1).reshape(len(plan.steps), -1, len(_RADAU_WEIGHTS))
    return np.asarray(plan.steps * (squares @ _RADAU_WEIGHTS).mean(axis=1))


def _rule(depth: int, parts: int) -> tuple[Array, Array, Array]:
    """Sub-steps of a unit step, and the weights of Simpson's rule on all their ends and on every other.

    Panels halve towards the start, ``depth`` times, because a jump or a new input starts transients of
    every speed there. The first sub-step is next to nothing, and gives the value just after the jump.
    """
    panels = 2.0 ** -np.append(depth, np.arange(depth, 0, -1))
    steps = np.repeat(panels / parts, parts)
    weights = np.zeros((2, len(steps) + 1))
    for row, stride in zip(weights, (1, 2), strict=True):
        widths = steps[:: 2 * stride] * stride / 3
        row[: -2 * stride + 1 : 2 * stride] += widths
        row[stride :: 2 * stride] += 4 * widths
        row[2 * stride :: 2 * stride] += widths
    return np.append(steps[0] / 1024, steps), weights[0], weights[1]


def sampled_energy(plan: Plan, error: Callable[[Plan], Array], floor: float) -> tuple[Array, bool]:
    """∫|y − ŷ|² over each step, and whether the refinement settled.

    ``error`` runs both FMUs and gives y − ŷ at the samples. Energy below ``floor`` is round-off.
    """
    count = len(plan.steps)
    depth, parts = int(np.clip(_FIRST_SAMPLES / count / 4, 3, 16)), 4
    least = 8 * np.spacing(np.abs(plan.times).max())
    while True:
        shares, fine, coarse = _rule(depth, parts)
        steps = np.maximum(np.outer(plan.steps, shares).ravel(), least)
        squares = np.square(error(plan.divided(np.full(count, len(shares)), steps))[1:]).sum(axis=1).reshape(count, -1)
        energy = plan.steps * (squares @ fine)
        doubt = plan.steps * np.abs(squares @ (fine - coarse))
        is_settled = bool(not doubt.sum() > _ACCURACY * energy.sum() + floor)
        if is_settled or 2 * len(steps) > _MOST_SAMPLES:
            return energy, is_settled
        early = plan.steps * np.abs((squares[:, :parts] - squares[:, [parts]]) @ (fine - coarse)[:parts])
        depth, parts = (depth + 6, parts) if early.sum() > 0.3 * doubt.sum() and depth < 30 else (depth, 2 * parts)
