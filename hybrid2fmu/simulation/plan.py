"""A scenario as the steps that an FMU can take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import located
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.switches import NamedSwitch, Position

LEAST_SAMPLES = 200


def power_of_two(value: float) -> float:
    """The largest power of two up to ``value``. Sums of these are exact, and their exponentials are shared."""
    return math.ldexp(0.5, math.frexp(value)[1])


@dataclass(frozen=True, eq=False)
class Plan:
    """From ``start``, step k lasts ``steps[k]`` with ``inputs[k]`` held.

    Each row of ``firings`` is a step and an event, by index, that fires at the start of that step.
    """

    name: str
    start: float
    steps: Array
    inputs: Array
    firings: Array
    is_free: bool = False
    """Whether the FMUs fire their own events too."""
    parameters: Array | None = None
    """Their values in each step. None leaves them at their start."""
    switches: Array | None = None
    """For each firing, the values that the switches, or else ``select``, get then. Both FMUs get just these."""

    @property
    def times(self) -> Array:
        """The start, and the end of each step."""
        return np.asarray(self.start + np.append(0.0, np.cumsum(self.steps)))

    @property
    def duration(self) -> float:
        """The length of the run."""
        return float(self.steps.sum())

    @property
    def input_energy(self) -> Array:
        """∫|u|² over each step."""
        return np.asarray(self.steps * np.square(self.inputs).sum(axis=1))

    def stretches(self) -> Iterator[tuple[list[int], range]]:
        """The events that fire together, and the steps from there to the next such."""
        batches: dict[int, list[int]] = {0: []}
        for step, event in self.firings.tolist():
            batches.setdefault(step, []).append(event)
        ends = [*list(batches)[1:], len(self.steps)]
        return ((events, range(first, end)) for (first, events), end in zip(batches.items(), ends, strict=True))

    def parameters_at(self, steps: Array | slice) -> Array | None:
        """Their values in those steps."""
        return None if self.parameters is None else self.parameters[steps]

    def divided(self, counts: Array, steps: Array) -> Plan:
        """The plan with step k cut into ``counts[k]`` parts, whose lengths are ``steps``."""
        firings = np.column_stack([(np.cumsum(counts) - counts)[self.firings[:, 0]], self.firings[:, 1]])
        rows = np.repeat(np.arange(len(counts)), counts)
        return replace(
            self, steps=steps, inputs=self.inputs[rows], firings=firings, parameters=self.parameters_at(rows)
        )

    def cut_at(self, times: Array) -> Plan:
        """The plan with steps that end at these times too, unless one does so already."""
        own, slack = self.times, 1e-9 * self.duration
        times = np.unique(times[(times > own[0]) & (times < own[-1])])
        after = np.searchsorted(own, times)
        is_apart = np.minimum(own[after] - times, times - own[after - 1]) > slack
        if not (is_apart := is_apart & (np.diff(times, prepend=-np.inf) > slack)).any():
            return self
        counts = 1 + np.bincount(after[is_apart] - 1, minlength=len(self.steps))
        steps = np.diff(np.sort(np.concatenate([own, times[is_apart]])))
        return self.divided(counts, np.where(np.repeat(counts, counts) == 1, np.repeat(self.steps, counts), steps))

    def _with_firings(self, kept: Array) -> Plan:
        return replace(
            self, firings=self.firings[kept], switches=None if self.switches is None else self.switches[kept]
        )

    def with_last_events(self) -> Plan:
        """Of the events at one instant only the last, which is all that a switch can tell."""
        steps = self.firings[:, 0]
        return self._with_firings(np.append(steps[1:] != steps[:-1], True)[: len(steps)])

    def switches_by_step(self, start: Sequence[float]) -> Array:
        """The values that the switches hold in each step. They have their ``start`` until the first firing."""
        assert self.switches is not None
        fired = np.searchsorted(self.firings[:, 0], np.arange(len(self.steps)), "right")
        return np.asarray(np.vstack([start, self.switches]).astype(int)[fired])

    def first(self, count: int) -> Plan:
        """The plan's first ``count`` steps."""
        head = self._with_firings(self.firings[:, 0] < count)
        return replace(
            head, steps=self.steps[:count], inputs=self.inputs[:count], parameters=self.parameters_at(slice(count))
        )

    def count_within(self, duration: float) -> int:
        """How many steps end within ``duration`` of the start, up to round-off."""
        return int(np.searchsorted(np.cumsum(self.steps), duration * (1 + 1e-9), "right"))

    def until(self, duration: float) -> Plan:
        """The plan cut off ``duration`` after its start."""
        count = self.count_within(duration)
        rest = duration - self.steps[:count].sum()
        if count == len(self.steps) or rest <= 1e-9 * duration:
            return self.first(count)
        return replace(self.first(count + 1), steps=np.append(self.steps[:count], rest))

    def scenario(self, events: Sequence[str], switches: Sequence[NamedSwitch] = ()) -> Scenario:
        """The plan as a scenario again."""
        rows = [
            (step, event)
            for fired, steps in self.stretches()
            for step in steps
            for event in ([events[index] for index in fired] if fired and step == steps.start else [""])
        ]
        at = [step for step, _ in rows]
        inputs, parameters = self.inputs[[*at, at[-1]]], self.parameters_at(np.array([*at, at[-1]]))
        fired, columns = [*(event for _, event in rows), ""], {}
        if switches and self.switches is not None:
            values = self.switches_by_step([one.start or 0 for one in switches])[[*at, at[-1]]]
            columns = {one.name: own for one, own in zip(switches, values.T, strict=True)}
        return Scenario(self.times[[*at, -1]], inputs, fired, self.name, None, parameters, columns)


