"""Choose the runs that explore a plant: on its own time scales, and until they show nothing new."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.formats.fmu.recovery.exploring import MOST_EVALUATIONS, MOST_EVENTS, Explorer, StartOver
from hybrid2fmu.formats.fmu.recovery.instance import Instance, PlantFailure
from hybrid2fmu.formats.fmu.recovery.pieces import Sampler
from hybrid2fmu.formats.fmu.recovery.ports import Ports
from hybrid2fmu.model.frequency import time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.simulation.step_runs import STEPS, random_inputs, run_lengths, working_ranges

log = logging.getLogger(__name__)

_QUIET_ROUNDS, _MOST_ROUNDS = 2, 8
"""The exploration ends after this many rounds in a row with no new change of mode, or after this many in all."""
_STILL = 1e-10
"""A pole this far below the fastest is an integrator."""
_LONGER, _MOST_LENGTHENINGS = 16.0, 3
"""An integrator has no time constant. So a plant with one is run this many times longer, while that shows more."""
_POINTS_FOR_POLES = 6
_MOST_USER_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Survey:
    """What the ``explorer`` has seen, in runs of these ``lengths``, in which the outputs had these ``swings``."""

    explorer: Explorer
    lengths: list[float]
    swings: Array
    failure: str
    """Why the plant stopped in a run, if it did."""


def surveyed(plant: Instance, ports: Ports, held: dict[int, float], scenarios: Sequence[Scenario]) -> Survey:
    """The ``held`` inputs are known to be parameters. May raise TooManyModes, or PlantFailure if no run can start."""
    start = plant.restart()
    nominals = np.array([entry.nominal for entry in (*ports.states, *ports.inputs)])
    ranges = working_ranges(ports.input_signals, nominals[plant.size :])
    sampler = Sampler(plant, np.maximum(np.abs(start), nominals))
    matrix = sampler.accurate_piece(sampler.piece_at(start)[1], {}, lambda: plant.enter(()))
    slowest = _time_constant(matrix[: plant.size, : plant.size])[0] or _experiment(plant) / STEPS
    scale, swings = _scales(plant, ports, ranges, slowest * STEPS / 4, nominals)
    sampler = Sampler(plant, scale, dict(held))
    ranged = {plant.size + k: signal.range for k, signal in enumerate(ports.input_signals) if signal.range}
    while True:
        with suppress(StartOver):
            return _Rounds(Explorer(sampler, ports.discrete, ranged), ports, ranges, slowest).run(scenarios, swings)


def _experiment(plant: Instance) -> float:
    stop = float(getattr(plant.probe.description.defaultExperiment, "stopTime", None) or 0)
    return stop if 0 < stop < 1e15 else 1.0


def _time_constant(A: Array) -> tuple[float, bool]:
    """The slowest one, or 0 if there is none. And whether there is an integrator too."""
    poles = np.linalg.eigvals(A)
    moving = poles[np.abs(poles) > _STILL * np.abs(poles).max()]
    return time_scales(-np.abs(moving.real) + 1j * moving.imag)[0] if moving.size else 0.0, len(moving) < len(poles)


def _scales(plant: Instance, ports: Ports, ranges: Array, length: float, nominals: Array) -> tuple[Array, Array]:
    """How far each coordinate and each output moves in a first run."""
    random, points = np.random.default_rng([0, 0]), [plant.restart()]
    outputs, events, spent = (
        [plant.values(points[0])[plant.size :]],
        0,
        plant.evaluations + STEPS * MOST_EVALUATIONS / 2,
    )
    with suppress(PlantFailure):
        for inputs in random_inputs(ranges, random):
            position = ports.positions[random.integers(len(ports.positions))]
            points.append(plant.settle(np.append(points[-1][: plant.size], inputs), position))
            for end in plant.time + length / STEPS * np.array([0.05, 0.3, 1]):
                while plant.time < end and events < STEPS * MOST_EVENTS / 2 and plant.evaluations < spent:
                    point, is_event = plant.advance(points[-1], end)
                    outputs.append(plant.values(point)[plant.size :])
                    points += [point, plant.settle(point, position)] if is_event else [point]
                    events += is_event
    moved = np.maximum(np.ptp(points, axis=0), np.append(np.zeros(plant.size), np.ptp(ranges, axis=0)))
    # A state that has not moved, or hardly against its size, still needs steps that stand out from round-off.
    floor = np.where(
        moved > 1e-9 * nominals, 1e-2 * np.abs(points).max(axis=0), 1e-2 * np.maximum(np.abs(points[0]), nominals)
    )
    return np.maximum(moved, floor), np.ptp(outputs, axis=0) + 1e-6 * np.abs(outputs).max(axis=0) + 1e-300


class _Rounds:
    """A round has one run of each length. The lengths follow the time constants of the modes that are known so far."""

    def __init__(self, explorer: Explorer, ports: Ports, ranges: Array, slowest: float) -> None:
        self.explorer, self.ports, self.ranges, self.slowest = explorer, ports, ranges, slowest
        self.quickest, self.has_integrator, self.longest, self.failure = slowest, False, math.inf, ""
        self.random, self._timed = np.random.default_rng([0, 1]), 0

    def run(self, scenarios: Sequence[Scenario], swings: Array) -> Survey:
        for scenario in scenarios:
            self._play(scenario)
        quiet, lengthenings = 0, 0
        for number in range(1, _MOST_ROUNDS + 1):
            known = len(self.explorer.seen)
            for length in self._lengths():
                self._random_run(length)
            self._note_time_constants()
            log.info("Exploring the plant, round %d: %d modes.", number, len(self.explorer.modes))
            quiet = quiet + 1 if len(self.explorer.seen) == known else 0
            if quiet and self.has_integrator and self.longest == math.inf and lengthenings < _MOST_LENGTHENINGS:
                lengthenings, quiet = lengthenings + 1, quiet * (not self._has_found_a_slower_scale())
            if quiet >= (_QUIET_ROUNDS if self.explorer.seen else 1):
                break
        return Survey(self.explorer, self._lengths(), swings, self.failure)

    def _lengths(self) -> list[float]:
        return run_lengths(self.slowest, self.quickest, self.longest)

    def _has_found_a_slower_scale(self) -> bool:
        known = len(self.explorer.seen)
        for power in range(1, _MOST_LENGTHENINGS + 1):
            self._random_run(_LONGER**power * STEPS * self.slowest)
            if len(self.explorer.seen) > known:
                self.slowest *= _LONGER**power
                return True
            if self.longest < math.inf:
                break
        return False

    def _random_run(self, length: float) -> None:
        explorer, positions, cut = self.explorer, self.ports.positions, 0
        try:
            explorer.begin()
            for inputs in random_inputs(self.ranges, self.random):
                choices = explorer.untried(positions) or positions
                explorer.hold(inputs, choices[self.random.integers(len(choices))], length / STEPS)
                cut += explorer.is_spent
            # A few holds may chatter on a guard at any length. If most are cut short, the run is too long.
            if cut > STEPS / 2:
                self.longest = min(self.longest, explorer.plant.time)
        except PlantFailure as failure:
            self.failure = f"At time {explorer.plant.time:.4g} of a run the FMU stopped: {failure}"

    def _play(self, scenario: Scenario) -> None:
        """A user's scenario has the model's inputs, in the FMU's order."""
        explorer, rows = self.explorer, min(len(scenario) - 1, _MOST_USER_ROWS)
        positions = scenario.positions(self.ports.switches) or [()] * len(scenario)
        shares = {} if rows <= 10 * STEPS else {"shares": np.ones(1)}
        try:
            explorer.begin()
            for inputs, position, seconds in zip(
                scenario.inputs[:rows], positions, np.diff(scenario.time), strict=False
            ):
                explorer.hold(inputs, position, seconds, **shares)
        except PlantFailure as failure:
            self.failure = f"At time {explorer.plant.time:.4g} of {scenario.name} the FMU stopped: {failure}"

    def _note_time_constants(self) -> None:
        for A in self._new_flows():
            seconds, has_integrator = _time_constant(A)
            self.slowest, self.quickest = max(self.slowest, seconds), min(self.quickest, seconds or math.inf)
            self.has_integrator |= has_integrator

    def _new_flows(self) -> Iterator[Array]:
        """That of each new mode. Where the plant is not affine, those at several of the mode's points."""
        explorer, sampler, size = self.explorer, self.explorer.sampler, self.explorer.plant.size
        modes, self._timed = explorer.modes[self._timed :], len(explorer.modes)
        for mode in modes:
            points = [mode.anchor]
            if sampler.curved or sampler.held:
                points += mode.points[:: math.ceil(len(mode.points) / _POINTS_FOR_POLES) or 1]
            with suppress(PlantFailure):
                explorer.enter(mode)
                for point in points:
                    held = {place: point[place] for place in sampler.held}
                    yield sampler.accurate_piece(point, held, lambda: explorer.enter(mode))[:size, :size]  # noqa: B023
