"""A running model: its mode and state, its own events, and its samples. docs/models.md gives the rules.

This file is also copied into every Python FMU. templates/c/guards.h and own_steps.h do the same.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid2fmu.simulation.crossing import NO_GUARD, RunError, Watched
from hybrid2fmu.simulation.stepping import Clock

VALUE_NOISE = 1e-12
"""The round-off of a guard, as a share of its terms."""
TIME_NOISE = 1e-13
"""The time units by which a crossing may be missed. In Model Exchange that grows with the time."""
INSTANT = 1e-10
"""Transitions that are closer than this many time units have no time between them."""
TIMER_SLACK = 1e-10
"""A timer or a sample is due this share of its period early, since a host's clock adds up round-off."""
_ABOVE_ZERO = 1e-150
"""A strict guard can rest on a threshold of zero, where it has no round-off to keep it apart."""
MOST_IDLE = 100
"""So many transitions in a row, between which nothing moved by more than round-off, are chattering."""
MOST_IN_STEP = 100_000
MOST_SAMPLES = 100_000_000
UNKNOWN_SUCCESSOR = "The model does not know what the plant does then, so its outputs may be wrong from here on."


class Rule(NamedTuple):
    """A transition that fires itself once the mode has lasted ``after`` and row · [x; u] + constant ≥ 0.

    ``rate`` gives that guard's slope. A timer alone has a guard that is always true.
    """

    event: int
    label: str
    after: float
    row: NDArray[Any]
    rate: NDArray[Any]
    constant: float
    has_guard: bool
    is_strict: bool
    """A strict guard is false while it rests on its threshold. It still fires as it crosses."""
    warns: bool
    """Whether all that it does is to warn. After one such warning, no guard of this kind is watched any more."""


@dataclass(frozen=True)
class Machine:
    """What all runs of a model share. Each entry is by mode, and ``moves`` then by event: the target and the reset."""

    courses: Sequence[Any]
    readouts: Sequence[NDArray[Any]]
    moves: Sequence[dict[int, tuple[int, Any]]]
    rules: Sequence[Sequence[Rule]]
    sample_time: float | None
    time_unit: float
    """A second, or less for a model that is so fast that the allowances for round-off would swallow its motion."""


@dataclass
class Memory:
    """What a run's results depend on, beside its mode, its state and its clock. It is plain data."""

    start: float
    entered: float
    samples: int = 0
    held: list[float] | None = None
    """The outputs of a sampled model between two samples; None at a sample."""
    idle: int = 0
    involved: list[str] = field(default_factory=list)
    excuses: list[float] = field(default_factory=list)
    """How far each guard of this mode was past its threshold when it fired. So far past and going back, it is false."""
    warning: str = ""
    """What the host is to be told, once a guard that warns has become true."""


def slack(period: float, time: float) -> float:
    """How early something with this period counts as due."""
    return TIMER_SLACK * period + 2.0**-50 * abs(time)


@dataclass
class OwnTime:
    """The time of an FMU in Co-Simulation: the exact sum of its steps.

    A host that keeps its clock by ``t += h`` drifts from that sum, and after enough steps a sample or a timer would
    slip into another step. So the host's clock counts only where it leaps.
    """

    now: float = 0.0
    carry: float = 0.0
    expected: float | None = None
    """The host's time at the start of the next step."""

    def step(self, time: float, step: float, period: float | None) -> tuple[float, float]:
        """The start and the length of the host's step, in our own time."""
        blur = 2.0**-50 * (abs(time) + step)
        if self.expected is None:
            self.now = time
        elif abs(time - self.expected) > blur + 1e-9 * step:
            self.now += time - self.expected
        start, self.expected = self.now, time + step
        if period:  # A step that is the difference of two times has their round-off.
            even = period * round(step / period) if step > period else period / round(period / step)
            step = even if abs(even - step) <= min(blur, 1e-3 * step) else step
        added = step + self.carry
        self.now = start + added
        self.carry = added - (self.now - start)
        return start, step


