"""Work out what each column of a scenario file is."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from typing import Protocol

from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.formats.tables import table
from hybrid2fmu.formats.tables.times import unit_seconds
from hybrid2fmu.model import names
from hybrid2fmu.model.switches import NamedSwitch

log = logging.getLogger(__name__)

_TITLE_ROWS = 200
_TIME_NAMES = ("time", "t", "timestamp", "datetime", "elapsedtime", "date")
"""The first of these that a header has is its time column."""
_SPELLINGS = {"°": "deg", "º": "deg", "µ": "u", "μ": "u", "²": "2", "³": "3", "Ω": "Ohm"}


class Input(Protocol):
    """An input of a model or an FMU."""

    @property
    def name(self) -> str: ...

    @property
    def unit(self) -> str: ...


@dataclass
class Columns:
    """Where things are, by column index."""

    labels: list[str]
    time: int
    time_unit: str
    inputs: list[int]
    event: int | None = None
    select: int | None = None
    counters: dict[str, int] = field(default_factory=dict)
    ignored: list[int] = field(default_factory=list)
    switches: dict[str, int] = field(default_factory=dict)


def _split(label: str) -> tuple[str, str]:
    """The name and the unit of ``power [W]``, ``power (W)``, ``power / W`` or ``power in W``."""
    label = label.lstrip("#%/ ").strip("'")
    timed = re.fullmatch(r"(time|t|timestamp)(?:[_ ]in)?[_ .]+([^\W\d_]+)[_.]?", label, re.IGNORECASE)
    if timed and unit_seconds(timed[2]):
        return timed[1], timed[2]
    parts = re.fullmatch(
        r"(.*?)(?:\s*\[(.*)\]|\s*\((.*)\)|\s*/\s*(.+)|\s+in\s+(\S+))", label, re.DOTALL | re.IGNORECASE
    )
    return (
        (parts[1].strip(), next(unit for unit in parts.groups()[1:] if unit is not None).strip())
        if parts
        else (label, "")
    )


def loosely(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return names.identifier(name, longest=1000).replace("_", "").lower()


def is_time(label: str) -> bool:
    """Whether a label may be that of the time column."""
    return len(label) < 100 and loosely(_split(label)[0]) in _TIME_NAMES


def header_cells(cells: list[str], delimiter: str) -> list[str]:
    """The labels of a header. Where spaces part the cells, neither a comment mark nor a unit is a column."""
    if delimiter != " ":
        return cells
    labels: list[str] = []
    for cell in cells:
        last = labels[-1] if labels else ""
        is_open = last.count("[") + last.count("(") > last.count("]") + last.count(")") or last.endswith(" /")
        if labels and (is_open or cell.startswith(("[", "(", "/"))):
            labels[-1] += f" {cell}"
        elif labels or cell.strip("#%/"):
            labels.append(cell)
    return labels


def find_header(text: str, inputs: Sequence[Input]) -> tuple[str, int]:
    """The delimiter, and the line of the header: the row with ``time`` that names the most inputs."""
    needed = {loosely(signal.name) for signal in inputs}
    found = []
    for preference, delimiter in enumerate(table.DELIMITERS):
        is_complete = False
        try:
            for line, cells in islice(table.rows(text, delimiter), _TITLE_ROWS):
                if is_complete and table.is_number(cells[0]):
                    break
                labels = header_cells(cells, delimiter)
                if any(map(is_time, labels)):
                    given = {loosely(_named(label, inputs)[0]) for label in labels if len(label) < 1000}
                    known = len(given & (needed | {"event"}))
                    is_plain = bool(given & {"time", "t"})
                    is_complete = is_complete or (bool(needed) and needed <= given)
                    found.append((-known, not is_plain, delimiter == " ", -len(labels), preference, -line, delimiter))
        except InputError:
            continue
    if not found:
        header = ",".join(["time", *(signal.name for signal in inputs), "event"])
        raise InputError(f"no header row with a 'time' column was found. Start the table with: {header}")
    *_, line, delimiter = min(found)
    return delimiter, -line


def is_unit_row(labels: list[str], cells: list[str], is_comment: bool = False) -> bool:
    """Whether the row below the header gives units: text under ``time``, and no number but the unit 1."""
    if any(table.is_number(cell) for cell in cells if cell != "1"):
        return False
    for label, cell in zip(labels, cells, strict=False):
        if is_time(label) and not table.looks_like_data(cell) and re.match(r"[^0-9]*[A-Za-z]|-$", cell):
            is_known = unit_seconds(cell.strip("#%[]() ")) is not None
            if (is_known and len(cells) <= len(labels)) if is_comment else (is_known or not _split(label)[1]):
                return True
    return False


def _named(label: str, inputs: Sequence[Input]) -> tuple[str, str]:
    """The name and the unit of a label. ``power_W`` has a unit only if that is the unit of the input ``power``."""
    bare = label.lstrip("#% ")
    if any(signal.name == bare for signal in inputs):
        return bare, ""
    name, unit = _split(label)
    for signal in inputs if not unit else ():
        stem, rest = name[: len(signal.name)], name[len(signal.name) :]
        is_marked = signal.unit and stem.lower() == signal.name.lower() and rest[:1] in ("_", " ", ".")
        if is_marked and _plain_unit(rest.strip("_ ")) == _plain_unit(signal.unit):
            return stem, signal.unit
    return name, unit


def _match(labels: list[str], split: list[tuple[str, str]], wanted: list[str]) -> dict[str, int]:
    """The column of each wanted name. An exact name beats one that differs in case or punctuation."""
    found: dict[str, int] = {}

    def assign(meanings: dict[int, str | None]) -> None:
        settled = set(found)
        for index, meaning in meanings.items():
            if meaning is None or meaning in settled:
                continue
            if meaning in found:
                first = labels[found[meaning]]
                raise InputError(f"the columns {first!r} and {labels[index]!r} are both {meaning!r}. Remove one.")
            found[meaning] = index

    def free() -> list[tuple[int, str]]:
        taken = set(found.values())
        return [(index, name) for index, (name, _) in enumerate(split) if name and index not in taken]

    assign({index: name for index, name in free() if labels[index].lstrip("#% ") == name and name in wanted})
    assign({index: name for index, name in free() if name in wanted})
    for spelling in _TIME_NAMES:
        assign({index: "time" for index, name in free() if name == spelling})
        assign({index: "time" for index, name in free() if loosely(name) == spelling})
    missing = [name for name in wanted if name not in found]
    assign({index: _meaning(labels[index], name, missing) for index, name in free()})
    return found


def read_header(
    labels: list[str],
    units: list[str],
    inputs: Sequence[Input],
    events: Sequence[str],
    modes: Sequence[str],
    named_switches: Sequence[NamedSwitch] = (),
) -> Columns:
    """Match the columns to the model. ``units`` is the row below the header, if that holds units."""
    switches = [switch.name for switch in named_switches]
    labels = _by_identifiers(labels, [*inputs, *named_switches])
    split = [_named(label, inputs) for label in labels]
    for index, unit in enumerate(units[: len(labels)]):
        (name, own), unit = split[index], unit.lstrip("#").strip("[]() ")
        if own and is_time(name) and unit != "-" and unit and unit_seconds(unit) not in (None, unit_seconds(own)):
            raise InputError(f"the column {labels[index]!r} has {unit!r} in the row of units. Give one unit.")
        split[index] = (name, own or unit)
    wanted = ["time", "event", *(signal.name for signal in inputs), *(names.EVENT_PREFIX + event for event in events)]
    wanted += ["select"] * bool(modes) + list(switches)
    found = _match(labels, split, wanted)
    for meaning, index in found.items():
        if loosely(labels[index]) == loosely(meaning) != loosely(split[index][0]):
            split[index] = (labels[index], "")  # what looked like a unit is part of the name
    ignored = sorted(set(range(len(labels))) - set(found.values()))
    for index in ignored:
        name = split[index][0]
        if name.lower().startswith(names.EVENT_PREFIX):
            raise unknown("event", name[len(names.EVENT_PREFIX) :], events)
        if get_close_matches(name.lower(), ["event"], cutoff=0.75):
            raise unknown("column", labels[index], wanted)
    for name in ("time", *(signal.name for signal in inputs)):
        if name not in found:
            nearest = get_close_matches(name, [labels[index] for index in ignored], n=1)
            hint = f" Is it {nearest[0]!r}?" if nearest else ""
            raise InputError(f"the column {name!r} is missing.{hint} The header has: {', '.join(labels)[:300]}")
    for signal in inputs:
        _require_unit(signal, split[found[signal.name]][1])
    if ignored:
        shown = (repr(labels[index]) if labels[index] else f"number {index + 1} (no name)" for index in ignored)
        log.warning("The scenario's columns %s are not used.", ", ".join(shown))
    counters = {event: found[key] for event in events if (key := names.EVENT_PREFIX + event) in found}
    columns = [found[signal.name] for signal in inputs]
    select = found.get("select") if modes else None
    time_unit = split[found["time"]][1]
    positions = {name: found[name] for name in switches if name in found}
    has_events = bool("event" in found or counters)
    if positions and has_events:
        raise InputError("it has columns for both switches and events, and either chooses the mode. Keep one kind.")
    if (absent := [name for name in switches if name not in found]) and not has_events:
        log.warning("The scenario has no column for %s, so that keeps its start value.", " or ".join(absent))
    return Columns(labels, found["time"], time_unit, columns, found.get("event"), select, counters, ignored, positions)


def _by_identifiers(labels: list[str], ports: Sequence[Input | NamedSwitch]) -> list[str]:
    """A column may have a port's name in the FMU, such as ``u[2]``, unless that is another port's own name."""
    identifiers = {getattr(port, "fmu_name", "") or port.name: port.name for port in ports}
    identifiers |= {port.name: port.name for port in ports}
    return [identifiers.get(label, label) for label in labels]


def _meaning(label: str, name: str, wanted: list[str]) -> str | None:
    for spelling in (label, name, "event" if loosely(name) in ("events", "eventname") else name):
        matches = [candidate for candidate in wanted if loosely(candidate) == loosely(spelling)]
        if len(matches) > 1:
            raise InputError(
                f"the column {label!r} is ambiguous: it could be {' or '.join(matches)}. Spell it exactly."
            )
        if matches:
            return matches[0]
    return None


def _plain_unit(unit: str) -> str:
    for sign, spelt in _SPELLINGS.items():
        unit = unit.replace(sign, spelt)
    return re.sub(r"[\s.*·^()]", "", unit)


def _require_unit(signal: Input, unit: str) -> None:
    given, own = _plain_unit(unit), _plain_unit(signal.unit)
    milli_for_mega = {given[:1], own[:1]} == {"m", "M"} and given[1:] == own[1:] and given[1:].isalpha()
    if given not in ("", "-") and own and (given.lower() != own.lower() or milli_for_mega):
        raise InputError(
            f"the column {signal.name!r} is in {unit!r}, and the model's input is in {signal.unit!r}. "
            "Convert the values, and write the model's unit or none."
        )
