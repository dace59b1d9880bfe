"""Follow a plant through runs, and note each mode that it visits and each change between two."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.formats.fmu.recovery.instance import Event, PlantFailure, Route
from hybrid2fmu.formats.fmu.recovery.pieces import Sampler, bisected
from hybrid2fmu.formats.fmu.variables import Entry
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.switches import Position

Cause = tuple[Literal["switch"], Position] | tuple[Literal["indicator", "corner", "time"], int]
"""A new position of the switches, an indicator by number, a limiter's corner towards a mode by number, or the time."""

_SAMPLES = np.array([0.003, 0.02, 0.08, 0.2, 0.4, 0.6, 0.8, 1.0])
"""The shares of each hold of the inputs at which the plant is compared with its present piece."""
_KEPT_POINTS, _KEPT_CROSSINGS = 400, 12
_MOST_AT_ONCE = 20
"""The most guards, or corners, on one straight segment."""
_MOST_PATTERNS = 8 * limits.RECOVERED_MODES
"""Modes that differ only in the signs of the indicators are merged later, so there may be more of those."""
_MOST_VALUES = 16
"""An Integer output with more values than this counts something, and does not follow the mode."""
MOST_EVENTS, MOST_EVALUATIONS = 16, 12_000
"""A hold of the inputs is cut short after so many of the plant's own events, or evaluations of its derivatives."""


class TooManyModes(Exception):
    """The plant has more modes than the limit."""


class StartOver(Exception):
    """Something was learnt that changes what counts as one mode."""


@dataclass(eq=False)
class Visited:
    """A mode as the plant showed it. Its ``matrix`` was taken at the ``anchor``, and ``points`` were inside it."""

    number: int
    position: Position
    signs: tuple[bool, ...]
    discrete: tuple[int, ...]
    matrix: Array
    anchor: Array
    route: Route
    points: list[Array] = field(default_factory=list)
    count: int = 0
    longest_stay: float = 0.0


@dataclass(frozen=True, eq=False)
class Crossing:
    """The plant went from the point ``inside`` a mode to one ``beyond`` it, ``wait`` seconds after entering it.

    The event iteration then gave the ``target``, and the point ``after``.
    """

    target: Visited
    inside: Array
    beyond: Array
    after: Array
    wait: float


