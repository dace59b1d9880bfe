"""Octave's text format, which its ``save`` writes unless told otherwise."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.printed_numbers import numbers
from hybrid2fmu.formats.readers.variables import Budget, Opaque, Text, Variables
from hybrid2fmu.formats.tables.text import parsing, read_text

_KEYWORD = re.compile(r"\s*[#%] *(\w+):(.*)")
_REAL = re.compile(r"((float|bool|u?int[0-9]+) )?(scalar|matrix)|bool|null_matrix")


def read_octave_text(path: Path) -> Variables:
    """The variables of the file."""
    with parsing("Octave text file"):
        parser = _Parser(read_text(path))
        found: Variables = {}
        while parser.skip_to_name():
            name, value = parser.variable(1)
            if name in found:
                raise InputError(f"{name} is saved twice. Save the file again without -append.")
            found[name] = value
        return found


def struct_array(fields: dict[str, list[Any]]) -> Any:
    """Octave keeps a struct array as one cell to each field."""
    items = [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return items[0] if len(items) == 1 else items


class _Parser:
    def __init__(self, text: str) -> None:
        self.lines, self.at, self.budget = text.split("\n"), 0, Budget()

    def _peek(self) -> tuple[str, str]:
        match = _KEYWORD.match(self.lines[self.at]) if self.at < len(self.lines) else None
        return (match[1], match[2].strip()) if match else ("", "")

    def _line(self) -> str:
        if self.at >= len(self.lines):
            raise ValueError("it is cut short")
        self.at += 1
        return self.lines[self.at - 1]

    def _keyword(self, wanted: str) -> str:
        key, value = self._peek()
        self._line()
        if key != wanted:
            raise ValueError(f"line {self.at} should be '# {wanted}: ...'")
        return value

    def skip_to_name(self) -> bool:
        """Pass over blank lines and comments, and say whether a variable follows."""
        while self.at < len(self.lines) and self._peek()[0] != "name":
            if self._line().strip()[:1] not in ("", "#", "%"):
                raise ValueError(f"line {self.at} belongs to no variable")
        return self.at < len(self.lines)

    def variable(self, depth: int) -> tuple[str, Any]:
        """The next name and its value."""
        self.budget.spend(100, depth)
        self.skip_to_name()
        name, kind = self._keyword("name"), self._keyword("type").removeprefix("global ")
        if kind in ("scalar struct", "struct"):
            if self._peek()[0] == "ndims":
                self._shape()
            fields = dict(self.variable(depth + 1) for _ in range(int(self._keyword("length"))))
            return name, struct_array(fields) if kind == "struct" else fields
        if kind == "cell":
            return name, [self.variable(depth + 1)[1] for _ in range(math.prod(self._shape()))]
        if kind.endswith("string") and self._peek()[0] == "elements":
            return name, Text(tuple(self._string() for _ in range(int(self._keyword("elements")))))
        value = self._matrix(kind)
        return name, self._unread(kind, depth) if value is None else value

    def _shape(self, is_sparse: bool = False) -> list[int]:
        if self._peek()[0] == "ndims":
            self._line()
            shape = [int(word) for word in self._line().split()]
        else:
            shape = [int(self._keyword("rows")), int(self._keyword("columns"))]
        if min(shape) < 0:
            raise ValueError(f"line {self.at} has a negative size")
        self.budget.spend(max(shape) if is_sparse else max(math.prod(shape), *shape))
        return shape

    def _string(self) -> str:
        length, rows = int(self._keyword("length")), [self._line()]
        length -= len(rows[0].encode())
        while length > 0:
            rows.append(self._line())
            length -= len(rows[-1].encode()) + 1
        return "\n".join(rows)

    def _values(self, count: int, width: int = 1) -> Any:
        """``count`` lines of ``width`` numbers, or of as many pairs ``(real,imaginary)``."""
        rows = []
        for _ in range(count if width else 0):
            words = re.sub(r"\bNA\b", "NaN", self._line()).split()
            # Without the end of its line, the last number may be cut short.
            if len(words) != width or self.at == len(self.lines):
                raise ValueError(f"line {self.at} should hold {width} numbers and a line end")
            parts = [numbers(word.strip("()").split(",", word[0] == "("), f"line {self.at}") for word in words]
            rows.append([part[0] if len(part) == 1 else complex(*part) for part in parts])
        return np.reshape(rows, (count, width))

    def _matrix(self, kind: str) -> Any:
        kind = kind.replace("complex ", "")
        if kind in ("sparse matrix", "sparse bool matrix"):
            count = int(self._keyword("nnz"))
            self.budget.spend(count)
            shape = self._shape(is_sparse=True)
            entries = self._values(count, 3)
            return sparse.csr_array((entries[:, 2], tuple(entries[:, :2].real.astype(int).T - 1)), shape=tuple(shape))
        if kind.endswith("diagonal matrix"):
            shape = self._shape(is_sparse=True)
            return sparse.diags_array(self._values(min(shape))[:, 0], shape=tuple(shape), format="csr")
        if kind in ("range", "double_range"):
            self._line()
            base, limit, step = numbers(self._line().split()[:3], f"line {self.at}")
            count = max(math.floor((limit - base) / step * (1 + 1e-15)) + 1, 0) if step else int(limit)
            self.budget.spend(count)
            return base + step * np.arange(count)[None]
        if not _REAL.fullmatch(kind):
            return None
        if not kind.endswith("matrix"):
            return self._values(1)
        if self._peek()[0] == "ndims":
            shape = self._shape()
            return self._values(math.prod(shape)).reshape(shape, order="F")
        return self._values(*self._shape())

    def _unread(self, kind: str, depth: int) -> Opaque:
        """Pass over an object or a function, and the variables that it holds."""
        while self.at < len(self.lines) and (keyword := self._peek())[0] != "name":
            self._line()
            if keyword[0] == "classname":
                kind = keyword[1]
            elif keyword[0] == "length":
                for _ in range(int(keyword[1])):
                    self.variable(depth + 1)
        return Opaque(kind)
