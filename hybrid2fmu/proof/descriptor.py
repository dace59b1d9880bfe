"""The steps that lead from a singular E to an ordinary differential equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError, InputError, located
from hybrid2fmu.model.descriptor_deflation import Chooser, Pivots, carried, deflate, require_plain_jump
from hybrid2fmu.model.descriptor_index_one import Partition
from hybrid2fmu.model.descriptor_terms import Arithmetic, Tracked
from hybrid2fmu.model.matrices import Array, Matrix, is_identity, is_invertible
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.definite import index_witness
from hybrid2fmu.proof.system import BallMode, System


@dataclass(frozen=True, eq=False)
class IndexOne:
    """The zero rows of E are solved for the variables of its zero columns, which leaves ``states``. It is exact."""

    kind: ClassVar[str] = "index_one"
    states: Mapping[int, Array]

    def prove(self, system: System, reduced: System | None) -> Link:
        """The algebraic block stays sparse."""
        parts = {k: Partition.of(mode.E and _support(mode.E), mode.size) for k, mode in system.modes.items()}
        modes = {k: _complement(mode, parts[k]) for k, mode in system.modes.items()}
        for k, part in parts.items():
            if not np.array_equal(self.states.get(k, ()), part.states):
                raise CheckError(f"states_{k} does not list the columns of E that are not zero.")
        jumps = []
        for jump in system.jumps:
            mode, source, target = system.modes[jump.source], parts[jump.source], parts[jump.target]
            if jump.reset is not None or not np.array_equal(source.states, target.states):
                read = system.matrix(jump)[target.states]
                if _support(read[:, source.algebraic]).sum() and _support(mode.B[source.constraints]).sum():
                    raise CheckError(f"the jump of {jump.name} may depend on an input.")
                jump = replace(jump, reset=_substituted(mode, source, read)[:, : len(source.states)])
            jumps.append(jump)
        start = system.start[parts[system.initial].states]
        return Link(self.kind, replace(system, modes=modes, jumps=jumps, start=start))


def _complement(mode: BallMode, part: Partition) -> BallMode:
    if mode.E is None:
        return mode
    size, E = len(part.states), mode.E[part.rows][:, part.states]
    blocks = [E, mode.A[part.constraints][:, part.algebraic]] if size < mode.size else [E]
    if not 0 < size == len(part.rows) or not all(is_invertible(block.high) for block in blocks):
        raise CheckError(f"the zero rows and columns of E do not make mode {mode.name!r} one of index 1.")
    if size == mode.size:
        return mode
    found = _substituted(mode, part, Ball.block([[mode.A[part.rows]], [mode.C]]))
    B, D = mode.B[part.rows] + found[:size, size:], mode.D + found[size:, size:]
    is_explicit = is_identity(E.high) and E.is_exactly(Ball.of(E.high))
    return BallMode(mode.name, found[:size, :size], B, found[size:, :size], D, None if is_explicit else E)


def _substituted(mode: BallMode, part: Partition, read: Ball) -> Ball:
    """``read`` · x, in terms of the states and the inputs."""
    direct = Ball.block([[read[:, part.states], np.zeros((read.shape[0], mode.B.shape[1]))]])
    through, constraints = read[:, part.algebraic], mode.A[part.constraints]
    given = Ball.block([[constraints[:, part.states], mode.B[part.constraints]]])
    rows, columns = np.flatnonzero(_support(through).sum(axis=1)), np.flatnonzero(_support(given).sum(axis=0))
    if not (len(rows) and len(columns)):
        return direct
    needed = np.flatnonzero(_support(through).sum(axis=0))
    solution = solve(constraints[:, part.algebraic], given[:, columns])[needed]
    product = through[rows][:, needed] @ solution
    spread = Ball(*np.zeros((3, *direct.shape)))
    for key, values in vars(product).items():
        getattr(spread, key)[np.ix_(rows, columns)] = values
    return direct - spread


def _support(ball: Ball) -> Matrix:
    """Zero exactly where the ball is known to be."""
    return abs(ball.high) + abs(ball.low) + ball.radius


@dataclass(frozen=True, eq=False)
class Descriptor:
    """Any index. Each row of a mode's ``pivots`` names a round, and a state, an equation and a row of E in it.

    The witness holds positions alone, so nothing in it can be scaled to make a residual look small.
    """

    kind: ClassVar[str] = "descriptor"
    pivots: Mapping[int, Array]

    def prove(self, system: System, reduced: System | None) -> Link:
        """Deflate in balls. Each kernel, each pivot block and each jump is tested on the way."""
        balls, deflated, modes, jumps = _Balls(MODEL_ROUND_OFF), {}, {}, []
        try:
            for k, mode in system.modes.items():
                E, A, B, C, D = map(balls.given, (mode.E or np.eye(mode.size), mode.A, mode.B, mode.C, mode.D))
                with located(f"mode {mode.name!r}"):
                    found = deflated[k] = deflate(E, A, B, C, D, system.has_offsets, self._chooser(k))
                modes[k] = BallMode(mode.name, found.A.value, found.B.value, found.C.value, found.D.value)
            for jump in system.jumps:
                given = None if jump.reset is None else balls.given(jump.reset)
                ends = deflated[jump.source], given, deflated[jump.target]
                with located(jump.name):
                    require_plain_jump(*ends)
                reset = carried(*ends)
                jumps.append(replace(jump, reset=None if reset is None else reset.value))
        except InputError as error:
            raise CheckError(f"the certificate does not remove the singular E: {error}") from None
        start = deflated[system.initial].L.value @ system.start
        return Link(self.kind, replace(system, modes=modes, jumps=jumps, start=start), model_round_off=MODEL_ROUND_OFF)

    def _chooser(self, mode: int) -> Chooser:
        table = self.pivots.get(mode, np.zeros((0, 4)))
        if table.ndim != 2 or table.shape[1] != 4:
            raise CheckError(f"pivots_{mode} does not have four columns.")

        def choose(number: int, E: Tracked, A: Tracked) -> Pivots | None:
            listed = table[table[:, 0] == number, 1:]
            lists = (index_witness(column, len(E.nearest), f"pivots_{mode}") for column in listed.T)
            return Pivots(*lists) if len(listed) else None

        return choose


class _Balls(Arithmetic):
    def exact(self, matrix: Matrix) -> Ball:
        return Ball.of(matrix).dense

    def nearest(self, value: Ball) -> Array:
        return np.asarray(value.high)

    def block(self, rows: Sequence[Sequence[Any]]) -> Ball:
        return Ball.block(rows)

    def solve(self, matrix: Ball, columns: Ball, possible: Array) -> Ball:
        return Ball(*(part * possible for part in vars(solve(matrix, columns)).values()))


STEP_KINDS = (IndexOne, Descriptor)
