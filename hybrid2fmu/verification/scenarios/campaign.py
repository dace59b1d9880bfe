"""The generated scenarios. Each is made from its recipe and the seed alone, wherever it runs."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise, permutations

import numpy as np

from hybrid2fmu.model.frequency import Response, is_stable, peak
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.switches import Position
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan, power_of_two
from hybrid2fmu.simulation.worst_case import WorstCaseSearch
from hybrid2fmu.verification.scenarios.courses import with_a_course
from hybrid2fmu.verification.scenarios.peak_search import closing_steps, worst_peak
from hybrid2fmu.verification.scenarios.plant_runs import plant_runs
from hybrid2fmu.verification.scenarios.ranges import within
from hybrid2fmu.verification.scenarios.script import Script
from hybrid2fmu.verification.scenarios.survey import settling_plans
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.switch_events import event_for, positions_by_event

_TOUR_EVENTS = 200
_COURSES = 6
_DOMINANT = 1e4
_CHANGES_IN_A_TOUR = 48
_MOST_INPUTS_ALONE = 12
_HOLD_ROWS, _HOLD_STEPS = 4, 16
"""A level is held for this many rows, each as long as this many of the longest usual step: four time constants."""


@dataclass(frozen=True)
class Recipe:
    """A ``family`` of scenario, at one of the bench's step sizes. ``events`` are for the families that need some."""

    family: str
    label: str = ""
    scale: int = 0
    events: tuple[str, ...] = ()
    positions: tuple[Position, ...] = ()
    """The values of the switches, or of ``select``, that the ``events`` stand for."""

    @property
    def name(self) -> str:
        """The scenario's name, which also seeds it."""
        return f"{self.family} {self.label}".strip()

    def plan(self, bench: Bench, system: ErrorSystem | None) -> Plan:
        """Make the scenario, within the inputs' ranges."""
        if system is not None and self.family == "worst peak":
            assert bench.ranges is not None and bench.peak_bounds is not None
            steps = closing_steps(*bench.time_scales, bench.span, 16 if bench.is_large else 2)
            trials = int(np.clip(4e6 / bench.size**2, 4, 60))
            random, idle = (
                np.random.default_rng(bench.seed),
                Plan("", 0.0, steps, steps[:, None], np.zeros((0, 2), int)),
            )
            courses = [
                with_a_course(idle, bench, random).parameters
                for _ in range(_COURSES if bench.original.parameters else 1)
            ]
            claim = system, bench.ranges, bench.peak_bounds, steps, bench.dwell_time, bench.seed, trials
            return max((worst_peak(*claim, course) for course in courses), key=lambda found: found[0])[1]
        plan = self._free_plan(bench, system)
        plan = plan if self.family in _AT_THE_ENDS else within(plan, bench.ranges)
        return replace(plan, is_free=self.family == "own events")

    def _free_plan(self, bench: Bench, system: ErrorSystem | None) -> Plan:
        random = np.random.default_rng([bench.seed, zlib.crc32(self.name.encode())])
        step = bench.steps[self.scale % len(bench.steps)]
        if system is not None and self.family == "search":
            return replace(_worst_case(bench, system, step, random), name=self.name)
        # A tour that is cut off would miss transitions, so it takes shorter steps.
        while self.family == "transitions" and (8 * len(self.events) + 16) * step > bench.span / 2:
            step /= 2
        script = Script(bench, step, random)
        _FAMILIES[self.family](script, self)
        if self.family == "resonance":
            return script.plan(self.name, _DOMINANT, varies=False)
        return script.plan(self.name, 0.0 if self.family in _AT_THE_ENDS and bench.ranges is not None else 1.0)


def _worst_case(bench: Bench, system: ErrorSystem, step: float, random: np.random.Generator) -> Plan:
    """With offsets, the size of the inputs is part of what is found. Else they dwarf the initial state."""
    free_energy = bench.free_energy if bench.offset_power else None
    search = WorstCaseSearch(system, [step], random, bench.dwell_time, bench.span, free_energy)
    plan = search.run(trials=int(np.clip(4e6 / bench.size**2, 2, 36)))[1]
    if bench.offset_power or not bench.initial_energy:
        return plan
    return replace(plan, inputs=np.sqrt(_DOMINANT * bench.initial_energy / plan.input_energy.sum()) * plan.inputs)


