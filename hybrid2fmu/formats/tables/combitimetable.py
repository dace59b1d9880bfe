"""The text files of Modelica's CombiTimeTable: ``#1``, then tables declared as ``double name(rows, columns)``."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.tables import table
from hybrid2fmu.formats.tables.scenario_header import Input, header_cells, is_time

log = logging.getLogger(__name__)

_DECLARATION = re.compile(r"(?m)^[ \t]*+(?:double|float)[ \t]++([\w.]++) *+\( *+(\d{1,12}) *, *(\d{1,12}) *\)")


@dataclass
class _Table:
    name: str
    height: int
    width: int
    labels: list[str] = field(default_factory=list)
    rows: list[table.Row] = field(default_factory=list)


def is_combitimetable(text: str) -> bool:
    """Whether the text has the format's first line, and declares a table."""
    return bool(re.match(r"\s*#1", text) and _DECLARATION.search(text))


def _tables(text: str) -> list[_Table]:
    tables: list[_Table] = []
    for number, line in enumerate(table.lines(text), 1):
        content, _, comment = line.partition("#")
        if declared := _DECLARATION.match(content):
            tables.append(_Table(declared[1], int(declared[2]), int(declared[3])))
            limits.require(tables[-1].height * tables[-1].width, limits.ENTRIES, "values", "Split the scenario.")
            content = content[declared.end() :]
        cells = re.findall(r"[^\s,;]+", content)
        if not tables:
            if cells:
                raise InputError(f"line {number} comes before the first table. Put # before it.")
            continue
        last = tables[-1]
        if cells:
            if not last.rows or len(last.rows[-1][1]) == last.width:  # a row may go on in the next line
                last.rows.append((number, []))
            last.rows[-1][1].extend(cells)
            if len(last.rows[-1][1]) > last.width:
                raise InputError(
                    f"line {number} does not fit the {last.width} columns of the CombiTimeTable {last.name}. "
                    "Give each row that many numbers, with decimal points."
                )
        elif not last.rows:
            labels = header_cells(re.findall(r"[^\s,;]+", comment), " ")
            if labels and is_time(labels[0]) and len(labels) == last.width:
                last.labels = labels
    for each in tables:
        if sum(len(cells) for _, cells in each.rows) != each.height * each.width:
            raise InputError(
                f"the CombiTimeTable {each.name} is declared as {each.height} by {each.width}, and its numbers do "
                "not fill that. Mend the declaration or the rows."
            )
    return tables


def read_combitimetable(text: str, inputs: Sequence[Input]) -> tuple[list[str], list[table.Row]]:
    """A header and rows. Columns are named by a comment or by their table, or else follow the model's inputs."""
    tables = _tables(text)
    wanted = [signal.name for signal in inputs]
    for each in tables:
        if not each.labels and each.width == 2 and each.name in wanted:
            each.labels = ["time", each.name]
    used = [each for each in tables if each.labels]
    if not used and len(tables) == 1 and tables[0].width == 1 + len(wanted):
        used, tables[0].labels = tables, ["time", *wanted]
        log.warning("The columns of %s have no names. They are taken as: time %s.", used[0].name, " ".join(wanted))
    if not used:
        sizes = ", ".join(f"{each.name}({each.height},{each.width})" for each in tables[:20])
        raise InputError(
            f"this is a Modelica CombiTimeTable file, and it is not clear which columns of {sizes} are the inputs. "
            f"Name every column of one table in a comment below its declaration, as in: # time {' '.join(wanted)}"
        )
    if unused := [each.name for each in tables if not each.labels]:
        log.warning("The scenario's tables %s are not used.", ", ".join(unused))
    first, *others = used
    for other in others:
        times = [[table.plain_number(cells[0]) for _, cells in each.rows] for each in (first, other)]
        if times[0] != times[1] or first.labels[0] != other.labels[0]:
            raise InputError(f"the tables {first.name} and {other.name} differ in their times. Join them in one.")
        first.labels += other.labels[1:]
        for (_, cells), (_, more) in zip(first.rows, other.rows, strict=True):
            cells.extend(more[1:])
    log.warning("Inputs are held from one row to the next. By default, a CombiTimeTable interpolates them.")
    return first.labels, first.rows