def plan_for(scenario: Scenario, events: Sequence[str], samples: int = LEAST_SAMPLES) -> Plan:
    """The steps that play ``scenario``, cut into about ``samples`` or more, which is enough to draw.

    An FMU fires simultaneous events in the model's order, and only in a step. So events in another
    order, and those at the stop time, each get a step of their own, too short to matter.
    """
    time = scenario.time
    span = float(time[-1] - time[0]) or 1.0
    instant = power_of_two(max(span * 2.0**-44, 8 * math.ulp(np.abs(time).max())))
    number = {event: index for index, event in enumerate(events)}
    steps: list[float] = []
    rows: list[int] = []
    firings: list[tuple[int, int]] = []
    waiting = 0
    for row, (length, event) in enumerate(zip([*_snapped(np.diff(time)).tolist(), 0.0], scenario.events, strict=True)):
        if event:
            if waiting and (number[event] < firings[-1][1] or waiting == limits.EVENTS_PER_STEP):
                steps.append(instant)
                rows.append(row)
                waiting = 0
            firings.append((len(steps), number[event]))
            waiting += 1
        if length or (row == len(time) - 1 and (waiting or not steps)):
            steps.append(length or instant)
            rows.append(row)
            waiting = 0
    lengths = np.array(steps)
    whole = Plan(scenario.name, float(time[0]), lengths, scenario.inputs[rows], np.array(firings, int).reshape(-1, 2))
    whole = whole if scenario.parameters is None else replace(whole, parameters=scenario.parameters[rows])
    counts = 2 ** np.floor(np.log2(np.maximum(1, lengths * samples / span))).astype(int)
    return whole.divided(counts, np.repeat(lengths / counts, counts))


def plan_with_switches(
    scenario: Scenario,
    events: Sequence[str],
    switches: Sequence[NamedSwitch],
    event_for: Callable[[Position], str],
    samples: int = LEAST_SAMPLES,
) -> Plan:
    """The same, with just the values that the scenario has for the switches. Each change counts as an event."""
    if not scenario.switches:
        return plan_for(scenario, events, samples)
    positions = scenario.positions(switches)
    changes = pairwise([tuple(int(one.start or 0) for one in switches), *positions])
    with located(scenario.name):
        fired = [event_for(after) if after != before else "" for before, after in changes]
    table = Scenario(scenario.time, scenario.inputs, fired, scenario.name, parameters=scenario.parameters)
    values = [position for position, event in zip(positions, fired, strict=True) if event]
    return replace(plan_for(table, events, samples), switches=np.array(values, int).reshape(-1, len(switches)))


def _snapped(lengths: Array) -> Array:
    """Steps that differ only by round-off made equal, so that they share one exponential."""
    values, where = np.unique(lengths, return_inverse=True)
    first = np.append(True, np.diff(values) > 1e-9 * values[1:])[: len(values)]
    groups = (np.cumsum(first) - 1)[where]
    equal = np.bincount(groups, lengths) / np.bincount(groups) if len(lengths) else lengths
    alone = np.bincount(np.cumsum(first) - 1) == 1
    return np.asarray(np.where(alone, values[first], equal)[groups])
