"""The cells of a time column: numbers, durations, clock times and dates, as seconds."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from fractions import Fraction

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.tables import table

_SECONDS = {"": 1.0, "-": 1.0, "s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
_SECONDS |= {"us": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6})(?: days?,? |:(?=\d+:\d+:)))?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d))?(?:[.,](?P<fraction>\d{1,18}))?(?:\s?(?P<half>[ap])m)?"
    r"\s?(?P<zone>z|utc|[-+]\d\d(?::?\d\d)?)?"
)
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?|[a-z]{3})\2(\d{1,4})(?:(?:t|,? +)(.+))?")


def unit_seconds(unit: str) -> float | None:
    """How many seconds a unit of time is, if it is one."""
    plain = re.sub(r"[\s.()]", "", unit.lower().replace("µ", "u").replace("μ", "u"))
    return _SECONDS.get(plain) or _SECONDS.get(plain.removesuffix("s"))


def is_clock(cell: str) -> bool:
    """Whether a cell is a clock time."""
    return bool(_CLOCK.fullmatch(cell.lower()))


class Times:
    """Reads one time column. Dates count from the first row, and clock times from 00:00:00."""

    def __init__(self, label: str, unit: str, number: table.Numbers, column: Callable[[], Iterable[str]]) -> None:
        self.label, self.unit, self.number, self.column = label, unit, number, column
        self.seconds = unit_seconds(unit)
        self.kind = ""
        self.origin: Fraction | None = None
        self.is_day_first: bool | None = None

    def __call__(self, cell: str, line: int) -> float:
        lower = cell.lower()
        date = _DATE.fullmatch(lower)
        if date or ":" in cell:
            with located(f"line {line}, column {self.label}: {cell!r:.50}"):
                return float(self._date(date) if date else self._time_of_day(lower))
        factor = self.seconds
        duration = re.fullmatch(r"(.*[0-9.])\s?([a-zµμ]+)", lower)
        if duration and unit_seconds(duration[2]):
            cell, factor = duration[1], unit_seconds(duration[2])
        value = self.number(cell, line, self.label)
        if factor is None:
            raise unknown("unit of time", self.unit, ["s", "ms", "us", "min", "h", "d"])
        if self.kind != (kind := "a duration" if duration else "a number"):
            with located(f"line {line}, column {self.label}: {lower!r:.50}"):
                self._require_kind(kind)
        return value * factor if factor >= 1 else value / round(1 / factor)

    def _require_kind(self, kind: str) -> None:
        if self.kind not in ("", kind):
            raise InputError(f"it is {kind}, and the first time is {self.kind}. Write every time in one way.")
        self.kind = kind

    def _time_of_day(self, cell: str) -> Fraction:
        clock = _clock(cell)
        self._require_kind("a clock time")
        if clock["seconds"] or clock["half"] or self.unit.lower() in ("hh:mm", "h:mm", "h:min"):
            return _elapsed(clock)
        if not self.unit.lower().startswith(("mm:ss", "m:ss", "min:s")):
            raise InputError(
                "it is ambiguous: hours and minutes, or minutes and seconds. Name the column 'time [hh:mm]' or "
                "'time [mm:ss]'."
            )
        return 60 * int(clock["hours"]) + int(clock["minutes"]) + Fraction(f"0.{clock['fraction'] or 0}")

    def _date(self, date: re.Match[str]) -> Fraction:
        first, mark, month, last, rest = date.groups()
        year, day = (first, last) if len(first) == 4 else (last, first)
        if len(year) != 4:
            raise InputError("it is ambiguous which part is the year. Write dates as 2026-01-31.")
        if len(first) < 4 and month.isdigit() and mark != "." and not self._day_comes_first():
            day, month = month, day
        try:
            midnight = datetime(int(year), int(month) if month.isdigit() else _MONTHS.index(month) + 1, int(day))
        except ValueError:
            raise InputError("there is no such date. Write dates as 2026-01-31.") from None
        clock = _clock(rest or "0:00")
        self._require_kind("a date with a time zone" if clock["zone"] else "a date")
        moment = (midnight - datetime.min) // timedelta(seconds=1) + _elapsed(clock)
        self.origin = moment if self.origin is None else self.origin
        return moment - self.origin

    def _day_comes_first(self) -> bool:
        if self.is_day_first is None:
            dates = (re.match(r"(\d\d?)[-/](\d\d?)[-/](\d{4})", cell) for cell in self.column())
            parts = {tuple(map(int, date.groups())) for date in dates if date}
            if self.unit.lower().startswith(("dd", "mm/", "mm-")):
                self.is_day_first = self.unit.lower().startswith("dd")
            elif len(parts) == 1 or any(max(part[:2]) > 12 for part in parts):
                self.is_day_first = not any(part[1] > 12 for part in parts)
            else:
                raise InputError(
                    "it is ambiguous: the day may come first, or the month. Name the column 'time [dd/mm/yyyy]' or "
                    "'time [mm/dd/yyyy]'."
                )
        return self.is_day_first


def _clock(cell: str) -> re.Match[str]:
    clock = _CLOCK.fullmatch(cell)
    if clock is None:
        raise InputError("it is not a clock time. Write 08:15:00, or give seconds.")
    return clock


def _elapsed(clock: re.Match[str]) -> Fraction:
    if clock["fraction"] and not clock["seconds"]:
        raise InputError("it has a fraction but no seconds. Write 08:15:00.5.")
    hours = int(clock["hours"]) % 12 + 12 * (clock["half"] == "p") if clock["half"] else int(clock["hours"])
    minutes = 60 * (24 * int(clock["days"] or 0) + hours) + int(clock["minutes"])
    if (zone := (clock["zone"] or "z").replace(":", ""))[0] in "+-":
        minutes -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    return 60 * minutes + Fraction(f"{clock['seconds'] or 0}.{clock['fraction'] or 0}")