def recipes(bench: Bench, extra: int = 0) -> Iterator[Recipe | Plan]:
    """The default campaign, and ``extra`` more random scenarios."""
    guide, scales, has_events = bench.guide, range(len(bench.steps)), bool(bench.original.events)
    if bench.tolerances is not None:
        yield from plant_runs(bench, extra * bench.is_approximate)
    if bench.is_approximate:
        return
    yield Recipe("steps")
    yield Recipe("inputs")
    if bench.settling and bench.settling.course != "diverges":
        yield from settling_plans(bench, min(bench.settling.length, bench.span))
    room = bench.span / bench.dwell_time / 3 if bench.dwell_time else math.inf
    changes, count = _switch_changes(bench), int(max(2, min(_CHANGES_IN_A_TOUR, room)))
    # Each tour begins with the last change of the one before, so that no change is lost between two.
    for number, first in enumerate(range(0, len(changes) - 1, count - 1), 1):
        events, positions = zip(*changes[first : first + count], strict=True)
        yield Recipe("switches", str(number), 0, events, positions)
    if bench.moves_freely:
        yield Recipe("free response")
    if guide is not None and has_events:
        for number, tour in enumerate(_tours(guide, min(_TOUR_EVENTS, room)), 1):
            yield Recipe("transitions", str(number), 0, tour)
    for scale in scales:
        yield Recipe("chirp", str(scale + 1), scale)
        yield Recipe("noise", str(scale + 1), scale)
    if has_events:
        yield Recipe("fast events", "1", 0)
        yield Recipe("fast events", "2", len(scales) // 2)
        if not bench.dwell_time:
            yield Recipe("simultaneous events")
    if bench.models is not None and guide is not None:
        for name in guide.reachable:
            if name in bench.models[1].modes:
                yield Recipe("resonance", name, 0, tuple(move.event for move in guide.routes[name]))
        for scale in () if bench.is_sparse else scales[:3]:
            yield Recipe("search", str(scale + 1), scale)
    if bench.fires_itself:
        yield from (Recipe("own events", str(scale + 1), scale) for scale in scales[:2])
    if bench.peak_bounds is not None or bench.is_loosely_paired:
        yield Recipe("corners")
    if bench.peak_bounds is not None and bench.models is not None and not bench.is_sparse:
        yield Recipe("worst peak")
    for number in range(extra):
        yield Recipe("random", str(number + 1), number)


def _tours(model: HybridModel, length: float) -> Iterator[tuple[str, ...]]:
    """Walks of about ``length`` from the initial mode that together try every event in every reachable mode."""
    left = {name: list(model.events) for name in model.reachable}
    while any(left.values()):
        mode, tour = model.initial_mode, list[str]()
        while len(tour) < length:
            routes = {mode: ()} if left[mode] else model.routes_from(mode)
            goal = next((name for name in routes if left[name]), None)
            if goal is None:
                break
            event = left[goal].pop(0)
            tour += [*(move.event for move in routes[goal]), event]
            mode = model.table[goal, event].target if (goal, event) in model.table else goal
        yield tuple(tour)


def _switch_changes(bench: Bench) -> list[tuple[str, Position]]:
    """Every combination of the switches, there and back, and then each switch alone from each value to each other.

    FMUs without switches that both have ``select`` get each of its values, there and back.
    """
    file = bench.original
    if not file.switches:
        has_select = file.select and bench.reduced.select
        forth = [(event, (number,)) for number, event in enumerate(file.selectable if has_select else (), 1)]
        return [*forth, *forth[-2::-1]]
    known = sorted(position for own in positions_by_event(file).values() for position in own)
    start, course = tuple(int(port.start) for port in file.switches), known + known[::-1]
    for index in range(len(start)):
        alone = [own for own in known if own[:index] + own[index + 1 :] == start[:index] + start[index + 1 :]]
        pairs = set(permutations(alone, 2)) - set(pairwise(course))
        course += [position for pair in sorted(pairs) for position in pair]
    return [(event_for(file, position), position) for position, _ in groupby(course)]


def _ends(script: Script) -> Array:
    """The lowest and the highest value of each input. Where a range is open, that is one unit away from rest."""
    rest, ranges = script.bench.resting_inputs, script.bench.ranges
    near = np.array([rest - 1, rest + 1])
    return near if ranges is None else np.where(np.isfinite(ranges), ranges, near)


def _hold_step(script: Script, levels: int) -> float:
    """The step with which that many levels each nearly settle, or else fit into the span."""
    step = _HOLD_STEPS * script.step
    while _HOLD_ROWS * levels * step > script.bench.span / 2:
        step /= 2
    return max(step, script.bench.sample_time or 0.0)


def _inputs(script: Script, _: Recipe) -> None:
    """Each input alone to both ends of its range and back. Many inputs go in groups that tell any two apart."""
    groups = np.eye(script.width, dtype=bool)
    if script.width > _MOST_INPUTS_ALONE:
        bits = np.arange(script.width) >> np.arange(script.width.bit_length())[:, None] & 1
        groups = np.vstack([bits == 1, bits == 0])
    (low, high), rest, step = _ends(script), script.bench.resting_inputs, _hold_step(script, 3 * len(groups))
    for group in groups:
        for level in (high, low, rest):
            script.hold(np.tile(np.where(group, level, rest), (_HOLD_ROWS, 1)), step)


def _switches(script: Script, recipe: Recipe) -> None:
    """Hold each position of the switches, with the inputs first at their largest and then at random ends."""
    ends, step = _ends(script), _hold_step(script, 2 * len(recipe.events))
    columns = np.arange(script.width)
    for event, position in zip(recipe.events, recipe.positions, strict=True):
        script.fire(event, position)
        for sides in (np.abs(ends).argmax(axis=0), script.random.integers(2, size=script.width)):
            script.hold(np.tile(ends[sides, columns], (_HOLD_ROWS, 1)), step)


def _steps(script: Script, _: Recipe) -> None:
    """All inputs, then a few alone, each stepped and held until it has nearly settled."""
    for level in [np.ones(script.width), *np.eye(script.width)[script.random.permutation(script.width)[:3]]]:
        script.play(np.tile(level, (script.bench.rows // 3, 1)), gap=script.bench.rows / 3)
        script.play(np.zeros((script.bench.rows // 6, script.width)), gap=script.bench.rows / 3)


def _free_response(script: Script, _: Recipe) -> None:
    script.play(np.zeros((script.bench.rows, script.width)), gap=20)


def _transitions(script: Script, recipe: Recipe) -> None:
    for event in recipe.events:
        script.noise(8)
        script.fire(event)
    script.noise(16)


def _chirp(script: Script, _: Recipe) -> None:
    """From one turn in the whole run up to one in four rows."""
    phase = np.cumsum(np.geomspace(2 * np.pi / script.bench.rows, np.pi / 2, 2 * script.bench.rows))
    script.play(np.sin(phase[:, None] + script.random.uniform(0, 2 * np.pi, script.width)), gap=script.bench.rows / 2)


def _noise(script: Script, _: Recipe) -> None:
    script.play(script.random.standard_normal((script.bench.rows, script.width)), gap=16)


def _random(script: Script, _: Recipe) -> None:
    hold, gap = 2 ** script.random.integers(5), 2 ** script.random.uniform(0, 7)
    script.play(
        np.repeat(script.random.standard_normal((2 * script.bench.rows // hold, script.width)), hold, axis=0), gap
    )


def _fast_events(script: Script, _: Recipe) -> None:
    for _turn in range(24 if script.bench.dwell_time else script.bench.rows // 2):
        script.noise(int(script.random.integers(1, 3)))
        script.fire_any()
    script.noise(8)


def _simultaneous_events(script: Script, _: Recipe) -> None:
    """Bursts at one instant, the start and the stop among them."""
    for turn in range(max(3, 24 * script.bench.rows // 256)):
        script.noise(10 * bool(turn))
        for _event in range(2 + script.random.integers(3)):
            script.fire_any()


def _own_events(script: Script, _: Recipe) -> None:
    """Slowly changing inputs and no outside event, so that the guards and timers have their way."""
    levels = 1 + 0.3 * script.random.standard_normal((8, script.width))
    script.hold(np.repeat(levels, script.bench.rows // 8, axis=0))


def _corners(script: Script, _: Recipe) -> None:
    """Jumps between the ends of the ranges, and events, each followed by short steps that would show a spike."""
    assert script.bench.ranges is not None
    for _turn in range(script.bench.rows // 12):
        corner = script.bench.ranges[script.random.integers(2, size=script.width), np.arange(script.width)]
        script.held = corner
        if script.time >= script.free_at and script.random.random() < 0.5:
            script.fire_any()
        for step in reversed(script.bench.steps):
            script.hold(np.tile(corner, (2, 1)), step)
        script.hold(np.tile(corner, (int(script.random.integers(12)), 1)))


def _resonance(script: Script, recipe: Recipe) -> None:
    """Go to a mode, and drive it at the frequency and in the direction of its largest error."""
    assert script.bench.models is not None
    first, second = (Response(model.modes[recipe.label]) for model in script.bench.models)
    poles = np.concatenate([first.poles, second.poles])
    for event in recipe.events:
        script.fire(event)
    span = script.bench.span
    # Poles that do not decay may be in both models. Then the error alone has a steady response to aim at.
    clearance = 0.0 if is_stable(poles) else 1 / min(span, script.bench.rows * script.step)
    worst = peak(first, second, clearance)
    duration = min(span, 60 / max(clearance, np.abs(poles - 1j * worst.frequency).min()))
    step = power_of_two(
        min(span / 150, 2 * np.pi / worst.frequency / 14 if worst.frequency else duration / script.bench.rows)
    )
    rows = int(np.clip(math.ceil(duration / step), 300, 3000 if script.bench.is_large else 40_000))
    if script.bench.is_sparse:
        rows = 2 * script.bench.rows
        step = power_of_two(
            min(span / script.bench.rows, np.pi / worst.frequency / 5 if worst.frequency else duration / rows)
        )
    direction = worst.direction / worst.direction[np.argmax(np.abs(worst.direction))]
    script.hold(np.outer(np.exp(1j * worst.frequency * step * np.arange(rows)), direction).real, step)


_FAMILIES: dict[str, Callable[[Script, Recipe], None]] = {
    "steps": _steps,
    "inputs": _inputs,
    "switches": _switches,
    "free response": _free_response,
    "transitions": _transitions,
    "chirp": _chirp,
    "noise": _noise,
    "random": _random,
    "fast events": _fast_events,
    "simultaneous events": _simultaneous_events,
    "resonance": _resonance,
    "corners": _corners,
    "own events": _own_events,
}
_AT_THE_ENDS = ("inputs", "switches", "corners")
"""The families whose inputs are at the ends of their ranges already."""