class Explorer:
    """``discrete`` are the Boolean and Integer outputs. Only ``ranged`` inputs, by place, can be parameters."""

    def __init__(self, sampler: Sampler, discrete: list[Entry], ranged: dict[int, tuple[float, float]]) -> None:
        self.sampler, self.plant, self.discrete, self.ranged = sampler, sampler.plant, discrete, ranged
        self.modes: list[Visited] = []
        self.crossings: dict[tuple[Visited, Cause], list[Crossing]] = defaultdict(list)
        self.time_varying: set[int] = set()
        """The rows that have changed at a fixed point with no event."""
        self.seen: set[tuple[int, Cause, int]] = set()
        self._different: list[Visited] = []

    def begin(self) -> None:
        """Start a run."""
        self.point = self.plant.restart()
        self.route: Route = ()
        self._last_event, self._entered = 0.0, 0.0
        self.mode = self.modes[0] if self.modes else self._mode_at(self.point)

    @property
    def is_spent(self) -> bool:
        """Whether the last hold has had its share of work."""
        return self.events > MOST_EVENTS or self.plant.evaluations - self._evaluations > MOST_EVALUATIONS

    def untried(self, positions: list[Position]) -> list[Position]:
        """Those to which the switches have not yet gone from the present mode."""
        tried = {self.mode.position, *(cause[1] for mode, cause in self.crossings if mode is self.mode)}
        return [position for position in positions if position not in tried]

    def hold(self, inputs: Array, position: Position, seconds: float, shares: Array = _SAMPLES) -> None:
        """Change the switches and the inputs, and run on for so long. May raise PlantFailure."""
        self.events, self._evaluations = 0, self.plant.evaluations
        if position != self.plant.position:
            self._event(("switch", position), self.point, position)
        self._ramp_to(inputs)
        for end in self.plant.time + seconds * shares:
            while self.plant.time < end and not self.is_spent:
                inside = self.point
                reached, is_event = self.plant.advance(inside, end)
                self._follow(reached)
                if is_event:
                    self.events += 1
                    self._event(self._cause(inside, reached), inside, position)

    def _ramp_to(self, inputs: Array) -> None:
        """The inputs move along a line, in no time. So the guards that a step would leap over are met one by one."""
        for _ in range(_MOST_AT_ONCE):
            inside, goal = self.point, np.append(self.point[: self.plant.size], inputs)
            if self.plant.signs(goal) == self.mode.signs:
                break
            edge = bisected(lambda point: self.plant.signs(point) != self.mode.signs, inside, goal, 30)
            self._follow(edge)
            self._event(self._cause(inside, edge), inside, self.plant.position)
        self._follow(np.append(self.point[: self.plant.size], inputs))

    def _cause(self, inside: Array, beyond: Array) -> Cause:
        """An indicator that has changed at a point well inside the mode too depends on the time."""
        was, now = self.mode.signs, self.plant.signs(beyond)
        before = [self.plant.signs(own) for own in (inside, *self.mode.points[:3])]
        crossed = [k for k, sign in enumerate(was) if sign != now[k] and any(own[k] == sign for own in before)]
        return ("indicator", crossed[0]) if crossed else ("time", 0)

    def _event(self, cause: Cause, inside: Array, position: Position) -> None:
        beyond, wait = self.point, self.plant.time - self._last_event
        self.route = (*self.mode.route, Event(wait, beyond, position))
        self._last_event, self.point = self.plant.time, self.plant.settle(beyond, position)
        self._note(cause, self._mode_at(self.point), inside, beyond, self.point)

    def _follow(self, goal: Array) -> None:
        """Move along a line to this point, through the corners of limiters, which have no event indicators."""
        for _ in range(_MOST_AT_ONCE):
            if self.sampler.fits(self.mode.matrix, goal):
                break
            if self._known_at(goal, self.mode.signs) is None and self._has_learnt_curvature(goal):
                continue
            inside, self.route = self.point, self.mode.route
            edge = bisected(lambda point: not self.sampler.fits(self.mode.matrix, point), inside, goal, 30)
            for halving in range(12):
                target = self._mode_at(edge + (goal - edge) / 2**halving, self.mode.signs)
                if self.sampler.fits(target.matrix, edge):
                    break
            if target is self.mode:
                break
            self.point = edge
            self._note(("corner", target.number), target, inside, edge, edge)
        self.point = goal
        if self.plant.signs(goal) == self.mode.signs:
            self._remember(goal)

    def _has_learnt_curvature(self, goal: Array) -> bool:
        """Whether the misfit here is no corner. Its rows are then left out, or an input becomes a parameter."""
        sampler, mode = self.sampler, self.mode
        if drifting := np.flatnonzero(sampler.misfit(mode.matrix, mode.anchor) > 1).tolist():
            self.time_varying.update(drifting)
            sampler.curved.update(drifting)
            return True
        if not (bent := sampler.bent_rows(mode.matrix, mode.anchor, goal)):
            return False
        room = min(len(sampler.scale) - self.plant.size - 1, limits.FOUND_PARAMETERS) - len(sampler.held)
        points = [self._clear_of_the_ends(point) for point in (goal, (goal + mode.anchor) / 2)]
        if found := [index for index in sampler.multipliers(mode.matrix, points) if index in self.ranged][
            : max(room, 0)
        ]:
            sampler.held |= {index: sum(self.ranged[index]) / 2 for index in found}
            sampler.curved.clear()
            raise StartOver
        sampler.curved.update(bent)
        return True

    def _clear_of_the_ends(self, point: Array) -> Array:
        """A plant need not be defined beyond the ranges of its inputs."""
        point = point.copy()
        for index, (low, high) in self.ranged.items():
            point[index] = np.clip(point[index], 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        return point

    def _note(self, cause: Cause, target: Visited, inside: Array, beyond: Array, after: Array) -> None:
        source, wait = self.mode, self.plant.time - self._entered
        if target is source and np.array_equal(beyond, after):
            return
        self.seen.add((source.number, cause, target.number))
        known = self.crossings[source, cause]
        if sum(one.target is target for one in known) < _KEPT_CROSSINGS:
            known.append(Crossing(target, inside, beyond, after, wait))
        source.longest_stay = max(source.longest_stay, wait)
        self.mode, self._entered = target, self.plant.time

    def _remember(self, point: Array) -> None:
        """Reservoir sampling keeps a fair sample of the points of a mode."""
        mode = self.mode
        mode.count += 1
        if len(mode.points) < _KEPT_POINTS:
            mode.points.append(point)
        elif (place := self.sampler.random.integers(mode.count)) < _KEPT_POINTS:
            mode.points[place] = point

    def known_mode(self, point: Array) -> Visited | None:
        """The mode that the plant is in at this point, if that was visited."""
        return self._known_at(point, self.plant.signs(point))

    def _known_at(self, point: Array, signs: tuple[bool, ...]) -> Visited | None:
        """Two modes may agree at one point. So the plant is also asked at points where a known mode has held."""
        key = self.plant.position, signs, self.plant.discrete(self.discrete)
        for mode in (mode for mode in self.modes if (mode.position, mode.signs, mode.discrete) == key):
            if all(self.sampler.fits(mode.matrix, own) for own in (point, mode.anchor, *mode.points[-2:])):
                return mode
        return None

    def _mode_at(self, point: Array, signs: tuple[bool, ...] | None = None) -> Visited:
        signs = self.plant.signs(point) if signs is None else signs
        if mode := self._known_at(point, signs):
            return mode
        key = self.plant.position, signs, self.plant.discrete(self.discrete)
        matrix, anchor = self.sampler.piece_at(point)
        for mode in self.modes:
            if (mode.position, mode.signs, mode.discrete) == key and self.sampler.are_alike(mode.matrix, matrix, point):
                return mode
        self.modes.append(mode := Visited(len(self.modes), *key, matrix, anchor, self.route))
        self._require_few_modes(mode)
        return mode

    def is_like(self, first: Visited, second: Visited) -> bool:
        """Whether two modes differ in nothing but the signs of the indicators, as far as their first matrices tell."""
        if (first.position, first.discrete) != (second.position, second.discrete):
            return False
        return self.sampler.are_alike(first.matrix, second.matrix, first.anchor)

    def _require_few_modes(self, new: Visited) -> None:
        for number in range(len(self.discrete)):
            if len({mode.discrete[number] for mode in self.modes}) > _MOST_VALUES:
                del self.discrete[number]
                raise StartOver
        if not any(self.is_like(mode, new) for mode in self._different):
            self._different.append(new)
        if len(self._different) > limits.RECOVERED_MODES or len(self.modes) > _MOST_PATTERNS:
            raise TooManyModes

    def enter(self, mode: Visited, settings: dict[str, float] | None = None) -> None:
        """Bring a fresh instance into this mode. PlantFailure if its route leads elsewhere."""
        self.plant.enter(mode.route, settings)
        if self.plant.discrete(self.discrete) != mode.discrete:
            raise PlantFailure("the same events did not lead to the same mode again")
