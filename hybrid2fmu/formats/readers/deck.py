"""What a deck of CalculiX or Abaqus says about its matrices: the sets of nodes, and the time increment."""

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.formats.tables.text import read_text

_DEEPEST_INCLUDE = 10


def read_node_sets(path: Path) -> dict[str, list[int]]:
    """The nodes of each set, by its name in capitals. A set that is named again grows, as it does in the solvers."""
    sets: dict[str, dict[int, None]] = {}
    keyword, options, instances = "", dict[str, str](), 0
    for place, line in _lines(path, 0):
        if line.startswith("*"):
            keyword, options = _keyword(line)
            if (instances := instances + (keyword == "INSTANCE")) > 1:
                raise InputError(
                    f"{place}: the deck has several instances, and the matrices number their nodes anew. Write it "
                    "without parts and assemblies."
                )
            continue
        if keyword not in ("NODE", "NSET") or not (name := options.get("NSET", "").upper()):
            continue
        words = [word for word in (part.strip().strip('"').upper() for part in line.split(",")) if word]
        nodes = sets.setdefault(name, {})
        if "GENERATE" in options:
            nodes |= dict.fromkeys(_generated(words, place))
            continue
        for word in words[:1] if keyword == "NODE" else words:
            if not (word.isdecimal() and len(word) < 19) and word not in sets:
                raise InputError(f"{place}: {unknown('node set', word, sets)}")
            nodes |= sets[word] if word in sets else {int(word): None}
    return {name: list(nodes) for name, nodes in sets.items()}


def read_time_increment(path: Path) -> float:
    """The first increment of the heat transfer step that stores the matrices."""
    lines = [*_lines(path, 0), ("", "*")]
    for (place, line), (_, data) in pairwise(lines):
        keyword, options = _keyword(line) if line.startswith("*") else ("", {})
        if keyword != "HEATTRANSFER" or options.get("SOLVER", "").replace(" ", "").upper() != "MATRIXSTORAGE":
            continue
        words = [] if data.startswith("*") else [word.strip() for word in data.split(",")]
        try:
            increment = float(words[0].upper().replace("D", "E") or 0) if words else 0.0
        except ValueError:
            increment = math.nan
        if not 0 <= increment < math.inf:
            raise InputError(f"the times after {place} cannot be read. Write 'increment, length', as in '1., 1.'.")
        return increment or 1.0  # That is CalculiX's default.
    raise InputError(f"{path.name} has no *HEAT TRANSFER, SOLVER=MATRIXSTORAGE. Give the deck that wrote the matrices.")


def _generated(words: list[str], place: str) -> range:
    if len(words) not in (2, 3) or not all(word.isdecimal() and len(word) < 19 and int(word) for word in words):
        raise InputError(f"{place}: a generated set needs 'first, last' or 'first, last, step'. Correct the line.")
    first, last, step, *_ = *map(int, words), 1
    limits.require((last - first) // step, 10 * limits.STATES, "nodes in a set", "Use a coarser mesh.")
    return range(first, last + 1, step)


def _keyword(line: str) -> tuple[str, dict[str, str]]:
    keyword, *parts = line[1:].split(",")
    pairs = (part.partition("=") for part in parts)
    return keyword.replace(" ", "").upper(), {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}


def _lines(path: Path, depth: int) -> Iterator[tuple[str, str]]:
    """Each line that is no comment, with its place. Included files stand where they are named."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path.name} includes itself. Remove that *INCLUDE.")
    for number, line in enumerate(map(str.strip, read_text(path).splitlines()), 1):
        if not line or line.startswith("**"):
            continue
        keyword, options = _keyword(line) if line.startswith("*") else ("", {})
        if keyword != "INCLUDE":
            yield f"line {number} of {path.name}", line
        if "INPUT" in options and keyword in ("INCLUDE", "NODE", "NSET"):
            included = path.parent / options["INPUT"].replace("\\", "/")
            if not included.is_file():
                raise InputError(
                    f"line {number} includes {options['INPUT']}, which is missing. Put it beside the deck."
                )
            yield from _lines(included, depth + 1)
