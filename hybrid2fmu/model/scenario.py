"""Held inputs and timed events: what drives a model or an FMU."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.switches import NamedSwitch, Position, Switching


class Scenario:
    """Rows of a time, the inputs held from then on, and an event that fires then ("" for none).

    ``inputs`` has a column for each input of the model, in the model's order. Rows may repeat a time.
    ``shown`` lists the rows that a simulation reports, where one row of a file fired several events.
    ``parameters`` has a column for each parameter of the model, held as the inputs are. None is their start.
    ``switches`` has the values of some switches in each row, by name. They choose the mode in place of ``events``.
    """

    def __init__(
        self,
        time: ArrayLike,
        inputs: ArrayLike,
        events: Sequence[str] | None = None,
        name: str = "scenario",
        shown: Sequence[int] | None = None,
        parameters: ArrayLike | None = None,
        switches: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        try:
            self.time: Array = np.array(time, dtype=np.float64)
            values = np.array(inputs, dtype=np.float64)
            self.parameters: Array | None = None if parameters is None else np.array(parameters, dtype=np.float64)
            columns = {key: np.array(own, dtype=np.float64) for key, own in (switches or {}).items()}
        except (TypeError, ValueError):
            raise InputError(f"{name}: time and inputs must be arrays of real numbers.") from None
        self.inputs: Array = values[:, None] if values.ndim == 1 else values
        self.events = [""] * self.time.size if events is None else [event or "" for event in events]
        self.name = name
        self.shown = shown
        rows = self.time.size
        if self.time.ndim != 1 or self.inputs.ndim != 2 or not 0 < rows == len(self.inputs) == len(self.events):
            raise InputError(f"{name}: give time, inputs and events the same number of rows, at least one.")
        for key, column in columns.items():
            if column.shape != (rows,) or not (np.abs(column) < 2**31).all() or (column % 1).any():
                raise InputError(f"{name}: give the switch {key} a truth value or a whole number for each time.")
        self.switches: Mapping[str, Array] = {key: column.astype(int) for key, column in columns.items()}
        finite = np.isfinite(self.time) & np.isfinite(self.inputs).all(axis=1)
        if self.parameters is not None:
            if self.parameters.ndim not in (1, 2) or len(self.parameters) != rows:
                raise InputError(f"{name}: give the parameters a row for each time.")
            self.parameters = self.parameters.reshape(rows, -1)
            finite &= np.isfinite(self.parameters).all(axis=1)
        if not finite.all():
            raise InputError(f"{name}: row {np.argmin(finite) + 1} holds NaN or infinity. Give finite numbers.")
        if (backwards := np.flatnonzero(np.diff(self.time) < 0)).size:
            raise InputError(f"{name}: time runs backwards at row {backwards[0] + 2}. Sort the rows by time.")

    def require_fit(self, inputs: int, events: Sequence[str], parameters: int = 0) -> None:
        """Refuse to drive a model with another number of inputs, or without one of these events."""
        with located(self.name):
            if self.inputs.shape[1] != inputs:
                raise InputError(f"it has {self.inputs.shape[1]} input columns. The model needs {inputs}.")
            if self.parameters is not None and (count := self.parameters.shape[1]) != parameters:
                raise InputError(f"it has {count} columns of parameters. The model has {parameters}.")
            for event in () if self.switches else sorted(set(self.events) - {"", *events}):
                raise unknown("event", event, events)

    def positions(self, switches: Sequence[NamedSwitch]) -> list[Position]:
        """For each row, the values of these switches. One that the scenario does not name stays at its start."""
        for key in self.switches.keys() - {name for one in switches for name in (one.name, one.fmu_name)}:
            with located(self.name):
                raise unknown("switch", key, [one.name for one in switches])
        columns = [
            self.switches.get(one.name, self.switches.get(one.fmu_name, np.full(len(self), int(one.start or 0))))
            for one in switches
        ]
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def events_under(self, switching: Switching | None) -> list[str]:
        """The event of each row, for a model with that table of modes."""
        if not self.switches:
            return self.events
        positions = self.positions(switching.switches if switching else ())
        assert switching is not None
        with located(self.name):
            events = [switching.event_at(position) for position in (switching.start, *positions)]
        return [after if after != before else "" for before, after in pairwise(events)]

    def with_rows_every(self, step: float) -> Scenario:
        """The same run, with further rows ``step`` seconds apart."""
        if not 0 < step < np.inf:
            raise InputError(f"the step is {step}. Give a number of seconds above zero.")
        limits.require(count := np.ptp(self.time) / step, limits.ROWS, "rows", "Give a longer step.")
        grid = self.time[0] + step * np.arange(1, np.ceil(count))
        before = np.searchsorted(self.time, grid, "right") - 1
        gaps = np.minimum(grid - self.time[before], self.time[np.minimum(before + 1, len(self) - 1)] - grid)
        grid, before = grid[gaps > 1e-9 * step], before[gaps > 1e-9 * step]
        is_shown = np.isin(np.arange(len(self)), range(len(self)) if self.shown is None else self.shown)
        return Scenario(
            np.insert(self.time, before + 1, grid),
            np.insert(self.inputs, before + 1, self.inputs[before], axis=0),
            np.insert(np.array(self.events, object), before + 1, "").tolist(),
            self.name,
            np.flatnonzero(np.insert(is_shown, before + 1, True)).tolist(),
            None
            if self.parameters is None
            else np.insert(self.parameters, before + 1, self.parameters[before], axis=0),
            {key: np.insert(own, before + 1, own[before]) for key, own in self.switches.items()},
        )

    @property
    def input_norm(self) -> float:
        """The L2 norm of the inputs, from the first row's time to the last."""
        return float(np.sqrt(np.diff(self.time) @ np.square(self.inputs[:-1]).sum(axis=1)))

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, {len(self)} rows)"
