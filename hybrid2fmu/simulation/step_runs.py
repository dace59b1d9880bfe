"""Runs in which the inputs and the switches take random steps. A plant is explored and tested with such runs."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.system import HybridModel

STEPS = 24
SAMPLES = 16 * STEPS
"""The outputs are compared at about this many instants of a run."""
_AT_AN_END = 0.4
"""The share of the values that lie at an end of their range, where limiters and thermostats act."""
SWING = 0.1
"""An input that has no range moves this share of its size away from its start."""
_LENGTHS, _WIDEST = 5, 256.0
"""A set of runs has this many lengths. The longest is at least this many times the shortest."""
_FIXED_VALUES = 3
"""Each length is run this many times if a parameter cannot change within a run."""
_TEST_STREAM = 2
"""The exploration draws from the streams before this one, so no test repeats one of its runs."""


def working_ranges(inputs: Sequence[Signal], nominals: Array) -> Array:
    """A row of the lowest and one of the highest value that runs give each input."""
    ends = []
    for signal, nominal in zip(inputs, nominals, strict=True):
        start, swing = signal.start_value, SWING * max(abs(signal.start_value), nominal)
        ends.append(signal.range or (signal.nearest(start - swing), signal.nearest(start + swing)))
    return np.reshape(ends, (-1, 2)).T


def run_lengths(slowest: float, quickest: float, longest: float = math.inf) -> list[float]:
    """From runs in which each step settles, or that last ``longest``, down to those whose steps are far too short to.

    Each mode has a slowest time constant. ``slowest`` and ``quickest`` are the largest and the least of these.
    """
    top = min(STEPS * slowest, longest)
    return [float(f"{own:.2g}") for own in np.geomspace(top, min(top, STEPS * quickest) / _WIDEST, _LENGTHS)]


def random_inputs(ranges: Array, random: np.random.Generator) -> Array:
    """A row for each step of a run."""
    spread = 1 / (1 - _AT_AN_END)
    shares = np.clip(0.5 + spread * random.uniform(-0.5, 0.5, (STEPS, ranges.shape[1])), 0, 1)
    return np.asarray(np.clip(ranges[0] + shares * (ranges[1] - ranges[0]), *ranges))


def step_runs(
    model: HybridModel, ranges: Array, lengths: Sequence[float], fixed: Collection[str], seed: int, extra: int = 0
) -> list[Scenario]:
    """The tests of a model against its plant: random steps for each length, and the inputs held at either end.

    ``ranges`` are those of its inputs. The ``fixed`` parameters keep one value in a run.
    """
    limits = np.hstack([ranges, np.reshape([(one.min, one.max) for one in model.parameters], (-1, 2)).T])
    is_fixed = [False] * len(model.inputs) + [one.name in fixed for one in model.parameters]
    positions = np.array(list(model.switching.positions) if model.switching else [()])

    def scenario(name: str, length: float, values: Array, chosen: Array) -> Scenario:
        inputs, parameters = np.hsplit(np.vstack([values, values[-1:]]), [len(model.inputs)])
        columns = positions[np.append(chosen, chosen[-1])].T
        switches = {one.name: own for one, own in zip(model.switches or (), columns, strict=True)}
        times = np.linspace(0, length, len(inputs))
        return Scenario(times, inputs, None, name, None, parameters if model.parameters else None, switches)

    runs = []
    for number in range(len(lengths) * (_FIXED_VALUES if fixed else 1) + extra):
        random, length = np.random.default_rng([seed, _TEST_STREAM, number]), lengths[number % len(lengths)]
        values = random_inputs(limits, random)
        chosen = np.concatenate([random.permutation(len(positions)), random.integers(len(positions), size=STEPS)])
        values[:, is_fixed] = values[0, is_fixed]
        runs.append(scenario(f"random steps {number + 1}", length, values, random.permutation(chosen[:STEPS])))
    for name, values, position in (("low", limits[:1], 0), ("high", limits[1:], len(positions) - 1)):
        runs.append(scenario(f"held {name}", max(lengths) / 2, values, np.array([position])))
    return runs
