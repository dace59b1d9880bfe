"""Scenario files, and the CSV files of results."""

import csv
from array import array
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Protocol

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.tables import table
from hybrid2fmu.formats.tables.combitimetable import is_combitimetable, read_combitimetable
from hybrid2fmu.formats.tables.recognition import refuse_other_text
from hybrid2fmu.formats.tables.scenario_header import Columns, Input, loosely, read_header
from hybrid2fmu.formats.tables.scenario_rows import DelimitedScenario
from hybrid2fmu.formats.tables.text import read_text
from hybrid2fmu.formats.tables.times import Times
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.switches import NamedSwitch, Switching
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.simulator import Trajectory
from hybrid2fmu.writing import PathLike, replacing, require_suffix

_NO_EVENT = ("", "-", "na", "n/a", "nan", "none", "null", "missing", "<na>", "<missing>", "<undefined>")
"""How R, pandas, MATLAB, Julia and people write an empty cell."""


class Driven(Protocol):
    """A model or an FMU, as far as a scenario is concerned."""

    @property
    def inputs(self) -> Sequence[Input]: ...

    @property
    def parameters(self) -> Sequence[Input]: ...

    @property
    def events(self) -> Sequence[str]: ...

    @property
    def selectable(self) -> Sequence[str]:
        """The event for each value of ``select``; none unless it is a switched system."""

    @property
    def switches(self) -> Sequence[NamedSwitch] | None: ...

    @property
    def switching(self) -> Switching | None: ...


def load_scenario(path: PathLike, model: Driven) -> Scenario:
    """Read a scenario.

    Args:
        path: A delimited table with a header, or a Modelica CombiTimeTable file.
        model: The model whose inputs and events the columns name.

    Returns:
        The ``Scenario``.

    Raises:
        InputError: The file cannot be read, or lacks an input.

    Example:
        run = h.load_scenario("models/oven_bake.csv", h.load("models/oven.toml"))
    """
    file = Path(path)
    with located(file):
        text = read_text(file)
        limits.require(text.count("\n") - 1, limits.ROWS, "rows", "Split the scenario.")
        refuse_other_text(text)
        switches = model.switches or ()
        driven = [*model.inputs, *model.parameters]
        if is_combitimetable(text):
            labels, rows = read_combitimetable(text, driven)
            columns = read_header(labels, [], driven, model.events, model.selectable, switches)
            return _read_rows(lambda: rows, columns, table.Numbers(" "), model, file.stem)
        source = DelimitedScenario(text, driven)
        columns = read_header(source.labels, source.units, driven, model.events, model.selectable, switches)
        source.check_titles(columns)
        return _read_rows(lambda: source.rows(columns), columns, table.Numbers(source.delimiter), model, file.stem)


class _Events:
    """The events of each row, from whichever columns give them."""

    def __init__(self, columns: Columns, number: table.Numbers, model: Driven) -> None:
        self.columns, self.number, self.model = columns, number, model
        self.previous = dict.fromkeys([*columns.counters.values(), columns.select, *columns.switches.values()], 0)
        self.mode = model.switching.event_at(model.switching.start) if model.switching else ""
        self.switches: dict[str, list[int]] = {name: [] for name in columns.switches}
        self.spelt = {event: event for event in model.events}
        has_source = columns.event is not None or columns.counters or columns.switches or columns.select is not None
        self.suspects = [] if has_source else columns.ignored
        self.loose = set(map(loosely, model.events))
        self.mode_columns = {at for at in self.suspects if self.loose and loosely(columns.labels[at]) == "mode"}
        self.last_seen: dict[int, str] = {}

    def _change(self, cells: list[str], line: int, column: int) -> tuple[int, int]:
        label = self.columns.labels[column]
        value = {"true": 1.0, "false": 0.0}.get(cells[column].lower())
        value = self.number(cells[column], line, label) if value is None else value
        if not value.is_integer():
            kind = "It is a switch." if column in self.columns.switches.values() else "It counts events."
            raise InputError(f"line {line}, column {label}: {cells[column]} is not a whole number. {kind}")
        before, self.previous[column] = self.previous[column], int(value)
        return before, int(value)

    def _named(self, cell: str, line: int) -> str:
        if cell not in self.spelt:
            matches = [event for event in self.model.events if loosely(event) == loosely(cell)]
            if not matches and cell.lower() in _NO_EVENT:
                matches = [""]
            if len(matches) != 1:
                with located(f"line {line}"):
                    raise unknown("event", cell, self.model.events)
            self.spelt[cell] = matches[0]
        return self.spelt[cell]

    def __call__(self, cells: list[str], line: int) -> list[str]:
        columns, fired = self.columns, []
        for event, column in columns.counters.items():
            before, now = self._change(cells, line, column)
            limits.require(
                now - before, limits.EVENTS_PER_STEP, f"events on line {line}", "Let the counter rise by less."
            )
            fired += [event] * max(0, now - before)
        if columns.select is not None:
            before, now = self._change(cells, line, columns.select)
            if not 0 <= now <= len(self.model.selectable):
                raise InputError(f"line {line}: select is {now}. Give 0 or the number of a mode.")
            fired += [self.model.selectable[now - 1]] if now not in (0, before) else []
        for name, column in columns.switches.items():
            self.switches[name].append(self._change(cells, line, column)[1])
        if columns.switches and self.model.switching:
            fired += self._switched(self.model.switching, line)
        if columns.event is not None and cells[columns.event]:
            fired += filter(None, [self._named(cells[columns.event], line)])
        for column in self.suspects:
            self._require_no_event(cells[column], line, column)
        return fired

    def _switched(self, switching: Switching, line: int) -> list[str]:
        """The event that leads to the mode which this row's switches choose, if that is another."""
        position = tuple(
            self.switches[switch.name][-1] if switch.name in self.switches else int(switch.start or 0)
            for switch in self.model.switches or ()
        )
        with located(f"line {line}"):
            before, self.mode = self.mode, switching.event_at(position)
        return [self.mode] * (self.mode != before)

    def _require_no_event(self, cell: str, line: int, column: int) -> None:
        """Refuse an unused column that seems meant to switch the model."""
        if not cell or cell == self.last_seen.get(column):
            return
        if not table.is_number(cell) and loosely(cell) in self.loose:
            raise InputError(f"line {line}: column {column + 1} holds the event {cell!r}. Name it 'event'.")
        if column in self.mode_columns and column in self.last_seen:
            raise InputError(
                f"line {line}: the column {self.columns.labels[column]!r} changes, but only events change the mode. "
                f"Give a column 'event' with: {', '.join(self.model.events[:20])}."
            )
        self.last_seen[column] = cell


