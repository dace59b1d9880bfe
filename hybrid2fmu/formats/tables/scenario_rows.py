"""Find the header, the row of units and the rows of data in a delimited scenario."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile, takewhile

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.tables import table
from hybrid2fmu.formats.tables.scenario_header import Columns, Input, find_header, header_cells, is_unit_row
from hybrid2fmu.formats.tables.times import is_clock, unit_seconds


class DelimitedScenario:
    """The parts of the text."""

    def __init__(self, text: str, inputs: Sequence[Input]) -> None:
        self.text = text
        self.delimiter, self.header_line = find_header(text, inputs)
        header = next(self._from(self.header_line, self.delimiter))[1]
        self.labels = header_cells(header, self.delimiter)
        self.units: list[str] = []
        self.start = self.header_line + 1
        for line, cells in self._from(self.start, self.delimiter):
            is_comment = table.is_comment(cells)
            units = cells[1:] if self.delimiter == " " and not cells[0].strip("#%/") else cells
            if is_unit_row(self.labels, units, is_comment):
                self.units, self.start = units, line + 1
            if self.units or not is_comment:
                break
        # numpy.savetxt writes the header as it was typed, whatever parts the numbers.
        if table.is_comment(header) and self._width(self.delimiter) == 1:
            fitting = (other for other in table.DELIMITERS if self._width(other) == len(self.labels) > 1)
            self.delimiter = next(fitting, self.delimiter)

    def _from(self, line: int, delimiter: str) -> Iterator[table.Row]:
        return dropwhile(lambda row: row[0] < line, table.rows(self.text, delimiter))

    def _body(self, delimiter: str) -> Iterator[table.Row]:
        return (row for row in self._from(self.start, delimiter) if not table.is_comment(row[1]))

    def _width(self, delimiter: str) -> int:
        with suppress(InputError, StopIteration):
            return len(next(self._body(delimiter))[1])
        return 0

    def check_titles(self, columns: Columns) -> None:
        """Refuse a row of data above the header."""
        used = [columns.time, *columns.inputs]
        for line, cells in takewhile(lambda row: row[0] < self.header_line, table.rows(self.text, self.delimiter)):
            fits = max(used) < len(cells) <= len(self.labels) and not table.is_comment(cells)
            if fits and all(table.is_number(cells[at]) for at in used):
                raise InputError(
                    f"line {line} looks like data, but the header is on line {self.header_line}. Move the header "
                    "to the top, or put # before the line."
                )

    def rows(self, columns: Columns) -> Iterator[table.Row]:
        """The rows of data, each with a cell for every label."""
        width, at = len(self.labels), columns.time
        last_used = max(set(range(width)) - set(columns.ignored) - {columns.event})
        # Spaces cannot show which cell of a short row is the empty one.
        may_shift = any(column < last_used for column in columns.ignored)
        for line, cells in self._body(self.delimiter):
            if cells == self.labels:
                raise InputError(f"line {line} repeats the header. Remove it, or split the file there.")
            if self.delimiter == " ":
                after = "".join(cells[at + 1 : at + 2])
                is_part_of_time = is_clock(after) or (after.isalpha() and unit_seconds(after))
                if is_part_of_time and (len(cells) > width or at + 1 in columns.inputs):
                    cells[at : at + 2] = [f"{cells[at]} {after}"]
                if len(cells) <= last_used or (may_shift and len(cells) < width - (columns.event == width - 1)):
                    raise InputError(
                        f"line {line} has {len(cells)} cells and the header has {width}: {self.labels!s:.200}. Fill "
                        "every cell, put units in brackets, or separate the cells by commas."
                    )
            if len(cells) > width:
                raise InputError(
                    f"line {line} has {len(cells)} cells and the header has {width}. Name every column; with "
                    "decimal commas, separate the cells by semicolons."
                )
            yield line, cells + [""] * (width - len(cells))
