"""Index 1 with the algebraic equations written as zero rows of E: a Schur complement, sparse where the model is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hybrid2fmu.model.matrices import Array, Matrix, dense, is_invertible, solver
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel

_COLUMNS_AT_ONCE = 256
_DENSE_UP_TO = 1500


@dataclass(frozen=True, eq=False)
class Partition:
    """The ``rows`` and ``states`` that E uses, and the ``constraints`` and ``algebraic`` variables that it does not."""

    rows: Array
    states: Array
    constraints: Array
    algebraic: Array

    @staticmethod
    def of(E: Matrix | None, size: int) -> Partition:
        """From the exact zeros of ``E``."""
        used = sparse.eye_array(size) if E is None else abs(E)
        rows, columns = (np.asarray(used.sum(axis=axis)).ravel() != 0 for axis in (1, 0))
        return Partition(*map(np.flatnonzero, (rows, columns, ~rows, ~columns)))


def partitions(model: HybridModel) -> dict[str, Partition] | None:
    """Each mode's partition, if all are of index 1 in this form and exact zeros keep the inputs out of the jumps."""
    parts = {name: Partition.of(mode.E, mode.size) for name, mode in model.modes.items()}
    for name, mode in model.modes.items():
        part = parts[name]
        if mode.E is not None and mode.is_singular:
            if not 0 < len(part.rows) == len(part.states) < mode.size:
                return None
            if not all(map(is_invertible, (mode.E[part.rows][:, part.states], _algebraic_block(mode, part)))):
                return None
    for step in model.live_transitions:
        source, part = model.modes[step.source], parts[step.source]
        reset = sparse.eye_array(source.size, format="csr") if step.reset is None else step.reset
        reads_algebraic = abs(reset[parts[step.target].states][:, part.algebraic]).sum()
        if reads_algebraic and source.homogeneous.B[part.constraints].any():
            return None
    return parts


def eliminated(model: HybridModel, parts: dict[str, Partition]) -> HybridModel:
    """``model`` without its algebraic variables. The states keep their names and their meaning."""
    modes = {name: _complement(mode, parts[name]) if mode.is_singular else mode for name, mode in model.modes.items()}
    transitions = []
    for step in model.transitions:
        mode, source, target = model.modes[step.source], parts[step.source], parts[step.target]
        if step.reset is not None or not np.array_equal(source.states, target.states):
            read = (sparse.eye_array(mode.size, format="csr") if step.reset is None else step.reset)[target.states]
            step = replace(step, reset=_compact(_substituted(mode, source, read)[:, : len(source.states)]))
        transitions.append(step)
    start = model.initial_state[parts[model.initial_mode].states]
    return model.replace(modes=modes, transitions=transitions, initial_state=start, reduction=None)


def _algebraic_block(mode: Mode, part: Partition) -> Matrix:
    return mode.A[part.constraints][:, part.algebraic]


def _complement(mode: Mode, part: Partition) -> Mode:
    assert mode.E is not None
    size, whole = len(part.states), mode.homogeneous
    found = _substituted(mode, part, sparse.vstack([sparse.csr_array(mode.A[part.rows]), sparse.csr_array(mode.C)]))
    B, D = whole.B[part.rows] + dense(found[:size, size:]), whole.D + dense(found[size:, size:])
    A, C, E = _compact(found[:size, :size]), found[size:, :size], mode.E[part.rows][:, part.states]
    names = mode.states and [mode.states[number] for number in part.states]
    return Mode(A, B[:, :-1], C, D[:, :-1], E, mode.output, names, offset=B[:, -1], output_offset=D[:, -1])


def _substituted(mode: Mode, part: Partition, read: Matrix) -> Matrix:
    """``read`` · x, in terms of the states, the inputs and the offset."""
    read, forces = sparse.csr_array(read), sparse.csr_array(mode.homogeneous.B[part.constraints])
    direct = sparse.hstack([read[:, part.states], sparse.csr_array((read.shape[0], forces.shape[1]))], format="csr")
    through = read[:, part.algebraic]
    if not through.count_nonzero():
        return direct
    block = _algebraic_block(mode, part)
    given = sparse.hstack([sparse.csr_array(mode.A[part.constraints][:, part.states]), forces], format="csc")
    solve, pieces = solver(block), []
    for start in range(0, given.shape[1], _COLUMNS_AT_ONCE):
        columns = given[:, start : start + _COLUMNS_AT_ONCE].toarray()
        solution = solve(columns)
        solution += solve(columns - block @ solution)  # refined, so that the equations' units do not matter
        pieces.append(sparse.csr_array(through @ solution))
    return direct - sparse.hstack(pieces, format="csr")


def _compact(matrix: Matrix) -> Matrix:
    return dense(matrix) if max(matrix.shape) <= _DENSE_UP_TO else matrix
