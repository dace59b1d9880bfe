"""A running Model Exchange FMU as a function of the point p = [x; u], and its integration in time."""

import ctypes
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid2fmu.formats.fmu.cvode import PLANT_TOLERANCE, cvode_for, step_to_event
from hybrid2fmu.formats.fmu.probe import Probe, iterate_events
from hybrid2fmu.formats.fmu.variables import Entry, get_discretes, get_reals, set_discretes, set_reals
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.switches import Position


class PlantFailure(Exception):
    """The FMU or its solver has refused to go on. The instance must be started anew."""


@dataclass(frozen=True, eq=False)
class Event:
    """An event iteration at this point and position of the switches, so many seconds after the one before."""

    wait: float
    point: Array
    position: Position


Route = tuple[Event, ...]
"""The events that take a fresh instance into a mode. Few FMUs can save their state, so a mode is entered by these."""


@contextmanager
def failing() -> Iterator[None]:
    """FMPy raises plain exceptions. They become PlantFailure."""
    try:
        yield
    except PlantFailure:
        raise
    except Exception as error:
        raise PlantFailure(str(error)) from None


class Instance:
    """One instance at a time of the ``probe``'s FMU. Its relations stay frozen until ``settle`` is called."""

    def __init__(self, probe: Probe, switches: Sequence[Entry], start: Position) -> None:
        self.probe, self.switches, self.first_position = probe, switches, start
        self.size, self.indicators = len(probe.states), int(probe.description.numberOfEventIndicators or 0)
        self.evaluations = 0
        self._open = ExitStack()

    def close(self) -> None:
        """Free the instance."""
        self._solver: Any = None
        self._open.close()

    def restart(self, settings: Mapping[str, float] | None = None) -> Array:
        """Start anew, with these further values of the FMU's parameters. Return the point at the start."""
        self.close()
        positions = {entry.name: float(value) for entry, value in zip(self.switches, self.first_position, strict=True)}
        self.fmu = self._open.enter_context(self.probe.started(values={**positions, **(settings or {})}))
        self.time, self.position, self.next_time = 0.0, self.first_position, self.probe.next_event_time
        self._inputs = get_reals(self.fmu, self.probe.inputs)
        self._is_fresh, self._driven = False, self._inputs
        return np.append(self._states(), self._inputs)

    def enter(self, route: Route, settings: Mapping[str, float] | None = None) -> None:
        """Start anew, and repeat these events."""
        self.restart(settings)
        for event in route:
            self.time += event.wait
            self.settle(event.point, event.position)

    def _states(self) -> Array:
        states = np.zeros(self.size)
        self.fmu.getContinuousStates(_pointer(states), self.size)
        return states

    def _put(self, point: Array) -> None:
        if not np.array_equal(self._inputs, point[self.size :]):
            self._inputs = point[self.size :].copy()
            set_reals(self.fmu, self.probe.inputs, self._inputs)
        self.fmu.setContinuousStates(_pointer(point[: self.size].copy()), self.size)

    def values(self, point: Array) -> Array:
        """[x'; y] at this point."""
        with failing():
            self._put(point)
            found = self.probe.reading(self.fmu)
        if not np.isfinite(found).all():
            raise PlantFailure("its derivatives or outputs are not finite")
        return found

    def signs(self, point: Array) -> tuple[bool, ...]:
        """Whether each event indicator is positive. Some tools' indicators tell nothing else."""
        if not self.indicators:
            return ()
        found = np.zeros(self.indicators)
        with failing():
            self._put(point)
            self.fmu.getEventIndicators(_pointer(found), self.indicators)
        return tuple((found > 0).tolist())

    def discrete(self, outputs: Sequence[Entry]) -> tuple[int, ...]:
        """The values of these Boolean and Integer outputs."""
        with failing():
            return tuple(get_discretes(self.fmu, outputs))

    def settle(self, point: Array, position: Position) -> Array:
        """Run the event iteration with the switches in this position, and return the point after it."""
        with failing():
            self.fmu.setTime(self.time)
            self._put(point)
            self.fmu.completedIntegratorStep()
            self.fmu.enterEventMode()
            if position != self.position:
                set_discretes(self.fmu, self.switches, position)
            self.position, self.next_time, self._is_fresh = position, iterate_events(self.fmu), False
            return np.append(self._states(), self._inputs)

    def advance(self, point: Array, end: float) -> tuple[Array, bool]:
        """Integrate up to the time ``end`` or to an event. Return the point there, and whether an event is due."""
        signs, end = self.signs(point), min(end, self.next_time if self.next_time > self.time else math.inf)
        with failing():
            self._put(point)
            if self._solver is None:
                self._solver = cvode_for(
                    self.fmu, self.probe.description, PLANT_TOLERANCE, self._set_time, self._counted
                )
            if not (self._is_fresh and np.array_equal(self._driven, self._inputs)):
                # The solver's own time restarts here, so that it can take a very short step late in a run.
                self._origin, self._driven, self._is_fresh = self.time, self._inputs, True
                self._solver.reset(0.0)
            goal = end - self._origin
            done = step_to_event(
                self._solver, goal, lambda: self.signs(np.append(self._states(), self._inputs)) != signs
            )
            self.time = end if done >= goal else self._origin + done
            point = np.append(self._states(), self._inputs)
            self.fmu.setTime(self.time)
            is_asked = self.fmu.completedIntegratorStep()[0]
        if not np.isfinite(point).all():
            raise PlantFailure("its states are not finite")
        return point, bool(is_asked or self.time >= self.next_time or self.signs(point) != signs)

    def _set_time(self, time: float) -> None:
        self.fmu.setTime(self._origin + time)

    def _counted(self) -> None:
        self.evaluations += 1


def _pointer(array: Array) -> Any:
    return array.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
