"""A deck of CalculiX or Abaqus as a list of cards: each keyword with its options and its lines of data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.printed_numbers import numbers
from hybrid2fmu.formats.tables.text import read_text

_DEEPEST_INCLUDE = 10


@dataclass(frozen=True)
class Card:
    """Names are in capitals and without spaces, as the solvers compare them. ``title`` is the keyword as written."""

    keyword: str
    options: dict[str, str]
    title: str
    place: str
    rows: list[list[str]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.title} ({self.place})"

    def number(self, row: list[str], column: int, default: float | None = None) -> float:
        """The number in that column of one of its rows."""
        if column < len(row) and row[column]:
            return numbers([row[column]], str(self))[0]
        if default is None:
            raise InputError(f"{self}: the line {', '.join(row)!r:.60} lacks a number. Complete it.")
        return default


def read_cards(path: Path) -> list[Card]:
    """Included files stand where they are named."""
    cards: list[Card] = []
    for file, number, line in _lines(path, path.parent, 0):
        if line.startswith("*"):
            keyword, options = _keyword(line)
            title = " ".join(line.partition(",")[0].upper().split())
            cards.append(
                Card(keyword, {key: own.upper() for key, own in options.items()}, title, f"line {number} of {file}")
            )
        elif cards:
            cards[-1].rows.append(_squeezed(line).upper().rstrip(",").split(","))
    return cards


def _squeezed(text: str) -> str:
    return "".join(text.split()).replace('"', "")


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, *parts = line[1:].split(",")
    pairs = [(_squeezed(key).upper(), value) for key, _, value in (part.partition("=") for part in parts)]
    options = {key: value.strip().strip('"') if key == "INPUT" else _squeezed(value) for key, value in pairs if key}
    return _squeezed(keyword).upper(), options


def _lines(path: Path, job: Path, depth: int) -> Iterator[tuple[str, int, str]]:
    """Each line that is no comment, with its place. The solvers look for every included file from the job's folder."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path.name} includes itself. Remove that *INCLUDE.")
    for number, line in enumerate(map(str.strip, read_text(path).splitlines()), 1):
        if not line or line.startswith("**"):
            continue
        keyword, options = _keyword(line) if line.startswith("*") else ("", {})
        if keyword != "INCLUDE":
            yield path.name, number, line
        if "INPUT" in options and keyword in ("INCLUDE", "NODE", "NSET", "ELEMENT", "EQUATION"):
            places = (folder / options["INPUT"].replace("\\", "/") for folder in (job, path.parent))
            if (included := next((place for place in places if place.is_file()), None)) is None:
                raise InputError(
                    f"line {number} of {path.name} includes {options['INPUT']}, which is missing. Put it there, "
                    "counting from the folder of the deck."
                )
            yield from _lines(included, job, depth + 1)
