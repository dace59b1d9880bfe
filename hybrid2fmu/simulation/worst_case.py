"""The one search for the run in which a reduced model errs most, in the L2 sense.

For a fixed schedule of events and parameter values, the error's energy is a quadratic form in the inputs, and Lanczos's
method finds its largest value. A random local search varies the schedule. The energies are exact, so every gain that
is found is one that a run really shows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.parameters import corner_values, inner_values
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.threads import checkpoint

_ROWS = 200
_FIRST_ITERATIONS, _WARM_ITERATIONS, _LAST_ITERATIONS = 4, 3, 12
"""For a new schedule, for one that starts from the worst inputs so far, and for the worst of all."""
_MOST_CORNERS = 8
"""Each value of the parameters costs an exponential for each mode, so only this many corners are drawn."""
_LEAST_LEVEL = 1e-2
"""The start and the offsets cannot be scaled, so the inputs are. This keeps them within 100 times their size."""


@dataclass(frozen=True)
class _Change:
    """Each of the ``exits`` counts among the transitions of the mode at hand. A ``point`` sets the parameters."""

    exits: tuple[int, ...]
    point: int | None


@dataclass(frozen=True, eq=False)
class _Trial:
    """The ``changes`` come before the rows that they are listed under."""

    step: int
    changes: Mapping[int, _Change]
    gain: float = 0.0
    plan: Plan | None = None


@dataclass(frozen=True, eq=False)
class WorstCaseSearch:
    """Runs whose rows last one of the ``steps``, which end by the ``horizon``, and keep the ``dwell_time``.

    They start from rest, unless ``free_energy`` gives, for a run's length, the energy that the initial state and the
    offsets count for. The size of the inputs is then part of the result.
    """

    system: ErrorSystem
    steps: Sequence[float]
    random: np.random.Generator
    dwell_time: float = 0.0
    horizon: float = math.inf
    free_energy: Callable[[float], float] | None = None

    def run(self, trials: int, enough: float = math.inf) -> tuple[float, Plan]:
        """The largest gain and its run. Half of the ``trials`` are random, and half near the worst so far.

        The search ends as soon as a gain is above ``enough``.
        """
        can_change = self.system.models[0].live_transitions or self._points
        trials = trials if can_change else len(self.steps)
        worst = self._climbed(self._periodic(0), _FIRST_ITERATIONS)
        for number in range(1, trials):
            checkpoint(f"searching for the worst case, run {number + 1} of {trials}")
            if worst.gain > enough:
                break
            if 2 * number < trials or not can_change:
                trial = self._climbed(self._periodic(number), _FIRST_ITERATIONS)
            else:
                trial = self._climbed(self._mutated(worst), _WARM_ITERATIONS, worst.plan)
            worst = max(worst, trial, key=lambda one: one.gain)
        if worst.gain <= enough:
            worst = max(worst, self._climbed(worst, _LAST_ITERATIONS, worst.plan), key=lambda one: one.gain)
        assert worst.plan is not None
        return worst.gain, worst.plan

    @cached_property
    def _points(self) -> list[tuple[float, ...]]:
        if not (parameters := self.system.models[0].parameters):
            return []
        corners = corner_values(parameters)
        return [corners[at] for at in self.random.permutation(len(corners))[:_MOST_CORNERS]] + inner_values(parameters)

    def _change(self) -> _Change:
        """Two events at one instant can do more than either, unless a dwell time forbids that."""
        count = 1 if self.dwell_time else int(self.random.integers(1, 3))
        point = int(self.random.integers(len(self._points))) if self._points else None
        if self._points and self.random.random() < 0.5:
            count = 0
        return _Change(tuple(self.random.integers(1 << 16, size=count).tolist()), point)

    def _periodic(self, number: int) -> _Trial:
        step, random = number % len(self.steps), self.random
        spacing = int(min(math.ceil(self.dwell_time / self.steps[step]), _ROWS / 4))
        period = spacing + int(2 ** random.uniform(0, 6))
        cycle = [self._change() for _ in range(random.integers(1, 5) + bool(self._points))]
        rows = range(random.integers(period), _ROWS, period)
        return _Trial(step, {row: cycle[turn % len(cycle)] for turn, row in enumerate(rows)})

    def _mutated(self, trial: _Trial) -> _Trial:
        """Stretch the schedule. Or add, move or drop a change where the input is strong, as the rest hardly matters."""
        assert trial.plan is not None
        random, changes, energy = self.random, trial.changes, trial.plan.input_energy
        strength = np.interp(np.arange(_ROWS) * len(energy) / _ROWS, np.arange(len(energy)), energy) + 1e-300
        row = min(_ROWS - 1, int(random.choice(_ROWS, p=strength / strength.sum()) + random.integers(4)))
        nearest = min(changes, key=lambda other: abs(other - row), default=row)
        others = {key: change for key, change in changes.items() if key != nearest}
        factor = math.exp(random.normal(0, 0.3))
        options = (
            {**changes, row: self._change()},
            {**others, row: changes.get(nearest) or self._change()},
            others,
            {round(row + (key - row) * factor): change for key, change in changes.items()},
        )
        return _Trial(trial.step, options[random.integers(len(options))])

    def _laid_out(self, trial: _Trial) -> Plan:
        """The steps of a schedule, with noise for inputs.

        A change that comes too early is waited for in longer steps.
        """
        model, step = self.system.models[0], self.steps[trial.step]
        wait = step * 2 ** max(0, math.frexp(min(self.dwell_time, self.horizon) / 8 / step)[1] - 1)
        steps, firings, points = list[float](), list[tuple[int, int]](), list[int]()
        mode, point, time, free_at = model.initial_mode, 0, 0.0, 0.0
        for row in range(_ROWS):
            if change := trial.changes.get(row):
                while time < min(free_at, self.horizon):
                    steps, points, time = [*steps, wait], [*points, point], time + wait
                for pick in change.exits if model.exits(mode) else ():
                    exits = model.exits(mode)
                    fired = (len(steps), model.events.index(exits[pick % len(exits)].event)) if exits else None
                    if fired and (not firings or fired >= firings[-1]):  # An FMU fires them in the model's order.
                        firings.append(fired)
                        mode = exits[pick % len(exits)].target
                point, free_at = point if change.point is None else change.point, time + self.dwell_time
            steps.append(step)
            points.append(point)
            time += step
        inputs = self.random.standard_normal((len(steps), len(model.inputs)))
        plan = Plan("search", 0.0, np.array(steps), inputs, np.array(firings, int).reshape(-1, 2))
        if self._points:
            plan = replace(plan, parameters=np.array(self._points)[points])
        # Whole steps where there are some, because a step of a new size costs an exponential.
        return plan.first(count) if (count := plan.count_within(self.horizon)) else plan.until(self.horizon)

    def _climbed(self, trial: _Trial, iterations: int, start: Plan | None = None) -> _Trial:
        """With the worst inputs for its schedule. The last unknown scales the start and the offsets."""
        plan = self._laid_out(trial)
        free = math.sqrt(self.free_energy(plan.duration)) if self.free_energy else 0.0
        roots, inputs = np.sqrt(plan.steps)[:, None], plan.inputs
        if start is not None and start.inputs.shape == inputs.shape:
            inputs = start.inputs + 0.02 * np.abs(start.inputs).max() * inputs / np.abs(inputs).max()
        elif free:
            inputs = inputs * free / np.linalg.norm(inputs * roots)
        gradient = self.system.energy_gradient(plan)

        def image(vector: Array) -> Array:
            by_inputs, by_level = gradient(vector[:-1].reshape(inputs.shape) / roots, vector[-1] / (free or math.inf))
            return np.append(by_inputs / roots, by_level / (free or math.inf))

        with np.errstate(all="ignore"):
            energy, vector = _largest_eigenpair(image, np.append(inputs * roots, free), iterations)
        inputs = vector[:-1].reshape(inputs.shape) / roots
        if not (energy < math.inf and inputs.any()):
            return replace(trial, gain=math.sqrt(energy), plan=plan)
        scale = free / math.copysign(max(abs(vector[-1]), _LEAST_LEVEL), vector[-1]) or 1 / np.abs(inputs).max()
        return replace(trial, gain=math.sqrt(energy), plan=replace(plan, inputs=scale * inputs))


def _largest_eigenpair(image: Callable[[Array], Array], start: Array, iterations: int) -> tuple[float, Array]:
    """By Lanczos's method, for a positive semidefinite map. The value is infinite if the map overflows."""
    basis, images = [start], list[Array]()
    for _ in range(iterations):
        basis[-1] = basis[-1] / np.linalg.norm(basis[-1])
        images.append(image(basis[-1]))
        if not np.isfinite(np.square(images[-1]).sum()):
            return math.inf, start
        new = images[-1] - (basis @ images[-1]) @ basis
        if np.linalg.norm(new) <= 1e-8 * np.linalg.norm(images[-1]):
            break
        basis.append(new - (basis @ new) @ basis)
    known = np.array(basis[: len(images)])
    values, vectors = np.linalg.eigh(known @ np.transpose(images))
    return max(float(values[-1]), 0.0), vectors[:, -1] @ known
