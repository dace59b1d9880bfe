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
from hybrid2fmu.model import names

log = logging.getLogger(__name__)

_TITLE_ROWS = 200
_SECONDS = {"": 1.0, "-": 1.0, "s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
_SECONDS |= {"us": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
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
    seconds: float
    """What one unit of the time column is."""
    inputs: list[int]
    event: int | None = None
    select: int | None = None
    counters: dict[str, int] = field(default_factory=dict)
    ignored: list[int] = field(default_factory=list)


def _split(label: str) -> tuple[str, str]:
    """The name and the unit of ``power [W]``, ``power (W)``, ``power / W`` or ``power in W``."""
    label = label.lstrip("#% ").strip("'")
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


def _is_time(label: str) -> bool:
    return len(label) < 100 and loosely(_split(label)[0]) in ("time", "t")


def find_header(text: str, inputs: Sequence[Input]) -> tuple[str, int]:
    """The delimiter, and the line of the header: the row with ``time`` that names the most inputs."""
    wanted = {loosely(signal.name) for signal in inputs} | {"event"}
    found = []
    for preference, delimiter in enumerate(table.DELIMITERS):
        try:
            for line, cells in islice(table.rows(text, delimiter), _TITLE_ROWS):
                if any(map(_is_time, cells)):
                    known = sum(len(cell) < 1000 and loosely(_split(cell)[0]) in wanted for cell in cells)
                    found.append((-known, delimiter == " ", -len(cells), preference, -line, delimiter))
        except InputError:
            continue
    if not found:
        header = ",".join(["time", *(signal.name for signal in inputs), "event"])
        raise InputError(f"no header row with a 'time' column was found. Start the table with: {header}")
    *_, line, delimiter = min(found)
    return delimiter, -line


def is_unit_row(labels: list[str], cells: list[str]) -> bool:
    """Whether the row below the header gives units: text under ``time``, and no number but the unit 1."""
    under_time = [cell for label, cell in zip(labels, cells, strict=False) if _is_time(label)]
    has_number = any(table.is_number(cell) for cell in cells if cell != "1")
    return not has_number and any(re.search("[A-Za-z]|^-$", cell) for cell in under_time)


def read_header(
    labels: list[str], units: list[str], inputs: Sequence[Input], events: Sequence[str], modes: Sequence[str]
) -> Columns:
    """Match the columns to the model. ``units`` is the row below the header, if that holds units."""
    split = [_split(label) for label in labels]
    for index, unit in enumerate(units[: len(labels)]):
        split[index] = (split[index][0], split[index][1] or unit.strip("[]() "))
    wanted = ["time", "event", *(signal.name for signal in inputs), *(names.EVENT_PREFIX + event for event in events)]
    wanted += ["select"] * bool(modes)
    found: dict[str, int] = {}
    ignored = []
    for index, (label, (name, _)) in enumerate(zip(labels, split, strict=True)):
        meaning = _meaning(label, name, wanted) if label else None
        if meaning is None and loosely(name) == "t" and not any(loosely(other) == "time" for other, _ in split):
            meaning = "time"
        if meaning in found:
            raise InputError(f"the columns {labels[found[meaning]]!r} and {label!r} are both {meaning!r}. Remove one.")
        if meaning is not None:
            found[meaning] = index
            if loosely(label) == loosely(meaning) != loosely(name):  # what looked like a unit is part of the name
                split[index] = (label, "")
        elif name.lower().startswith(names.EVENT_PREFIX):
            raise unknown("event", name[len(names.EVENT_PREFIX) :], events)
        elif get_close_matches(name.lower(), ["event"], cutoff=0.75):
            raise unknown("column", label, wanted)
        else:
            ignored.append(index)
    for name in ("time", *(signal.name for signal in inputs)):
        if name not in found:
            nearest = get_close_matches(name, [labels[index] for index in ignored], n=1)
            hint = f" Is it {nearest[0]!r}?" if nearest else ""
            raise InputError(f"the column {name!r} is missing.{hint} The header has: {', '.join(labels)[:300]}")
    for signal in inputs:
        _require_unit(signal, split[found[signal.name]][1])
    if named := [labels[index] for index in ignored if labels[index]]:
        log.warning("The scenario's columns %s are not used.", ", ".join(map(repr, named)))
    counters = {event: found[key] for event in events if (key := names.EVENT_PREFIX + event) in found}
    columns = [found[signal.name] for signal in inputs]
    select = found.get("select") if modes else None
    seconds = _seconds(split[found["time"]][1])
    return Columns(labels, found["time"], seconds, columns, found.get("event"), select, counters, ignored)


def _meaning(label: str, name: str, wanted: list[str]) -> str | None:
    if name in wanted:
        return name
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


def _seconds(unit: str) -> float:
    plain = _plain_unit(unit.lower())
    if plain in _SECONDS or plain.removesuffix("s") in _SECONDS:
        return _SECONDS.get(plain) or _SECONDS[plain.removesuffix("s")]
    raise unknown("unit of time", unit, ["s", "ms", "us", "min", "h", "d"])


def _require_unit(signal: Input, unit: str) -> None:
    given, own = _plain_unit(unit), _plain_unit(signal.unit)
    milli_for_mega = {given[:1], own[:1]} == {"m", "M"} and given[1:] == own[1:] and given[1:].isalpha()
    if given not in ("", "-") and own and (given.lower() != own.lower() or milli_for_mega):
        raise InputError(
            f"the column {signal.name!r} is in {unit!r}, and the model's input is in {signal.unit!r}. "
            "Convert the values, and write the model's unit or none."
        )