class Run:
    """``taken`` collects the time and the event of each transition."""

    def __init__(self, machine: Machine, mode: int, vector: NDArray[Any], start: float) -> None:
        self.machine, self.mode, self.vector = machine, mode, vector
        self.clock, self.memory = Clock(), Memory(start, start)
        self.taken: list[tuple[float, int]] = []
        self.has_guards = any(machine.rules)
        self.most_in_step = MOST_IN_STEP

    def outputs(self) -> Any:
        """As they are now."""
        return self.machine.readouts[self.mode].dot(self.vector) if self.memory.held is None else self.memory.held

    def take(self, event: int, time: float) -> None:
        """Take an outside event, if it changes anything in this mode."""
        if event in self.machine.moves[self.mode]:
            self.memory.idle = 0
            self._move(event, time)

    def _move(self, event: int, time: float) -> None:
        (target, reset), size = self.machine.moves[self.mode][event], self.machine.courses[self.mode].size
        if reset is not None:
            self.vector = np.concatenate([reset @ self.vector[:size], self.vector[size:]])
        self.mode, self.memory.entered, self.memory.excuses = target, time, []
        self.taken.append((time, event))

    def settle(self, time: float, crossed: int = NO_GUARD) -> None:
        """Fire the model's own transitions until none is due. The guard ``crossed`` has just become true."""
        while self.has_guards and self.memory.held is None:
            rules = enumerate(self.machine.rules[self.mode])
            number = next((k for k, rule in rules if k == crossed or self._is_due(k, rule, time)), None)
            if number is None:
                return
            self._fire(number, time, number == crossed)
            crossed = NO_GUARD

    def advance(self, time: float, step: float) -> None:
        """Move on by ``step``, through every transition of the model's own up to and at its end."""
        if self.machine.sample_time:
            self._advance_samples(time + step, self.machine.sample_time)
            return
        if not self.has_guards:
            self.machine.courses[self.mode].advance(self.clock, self.vector, time, step, ())
            return
        left, earlier = step, len(self.taken)
        while left > 0:
            now, span, guards = time + (step - left), left, []
            for number, rule in enumerate(self.machine.rules[self.mode]):
                if rule.after and not self._is_armed(rule, now):
                    wait = self.memory.entered + rule.after - now
                    span = min(span, wait) if wait < left - slack(rule.after, now) / 2 else span
                elif rule.has_guard and self._is_armed(rule, now):
                    guards.append(self._watched(number, rule))
            clock = self.clock if span == step else None
            done, crossed = self.machine.courses[self.mode].advance(clock, self.vector, now, span, guards)
            left -= done
            self.settle(time + (step - left), crossed)
            if len(self.taken) - earlier > self.most_in_step:
                raise self._endless(now, f"more than {self.most_in_step:,} transitions in one step")

    def _advance_samples(self, end: float, period: float) -> None:
        """A sample is taken only when time moves on from it, so that events and inputs at its instant count."""
        memory = self.memory
        if memory.start + (memory.samples + MOST_SAMPLES) * period < end:
            raise RunError(f"The step to time {end:g} holds more than {MOST_SAMPLES:,} samples. Take shorter steps.")
        while True:
            now = memory.start + memory.samples * period
            if memory.held is not None:
                if now > end + slack(period, end):
                    return
                memory.held = None
                self.settle(now)
            if now >= end - slack(period, end):
                return
            memory.held, memory.samples = self.outputs().tolist(), memory.samples + 1
            self.machine.courses[self.mode].sample(self.vector)

    def _reading(self, rule: Rule) -> tuple[float, float, float, float]:
        """The guard's value, its slope, its round-off, and that with the round-off of the time."""
        value, rate = float(rule.row.dot(self.vector)) + rule.constant, float(rule.rate.dot(self.vector))
        noise = VALUE_NOISE * (float(np.abs(rule.row * self.vector).sum()) + abs(rule.constant))
        if not rate and abs(value) <= noise and rule.has_guard and not self.machine.sample_time:
            moment = 1e-15 * self.machine.time_unit  # The slope is taken this much later.
            rate = moment * self.machine.courses[self.mode].leaning(rule.rate, self.vector)
        return value, rate, noise, noise + abs(rate) * TIME_NOISE * self.machine.time_unit

    def _is_armed(self, rule: Rule, time: float) -> bool:
        if rule.warns:
            return not self.memory.warning
        return not rule.after or time >= self.memory.entered + rule.after - slack(rule.after, time)

    def _is_due(self, number: int, rule: Rule, time: float) -> bool:
        if not self._is_armed(rule, time):
            return False
        value, rate, _, doubt = self._reading(rule)
        if rate < 0:
            return value > doubt + (self.memory.excuses[number] if self.memory.excuses else 0.0)
        return value >= -doubt if rate else value > 0 or (value == 0 and not rule.is_strict)

    def _watched(self, number: int, rule: Rule) -> Watched:
        """A guard that is leaving its threshold must come back past where it is now."""
        value, rate, noise, doubt = self._reading(rule)
        shift = max(value, 0.0) + noise + 1e-15 * self.machine.time_unit * abs(rate) if value >= -doubt else 0.0
        shift += _ABOVE_ZERO * (value >= -doubt)
        return Watched(number, rule.row, shift - rule.constant, noise)

    def _fire(self, number: int, time: float, has_crossed: bool) -> None:
        memory, source, rule = self.memory, self.mode, self.machine.rules[self.mode][number]
        if rule.warns:
            memory.warning = f"At time {time:g} the guard of {rule.label} became true. {UNKNOWN_SUCCESSOR}"
            return
        value, rate, noise, doubt = self._reading(rule)
        gap = time - memory.entered
        is_instant = gap <= INSTANT * self.machine.time_unit + 4 * slack(0, time)
        is_still = is_instant or (rate > 0 and max(abs(value), rate * gap) <= 1e5 * noise)
        is_idle = rule.after <= 2 * slack(0, time) if rule.after else is_still
        memory.idle = memory.idle + 1 if is_idle else 0
        if rule.label not in (recent := memory.involved[-7:]) or memory.idle == 1:
            memory.involved = [*recent, rule.label] if memory.idle != 1 else [rule.label]
        if memory.idle > MOST_IDLE:
            raise self._endless(time, "chattering or Zeno behaviour")
        due, excuses = memory.entered + rule.after, memory.excuses or [0.0] * len(self.machine.rules[source])
        self._move(rule.event, due if rule.after and abs(time - due) <= slack(rule.after, time) else time)
        if self.mode == source:  # The other guards that fired at this instant keep their excuses.
            rules = enumerate(self.machine.rules[source])
            memory.excuses = [max(0.0, min(excuses[k], self._reading(other)[0])) for k, other in rules]
            past = min(value, self._reading(rule)[0], math.inf if has_crossed else doubt)
            memory.excuses[number] = 0.0 if rule.after else max(0.0, past)

    def _endless(self, time: float, what: str) -> RunError:
        return RunError(
            f"At time {time:.9g} the model switches without end ({what}), by {', '.join(self.memory.involved)}. "
            "Part the thresholds, add 'after' to a transition, or add a mode in which it rests."
        )
