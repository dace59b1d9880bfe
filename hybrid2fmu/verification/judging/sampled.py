"""Plans and errors of sampled models, whose outputs are constant between samples."""

import math
from dataclasses import replace

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan

_NEAR = 1e-6
"""Instants this close, as a share of the sample time, count as one."""


def on_samples(plan: Plan, sample_time: float) -> Plan:
    """The same run over whole samples, with the inputs as they are sampled, and a stop in the middle of each."""
    count = max(1, math.ceil(plan.duration / sample_time - _NEAR))
    limits.require(count, limits.ROWS // 2, "samples in a scenario", "Shorten it.")
    times, grid = plan.times - plan.start, np.arange(2 * count + 1) * (sample_time / 2)
    fired = times[plan.firings[:, 0]]
    nearest = grid[np.minimum(np.rint(fired / (sample_time / 2)).astype(int), 2 * count - 1)]
    # Events that were at different steps must stay so, or they would fire in the model's order.
    is_first = np.append(True, np.diff(nearest) > 0)[: len(fired)]
    leader = fired[np.maximum.accumulate(np.where(is_first, np.arange(len(fired)), 0))]
    fired = np.where((np.abs(fired - nearest) < _NEAR * sample_time) & (fired == leader), nearest, fired)
    fired = np.minimum(fired, grid[-1] - _NEAR * sample_time)
    ends = np.union1d(grid, fired)
    sampled_at = np.floor(ends[:-1] / sample_time + 1e-3 * _NEAR) * sample_time
    rows = np.minimum(np.searchsorted(times, sampled_at + _NEAR * sample_time, "right") - 1, len(plan.steps) - 1)
    firings = np.column_stack([np.searchsorted(ends, fired), plan.firings[:, 1]])
    inputs, parameters = plan.inputs[rows], plan.parameters_at(rows)
    return replace(plan, steps=np.diff(ends), inputs=inputs, firings=firings, parameters=parameters)


def held_errors(plan: Plan, sample_time: float, difference: Array) -> Array:
    """The error during each step, which is the one in the middle of its sample."""
    times = plan.times - plan.start
    middles = (np.floor((times[:-1] + times[1:]) / 2 / sample_time) + 0.5 - _NEAR) * sample_time
    return np.asarray(difference[np.minimum(np.searchsorted(times, middles), len(difference) - 1)])
