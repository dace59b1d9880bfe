"""Turn the changes of mode that were seen into the edges of an automaton: guards, timers, switch events and resets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid2fmu.formats.fmu.recovery.exploring import Cause, Crossing, Explorer, Visited
from hybrid2fmu.formats.fmu.recovery.instance import PlantFailure
from hybrid2fmu.formats.fmu.recovery.pieces import extended
from hybrid2fmu.formats.fmu.recovery.planes import SAME, Plane, boundary, corner, crossing_axis
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.switches import Position

_MOST_FACETS = 4
"""An indicator such as |v| > 1 has two planes. One with more than this many is curved."""
_PAST, _RESET_STEP = 2.0**-10, 2.0**-14
"""How far beyond a guard an event is repeated, and the step of the differences there, as shares of the scales."""
_REACH = 4.0 ** np.arange(5)
"""A guard that no run crossed is sought up to these multiples of each coordinate's scale away."""


@dataclass(frozen=True, eq=False)
class Edge:
    """A transition from ``source``: at a ``plane``, ``after`` some seconds, or as the switches go to a ``position``.

    The ``reset`` maps [x; u; 1] to x. A ``target`` of None was never seen.
    """

    source: Visited
    target: Visited | None
    plane: Plane | None = None
    after: float | None = None
    position: Position | None = None
    reset: Array | None = None
    samples: list[Crossing] = field(default_factory=list)


