"""Products of matrices and vectors as Modelica expressions: by a constant if dense, and term by term if sparse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Matrix, dense

_LEAST_SPARSE = 100
"""A matrix of fewer entries reads best whole."""
_FILL = 0.25
_TERMS_TO_A_LINE = 6


@dataclass(frozen=True)
class Constant:
    """A named matrix, with each row as text that keeps every bit."""

    name: str
    shape: tuple[int, int]
    rows: list[str]


@dataclass(frozen=True)
class Slice:
    """A vector without its first ``skipped`` entries. ``wrap`` is put round it or its entries, as in "der({})"."""

    name: str
    skipped: int = 0
    wrap: str = "{}"

    def whole(self, size: int) -> str:
        """Its first ``size`` entries."""
        return self.wrap.format(f"{self.name}[{self.skipped + 1}:{self.skipped + size}]" if self.skipped else self.name)

    def entry(self, index: int) -> str:
        """One entry, counted from 0."""
        return self.wrap.format(f"{self.name}[{self.skipped + index + 1}]")


def is_sparse(matrix: Matrix) -> bool:
    """Whether it is shorter term by term."""
    entries = matrix.shape[0] * matrix.shape[1]
    return bool(entries >= _LEAST_SPARSE and (matrix != 0).sum() <= _FILL * entries)


def sum_of(weights: Sequence[float], names: Sequence[str]) -> str:
    """As in ``2.0*x[1] - 0.5*u[2]``. Modelica allows no sign after an operator."""
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(weight)!r}{'*' * bool(name)}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    lines = [" ".join(terms[at : at + _TERMS_TO_A_LINE]) for at in range(0, len(terms), _TERMS_TO_A_LINE)]
    return "\n        ".join(lines).removeprefix("+ ") or "0.0"


def by_mode(texts: Sequence[str], mode: str) -> str:
    """The expression that is the text of the active ``mode``. Modes with the same text share a branch."""
    groups: dict[str, list[str]] = {}
    for number, text in enumerate(texts, 1):
        groups.setdefault(text, []).append(f"{mode} == {number}")
    *others, (last, _) = groups.items()
    branches = "".join(f"if {' or '.join(tests)} then {text} else " for text, tests in others)
    return f"({branches}{last})" if others else last


def blend_of(texts: Sequence[str], shares: str) -> str:
    """The sum of each corner's text times its entry of ``shares``; or just the text, if all have the same."""
    if len(set(texts)) == 1:
        return texts[0]
    return "(" + "\n      + ".join(f"{shares}[{number}] * ({text})" for number, text in enumerate(texts, 1)) + ")"


class Products:
    """Writes products, and collects the ``constants`` that they need. Matrices are padded with zeros to a shape."""

    def __init__(self, unused_name: Callable[[str], str], shares: str) -> None:
        self.constants: list[Constant] = []
        self._unused_name, self._shares = unused_name, shares

    def one(self, name: str, matrix: Matrix, shape: tuple[int, int], vector: Slice) -> str:
        """``matrix * vector``."""
        rows = _padded(matrix, shape)
        if not is_sparse(rows):
            text = [", ".join(map(repr, row)) for row in dense(rows).tolist()]
            self.constants.append(Constant(self._unused_name(name), shape, text))
            return f"{self.constants[-1].name} * {vector.whole(shape[1])}"
        sums = [
            sum_of(rows.data[start:end].tolist(), [vector.entry(k) for k in rows.indices[start:end]])
            for start, end in zip(rows.indptr[:-1], rows.indptr[1:], strict=True)
        ]
        return "{\n      " + ",\n      ".join(sums) + "}"

    def by_mode(
        self, letter: str, matrices: Sequence[Sequence[Matrix]], shape: tuple[int, int], vector: Slice, mode: str
    ) -> str:
        """The product with the blend of the active mode's corners. Those that share a matrix share its text."""
        written: dict[bytes, str] = {}

        def text(matrix: Matrix, name: str) -> str:
            if (key := np.array(sparse.find(_padded(matrix, shape))).tobytes()) not in written:
                written[key] = self.one(name, matrix, shape, vector)
            return written[key]

        texts = [
            [text(matrix, f"{letter}_{number}" + f"_{corner}" * (len(own) > 1)) for corner, matrix in enumerate(own, 1)]
            for number, own in enumerate(matrices, 1)
        ]
        return by_mode([blend_of(own, self._shares) for own in texts], mode)


def _padded(matrix: Matrix, shape: tuple[int, int]) -> sparse.csr_array:
    rows = sparse.csr_array(matrix, copy=True)
    rows.resize(shape)
    return rows
