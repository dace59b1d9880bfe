"""Find the states that exact zeros cut off from every input or from every output, under all switching."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from hybrid2fmu.model.matrices import Array, Matrix
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.system import System
from hybrid2fmu.proof.unused import Unused
from hybrid2fmu.reduction.findings import finding
from hybrid2fmu.reduction.transforms.stage import Stage


def without_unused(stage: Stage) -> Stage:
    """First without the states that no input reaches, and then without those that no output sees."""
    for is_unreachable in (True, False):
        gone = _cut_off(stage.system, is_unreachable)
        # A mode cannot be left with no state. The truncation deals with such a model.
        if any(map(len, gone.values())) and all(len(gone[k]) < mode.size for k, mode in stage.system.modes.items()):
            stage = noting_removal(stage, stage.then(Unused(gone)), gone, is_unreachable)
    return stage


def noting_removal(
    before: Stage, after: Stage, gone: Mapping[int, Array], is_unreachable: bool, are_combinations: bool = False
) -> Stage:
    """``after``, with a note on the states that went, and with the names of those that are left."""
    names, removed = {}, {}
    for k, mode in before.system.modes.items():
        own = before.names.get(k) or [f"state {number}" for number in range(1, mode.size + 1)]
        names[k], removed[mode.name] = np.delete(own, gone[k]).tolist(), [own[index] for index in gone[k]]
    note = finding(
        "removed_states", states=removed, is_uncontrollable=is_unreachable, are_combinations=are_combinations
    )
    return replace(after, names=names).noting(note)


def _pattern(ball: Ball) -> Matrix:
    return sparse.csr_array((abs(ball.high) + ball.radius) != 0)


def _cut_off(system: System, is_unreachable: bool) -> dict[int, Array]:
    """A search in the graph of all modes' states, from one more node that stands for the signals."""
    first = dict(zip(system.modes, np.cumsum([1, *(mode.size for mode in system.modes.values())]), strict=False))
    edges = []  # rows of driven states, columns of driving ones

    def add(pattern: Matrix, row: int, column: int) -> None:
        entries = sparse.coo_array(pattern)
        edges.append(np.array([entries.row + row, entries.col + column]))

    for k, mode in system.modes.items():
        for square in filter(None, (mode.A, mode.E)):
            add(_pattern(square), first[k], first[k])
        add(_pattern(mode.B).sum(axis=1)[:, None], first[k], 0)
        add(_pattern(mode.C).sum(axis=0)[None], 0, first[k])
    add(_pattern(system.start), first[system.initial], 0)
    for jump in system.jumps:
        if jump.reset is None:
            edges.append(
                np.arange(system.modes[jump.source].size) + np.array([[first[jump.target]], [first[jump.source]]])
            )
        else:
            add(_pattern(jump.reset), first[jump.target], first[jump.source])
    driven, driving = np.hstack(edges)
    size = 1 + sum(mode.size for mode in system.modes.values())
    graph = sparse.csr_array(
        (np.ones(len(driven)), (driving, driven) if is_unreachable else (driven, driving)), (size, size)
    )
    is_cut = np.ones(size, bool)
    is_cut[breadth_first_order(graph, 0, return_predecessors=False)] = False
    return {k: np.flatnonzero(is_cut[first[k] : first[k] + mode.size]) for k, mode in system.modes.items()}