class EdgeFinder:
    """``matrices`` are the accurate ones of the explorer's modes. ``doubts`` collects what no edge can express."""

    def __init__(self, explorer: Explorer, matrices: Mapping[Visited, Array], names: list[str]) -> None:
        self.explorer, self.matrices, self.names = explorer, matrices, names
        self.plant, self.sampler, self.scale = explorer.plant, explorer.sampler, explorer.sampler.scale
        self.doubts: dict[str, str] = {}

    def edges(self) -> list[Edge]:
        """Those that runs have shown, the way back over each corner, and the guards that no run has crossed."""
        found = [edge for key, own in self.explorer.crossings.items() for edge in self._seen(*key, own)]
        found += self._ways_back(found)
        found += [edge for mode in self.explorer.modes for edge in self._unseen(mode)]
        found = [self._with_successor(edge, found) for edge in found]
        return [replace(edge, reset=self._reset(edge)) for edge in found]

    def _seen(self, source: Visited, cause: Cause, samples: list[Crossing]) -> Iterator[Edge]:
        if cause[0] == "switch":
            yield Edge(source, samples[0].target, position=cause[1], samples=samples)
        elif cause[0] == "time":
            wait = samples[0].wait
            if wait > 0 and all(abs(one.wait - wait) <= SAME * wait for one in samples):
                yield Edge(source, samples[0].target, after=float(f"{wait:.6g}"), samples=samples)
            elif any(not self.explorer.is_like(source, one.target) for one in samples):
                self.doubts["time"] = "It changes its mode at times that are no fixed delay after the last change."
        else:
            yield from self._facets(source, cause, samples)

    def _facets(self, source: Visited, cause: Cause, samples: list[Crossing]) -> Iterator[Edge]:
        for _ in range(_MOST_FACETS):
            first, samples = samples[0], samples[1:]
            if plane := self._plane(source, cause, first):
                is_on = [bool(abs(plane.height(one.beyond)) <= 1e3 * SAME) or cause[0] == "corner" for one in samples]
                own = [first, *(one for one, flag in zip(samples, is_on, strict=True) if flag)]
                samples = [one for one, flag in zip(samples, is_on, strict=True) if not flag]
                yield Edge(source, first.target, plane, samples=own)
            if not samples:
                return
        if any(not self.explorer.is_like(source, one.target) for one in samples):
            self.doubts["curved"] = "One of its guards is not linear in the states and the inputs."

    def _plane(self, source: Visited, cause: Cause, sample: Crossing) -> Plane | None:
        is_beyond: Callable[[Array], bool] = self._indicator(source, cause)
        if cause[0] == "corner":
            rows = [row for row in range(len(source.matrix)) if row not in self.sampler.curved]
            pair = self.matrices[source], self.matrices[sample.target]
            if plane := corner(*pair, rows, self.sampler.placed(sample.beyond), self.scale):
                return plane

            def is_beyond(point: Array) -> bool:
                return not self.sampler.fits(source.matrix, point)

        with suppress(PlantFailure):
            self.explorer.enter(source)
            return boundary(is_beyond, sample.inside, sample.beyond, self.scale)
        return None

    def _indicator(self, mode: Visited, cause: Cause) -> Callable[[Array], bool]:
        number = cause[1] if cause[0] == "indicator" else 0
        return lambda point: self.plant.signs(point)[number] != mode.signs[number]

    def _ways_back(self, edges: list[Edge]) -> Iterator[Edge]:
        """A limiter has no memory, so its corner can be crossed both ways."""
        for source, cause in self.explorer.crossings:
            target = self.explorer.modes[cause[1]] if cause[0] == "corner" else None
            if target and (target, ("corner", source.number)) not in self.explorer.crossings:
                forth = (one.plane for one in edges if (one.source, one.target) == (source, target) and one.plane)
                yield from (Edge(target, source, -plane) for plane in list(forth)[:1])

    def _unseen(self, mode: Visited) -> Iterator[Edge]:
        """The indicators that never changed in this mode. Beyond one, the plant may be in a mode that is known."""
        point = np.mean(mode.points or [mode.anchor], axis=0)
        for cause in (("indicator", number) for number in range(self.plant.indicators)):
            if (mode, cause) in self.explorer.crossings:
                continue
            with suppress(PlantFailure):
                self.explorer.enter(mode)
                is_beyond = self._indicator(mode, cause)
                move = None if is_beyond(point) else crossing_axis(is_beyond, point, self.scale, _REACH)
                if move is None or not (plane := boundary(is_beyond, point, point + move, self.scale)):
                    continue
                beyond = point + move * (_PAST - plane.height(point)) / (plane.row[:-1] @ move)
                after = self.plant.settle(beyond, mode.position)
                if target := self.explorer.known_mode(after):
                    yield Edge(mode, target, plane, samples=[Crossing(target, point, beyond, after, 0.0)])
                elif not self._has_changed_nothing(mode, beyond, after):
                    yield Edge(mode, None, plane)

    def _has_changed_nothing(self, mode: Visited, beyond: Array, after: Array) -> bool:
        if not np.array_equal(beyond, after) or self.plant.discrete(self.explorer.discrete) != mode.discrete:
            return False
        return all(self.sampler.fits(mode.matrix, point) for point in (mode.anchor, *mode.points[-2:]))

    def _with_successor(self, edge: Edge, edges: list[Edge]) -> Edge:
        """Where the successor depends on the state, it is the one from which further guards lead on to the others."""
        targets = Counter(one.target for one in edge.samples)
        if len(targets) < 2:
            return edge

        def explained(target: Visited) -> int:
            ends = ((_settled(target, one.after, edges), one.target) for one in edge.samples)
            return sum(self.explorer.is_like(*pair) for pair in ends)

        best = max((target for target, _ in targets.most_common()), key=explained)
        # Two guards that are crossed at once show as one odd sample.
        if explained(best) < len(edge.samples) - 1:
            self.doubts["successor"] = "After one of its events, the next mode depends on more than its guards tell."
        return replace(edge, target=best, samples=sorted(edge.samples, key=lambda one: one.target is not best))

    def _reset(self, edge: Edge) -> Array | None:
        """By differences, each of which repeats the event in a fresh instance."""
        size = self.plant.size
        jumps = (one for one in edge.samples if np.abs((one.after - one.beyond) / self.scale).max() > 1e-3 * SAME)
        if (sample := next(jumps, None)) is None:
            return None
        point = sample.beyond
        if edge.plane:
            point = point + _PAST * np.sign(edge.plane.row[:-1]) * self.scale

        def after(point: Array) -> Array:
            self.explorer.enter(edge.source)
            self.plant.time += sample.wait if edge.after else 0.0
            return self.plant.settle(point, edge.source.position if edge.position is None else edge.position)[:size]

        here, steps = after(point), np.diag(2.0 ** np.round(np.log2(_RESET_STEP * self.scale)))
        slopes = np.column_stack([(after(point + step) - here) / step.sum() for step in steps])
        slopes = np.where(np.abs(slopes) * self.scale > SAME * self.scale[:size, None], slopes, 0.0)
        slopes = np.vectorize(lambda entry: float(f"{entry:.8g}"))(slopes)
        reset = np.column_stack([slopes, here - slopes @ point])
        missed = np.max([np.abs(reset @ extended(one.beyond) - one.after[:size]) for one in edge.samples], axis=0)
        if len(rows := np.flatnonzero((missed > 1e3 * SAME * self.scale[:size]) | slopes[:, size:].any(axis=1))):
            self.doubts["reset"] = f"It resets {self.names[rows[0]]} to a value that is not linear in the states alone."
        reset[:, -1] += reset[:, size:-1] @ point[size:]
        reset[:, size:-1] = 0
        return reset


def with_release_times(edges: list[Edge], flows: Mapping[Visited, Array], scale: Array, wait: float) -> list[Edge]:
    """A clutch that sticks, or a clamped integrator, holds the signal of a guard on its threshold.

    When that mode is left, the guard is still true, and would lead straight back. So it gets a timer of ``wait``
    seconds, in which the signal can move away. ``flows`` are the rows of each mode's matrix that give x'.
    """

    def is_held(edge: Edge) -> bool:
        if not (edge.plane and edge.target) or edge.reset is not None:
            return False
        row = edge.plane.row[: len(flows[edge.source])]
        before, after = (np.abs(row @ flows[mode]) @ extended(scale) for mode in (edge.source, edge.target))
        return bool(after < SAME * before)

    return [replace(edge, after=wait) if is_held(edge) else edge for edge in edges]


def _settled(mode: Visited, point: Array, edges: list[Edge]) -> Visited:
    """The mode in which no guard is clearly true at this point."""
    for _ in edges:
        due = (one.target for one in edges if one.source is mode and one.plane and one.plane.height(point) > SAME)
        if (target := next(filter(None, due), None)) is None:
            break
        mode = target
    return mode
