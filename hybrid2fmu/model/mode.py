"""One validated, immutable linear mode."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.model import matrices, names
from hybrid2fmu.model.matrices import Array, Matrix, as_matrix, dense, require_shape
from hybrid2fmu.model.sparse_factors import is_clearly_definite

SAME_PERIOD = 1e-12
"""Sample times that agree to this share, as 0.3 and 3 * 0.1 do, are the same."""


class Frozen:
    """Lets a class fill in its attributes once, in ``__init__``."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one with replace()")
        super().__setattr__(name, value)


class Mode(Frozen):
    """One linear mode: E x' = A x + B u + offset, y = C x + D u + output_offset, with the Moore output ``output``.

    A and E may be sparse, and E may be singular. A vector is taken as a column for B and as a row for C.
    ``states`` names the states. A sampled model's modes have its ``sample_time``, and take it into any other model.
    In a model with parameters, ``corners`` is this mode at each corner of their grid, with the last one counting
    fastest. Its own matrices are then those at the parameters' start values.
    """

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        D: Matrix = None,
        E: Matrix = None,
        output: str | None = None,
        states: Sequence[str] | None = None,
        offset: Matrix = None,
        output_offset: Matrix = None,
        sample_time: float | None = None,
        corners: Sequence[Mode] = (),
    ) -> None:
        if not all(isinstance(corner, Mode) and not corner.corners for corner in corners):
            raise InputError("corners must list plain modes, one for each corner of the parameters' grid.")
        self.corners: tuple[Mode, ...] = tuple(corners)
        self.sample_time = sample_time
        self.A: Matrix = as_matrix(A, "A")
        self.size: int = self.A.shape[0]
        size = self.size
        require_shape(self.A, (size, size), "A", "it is square")
        columns = as_matrix(B, "B")
        self.B = dense(columns.T if np.ndim(B) == 1 else columns)
        self.C = dense(as_matrix(C, "C"))
        if 0 in (size, self.B.size, self.C.size):
            raise InputError("A, B or C is empty. A mode needs at least one state, one input and one output.")
        inputs, outputs = self.B.shape[1], self.C.shape[0]
        require_shape(self.B, (size, inputs), "B", "it has one row for each state")
        require_shape(self.C, (outputs, size), "C", "it has one column for each state")
        limits.require(max(inputs, outputs), limits.SIGNALS, "inputs or outputs", "Select those you need.")
        self.D = dense(as_matrix(np.zeros((outputs, inputs)) if D is None else D, "D"))
        require_shape(self.D, (outputs, inputs), "D", "a row for each output and a column for each input")
        self.E: Matrix | None = None if E is None else mass_matrix(E, size)
        self.output = None if output is None else names.require_text(output, "output")
        self.states = None if states is None else _checked_names(states, size)
        self.offset = checked_vector(offset, size, "offset", "one for each row of A")
        self.output_offset = checked_vector(output_offset, outputs, "output_offset", "one for each row of C")

    def replace(self, **changes: Any) -> Mode:
        """A copy with some constructor arguments changed. The names of the states go if their number changes.

        The corners go if a matrix changes, since they would overrule it.
        """
        kept = {key: getattr(self, key) for key in (*"ABCDE", "output", "sample_time")}
        if self.states is not None and ("A" not in changes or as_matrix(changes["A"], "A").shape[0] == self.size):
            kept["states"] = self.states
        kept |= {key: getattr(self, key) for key in ("offset", "output_offset") if getattr(self, key).any()}
        if changes.keys() <= {"output", "states", "sample_time"}:
            kept["corners"] = self.corners
        return Mode(**kept | changes)

    def with_states(self, order: Sequence[int]) -> Mode:
        """The mode with only these states, by index and in this order. The others stay at zero."""
        kept = list(order)
        square = {key: part[kept][:, kept] for key, part in (("A", self.A), ("E", self.E)) if part is not None}
        states = self.states and [self.states[index] for index in kept]
        corners = [corner.with_states(kept) for corner in self.corners]
        return self.replace(
            **square, B=self.B[kept], C=self.C[:, kept], offset=self.offset[kept], states=states, corners=corners
        )

    @property
    def has_offsets(self) -> bool:
        """Whether the mode moves, or gives an output, with no state and no input."""
        return bool(self.offset.any() or self.output_offset.any()) or any(c.has_offsets for c in self.corners)

    @cached_property
    def is_singular(self) -> bool:
        """Whether E is singular, so that some equations are algebraic."""
        return self.E is not None and not (is_clearly_definite(self.E) or matrices.is_invertible(self.E))

    @cached_property
    def homogeneous(self) -> Mode:
        """The same mode with no offsets, but one more input, the last, that is to be held at 1."""
        B, D = np.column_stack([self.B, self.offset]), np.column_stack([self.D, self.output_offset])
        return self.replace(B=B, D=D, offset=None, output_offset=None)

    @cached_property
    def explicit(self) -> tuple[Array, Array]:
        """E⁻¹A and E⁻¹B, dense."""
        limits.require(self.size, limits.DENSE_STATES, "states in dense form", "Reduce the model first.")
        if self.E is None:
            return dense(self.A), self.B
        if self.is_singular:
            raise InputError("E is singular, so the mode has no form x' = A x + B u in its own states.")
        solve = matrices.solver(self.E)
        return np.ascontiguousarray(solve(dense(self.A))), np.ascontiguousarray(solve(self.B))

    def __repr__(self) -> str:
        return f"Mode({self.size} states, {self.B.shape[1]} inputs, {self.C.shape[0]} outputs)"


def _checked_names(states: Sequence[str], size: int) -> tuple[str, ...]:
    if not isinstance(states, list | tuple) or len(states) != size:
        raise InputError(f"states must list {size} names, one for each row of A.")
    checked = tuple(names.require_text(name, "a state's name") for name in states)
    if not all(checked) or len(set(checked)) < size:
        raise InputError("states has an empty or a repeated name. Give each state its own.")
    return checked


def mass_matrix(value: Matrix, size: int) -> Matrix | None:
    """An E for a mode of this size, or None for the identity."""
    E = as_matrix(value, "E")
    require_shape(E, (size, size), "E", "it has the size of A")
    return None if matrices.is_identity(E) else E


def checked_vector(given: Matrix | None, size: int, name: str, reason: str) -> Array:
    vector = dense(as_matrix(np.zeros(size) if given is None else given, name))
    if vector.size != size or 1 not in vector.shape:
        raise InputError(f"{name} has {vector.size} entries. Give {size}, {reason}.")
    return vector.ravel()
