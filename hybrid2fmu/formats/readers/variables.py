"""The named contents of a data file: a tree of structs (dicts), cells (lists), text and matrices."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, unknown

Variables: TypeAlias = dict[str, Any]

MOST_LISTED = 12
ROW_NAMES, COLUMN_NAMES = " row_names", " column_names"
"""The keys of the remarks that label the only matrix of a file."""
HEADINGS = " headings"
"""The key of the row and column names, by variable, where there are several matrices."""
NOTE = " note"
"""The key of a remark that a reader has for the user. No file's variable can have this name."""
OFFSETS = {"x": "x_op", "dx": "xdot_op", "u": "u_op", "y": "y_op"}
"""The fields of MATLAB's Offsets, and the parts of the operating point that they are."""
HAS_EQUATIONS = " has equations"
"""A key that marks a file which states x' = A x + B u for the absolute x and u, and gives no x' beside its x and u."""


@dataclass(frozen=True)
class Text:
    """A character matrix, row by row."""

    rows: tuple[str, ...]


class Cell(list[Any]):
    """The items of a cell or a struct array, with the first index counting fastest, and the array's ``extents``."""

    def __init__(self, items: Iterable[Any] = (), extents: tuple[int, ...] = ()) -> None:
        super().__init__(items)
        self.extents = extents


@dataclass(frozen=True)
class Opaque:
    """A saved object, which only MATLAB can read."""

    class_name: str

    def refusal(self, name: str) -> InputError:
        """The error that says how to save its matrices instead."""
        return InputError(
            f"{name} is a saved MATLAB {self.class_name!r} object, which only MATLAB can read. In MATLAB run: "
            f"[A, B, C, D] = ssdata({name}); save('matrices.mat', 'A', 'B', 'C', 'D')"
        )


@dataclass(frozen=True)
class Damaged:
    """A value that is meant as a matrix and is not one. It is an error only where it would be used."""

    reason: str

    def refusal(self, name: str) -> InputError:
        """The error that names it."""
        return InputError(f"{name} is not a valid matrix: {self.reason.rstrip('.')}. Give rows of real numbers.")


class Budget:
    """Counts the entries that a file declares, before they are allocated."""

    def __init__(self) -> None:
        self.entries = 0

    def spend(self, entries: int, depth: int = 0) -> None:
        """Refuse the file once it is too large or too deeply nested."""
        self.entries += max(entries, 0)
        limits.require(self.entries, limits.ENTRIES, "entries", "Save only the matrices, sparse if they are.")
        limits.require(depth, limits.NESTING, "levels of nesting", "Save the matrices at the top level.")


def shortened(names: Sequence[str]) -> str:
    """The first names, and how many more there are."""
    return ", ".join(names[:MOST_LISTED]) + f" and {len(names) - MOST_LISTED} more" * (len(names) > MOST_LISTED)


def is_numeric(value: object) -> bool:
    """Whether ``value`` is a dense or sparse array of numbers."""
    return bool(sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"))


def walk(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Every node of the tree, under the name that MATLAB would use for it."""
    yield name, value
    if isinstance(value, dict):
        for key, item in value.items():
            yield from walk(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from walk(item, f"{name}{{{number}}}")


def lookup(variables: Mapping[str, Any], expression: str) -> Any:
    """The value of ``A``, ``plant.A``, ``A{2}``, ``plant(2).A`` or ``A(:,:,2)``, counting from 1."""
    if expression in variables:
        return _readable(variables[expression], expression)
    value: Any = variables
    compact = expression.replace(" ", "")
    position = 0
    while position < len(compact):
        step = re.compile(r"\.?([^.({]+)|[({](:,:,)?([0-9]{1,9})[)}]").match(compact, position)
        so_far = compact[:position]
        value = _readable(value, so_far)
        if step is None:
            raise InputError(f"cannot read {expression!r}. Write A, plant.A, A{{2}} or A(:,:,2).")
        field, page, number = step.groups()
        if field:
            known = value if isinstance(value, dict) else {}
            matches = [field] if field in known else [key for key in known if key.lower() == field.lower()]
            if len(matches) != 1:
                raise unknown("variable", field, known)
            value = known[matches[0]]
        else:
            items = value if isinstance(value, list) and not page else pages(value) if page else [value]
            if not 1 <= int(number) <= len(items):
                raise InputError(f"{so_far} has {len(items)} parts. Count them from 1.")
            value = items[int(number) - 1]
        position = step.end()
    return _readable(value, expression)


def pages(value: Any) -> list[Any]:
    """The matrices of an array whose further indices count the modes, as in MATLAB."""
    if not isinstance(value, np.ndarray) or value.ndim <= 2:
        return [value]
    count = int(np.prod(value.shape[2:]))
    limits.require(count, limits.MODES, "modes", "Save fewer operating points.")
    stack = value.reshape((*value.shape[:2], count), order="F")
    return [stack[:, :, page] for page in range(count)]


def system_blocks(system: Any, size: int) -> Variables:
    """A, B, C and D from the matrix [A B; C D] of a system with ``size`` states."""
    return {"A": system[:size, :size], "B": system[:size, size:], "C": system[size:, :size], "D": system[size:, size:]}


def _readable(value: Any, name: str) -> Any:
    if isinstance(value, Opaque | Damaged):
        raise value.refusal(name)
    return value


def labelled(name: str, matrix: Any, rows: list[str], columns: list[str]) -> Variables:
    """The only matrix of a file, with those of its labels that are names."""
    sides = {ROW_NAMES: rows, COLUMN_NAMES: columns}
    return {name: matrix} | {key: Text(tuple(labels)) for key, labels in sides.items() if _are_names(labels)}


def _are_names(labels: list[str]) -> bool:
    """Numbers, and what R and MATLAB make up for columns without names, name nothing."""
    is_made_up = all(re.fullmatch(r"(V|Var|Column)?[0-9]+", label) for label in labels)
    return all(labels) and not is_made_up and len(set(labels)) == len(labels)