def _read_rows(
    rows: Callable[[], Iterable[table.Row]], columns: Columns, number: table.Numbers, model: Driven, name: str
) -> Scenario:
    times, inputs, shown = array("d"), array("d"), array("q")
    events: list[str] = []
    labels, events_of = columns.labels, _Events(columns, number, model)
    seconds = Times(labels[columns.time], columns.time_unit, number, lambda: (row[1][columns.time] for row in rows()))
    for line, cells in rows():
        time = seconds(cells[columns.time], line)
        if times and time < times[-1]:
            raise InputError(
                f"line {line}: time runs backwards, from {times[-1]:g} to {time:g} s. Sort the rows by time; "
                "clock times that pass midnight need their dates."
            )
        held = [number(cells[column], line, labels[column]) for column in columns.inputs]
        for event in events_of(cells, line) or [""]:
            times.append(time)
            inputs.extend(held)
            events.append(event)
        shown.append(len(times) - 1)
        if len(times) > limits.ROWS or len(inputs) > limits.ENTRIES:
            raise InputError(
                f"line {line}: over the limit of {limits.ROWS:,} rows or {limits.ENTRIES:,} values. Split it."
            )
    number.finish()
    if not times:
        raise InputError("there is no row below the header. Add at least one.")
    values, parameters = np.hsplit(np.reshape(inputs, (len(times), -1)), [len(model.inputs)])
    # A line of the file that fires several events has a row for each.
    switches = {key: np.repeat(own, np.diff(shown, prepend=-1)) for key, own in events_of.switches.items()}
    rows_shown = shown if len(shown) < len(times) else None
    return Scenario(
        np.array(times), values, events, name, rows_shown, parameters if parameters.size else None, switches
    )


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 CSV. Numbers keep every bit."""
    require_suffix(path, ".csv .txt", "a table with commas")
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def save_scenario(scenario: Scenario, path: PathLike, model: Driven) -> None:
    """Write a scenario as CSV.

    Args:
        scenario: The scenario.
        path: The file.
        model: The model whose inputs name the columns.

    Returns:
        Nothing.

    Raises:
        InputError: The file cannot be written.

    Example:
        model = h.load("models/gosea.toml")
        run = h.Scenario([0, 1, 2], [1, 1, 1], ["", "e0", ""])
        h.save_scenario(run, "run.csv", model)
    """
    starts = np.tile([getattr(one, "start", 0.0) for one in model.parameters], (len(scenario), 1))
    values = np.hstack([scenario.inputs, starts if scenario.parameters is None else scenario.parameters])
    rows = zip(scenario.time.tolist(), values, scenario.events, strict=True)
    header = ["time", *(signal.name for signal in (*model.inputs, *model.parameters))]
    switching = model.switching if model.switching and model.switching.chooses_mode else None
    if switching is None and not scenario.switches:
        write_csv(path, [*header, "event"], ([time, *held.tolist(), event] for time, held, event in rows))
        return
    scenario.require_fit(len(model.inputs), model.events, len(model.parameters))
    if switching is None or scenario.switches:
        positions = scenario.positions(model.switches or ())
    else:
        modes = list(accumulate(scenario.events, lambda mode, event: event or mode, initial=""))[1:]
        first = {mode: switching.positions_of(mode)[0] if mode else switching.start for mode in set(modes)}
        positions = [first[mode] for mode in modes]
    lines = ([time, *held.tolist(), *position] for (time, held, _), position in zip(rows, positions, strict=True))
    write_csv(path, [*header, *(switch.name for switch in model.switches or ())], lines)


def save_trajectory(trajectory: Trajectory, path: PathLike, model: HybridModel) -> None:
    """Write ``time``, the outputs and the name of the ``mode``."""
    shown = {name: table.as_text(name) for name in model.modes}
    rows = zip(trajectory.time.tolist(), trajectory.outputs, trajectory.modes, strict=True)
    header = ["time", *(signal.name for signal in model.outputs), "mode"]
    write_csv(path, header, ([time, *outputs.tolist(), shown[mode]] for time, outputs, mode in rows))
