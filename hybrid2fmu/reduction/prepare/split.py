"""Split off the poles that do not decay, where all modes and resets share their subspace."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import is_stable
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.split import Split
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.inequalities.problem import shared_groups
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.subspaces import echelon, lasting_subspaces

_WORST_CONDITION = 1e7
_MOST_LISTED = 6


def with_lasting_poles_split(prepared: Prepared) -> Prepared:
    """With only the part that decays, if there is such a split. Else as it was."""
    system = prepared.system
    for step in _candidates(prepared):
        with suppress(CheckError):
            remainder, restore = step.remainder(system), partial(_joined, _lasting_part(system, step))
            step.prove(system, restore(remainder))
            if all(is_stable(np.linalg.eigvals(mode.A.high)) for mode in remainder.modes.values()):
                kept = {mode.name: len(step.gone[k]) for k, mode in system.modes.items()}
                split = replace(prepared.then(step, restore, Link(step.kind, remainder)), kept=kept, names={})
                return split.noting(_note(restore.args[0]))
    return prepared


def _candidates(prepared: Prepared) -> Iterator[Split]:
    """Modes that identity resets join get the subspace of the one with most lasting poles."""
    model = prepared.model
    groups = [[model.numbers[name] for name in names] for names in shared_groups(model)]
    flows = {k: mode.explicit.A.high for k, mode in prepared.system.modes.items()}
    growth = {k: np.sort(np.linalg.eigvals(A).real) for k, A in flows.items()}
    leaders = [
        max(group, key=lambda k: ((growth[k] >= -1e-12 * abs(growth[k][0])).sum(), growth[k][-1])) for group in groups
    ]
    for pairs in zip_longest(*(lasting_subspaces(flows[k]) for k in leaders)):
        V, W, gone = dict[int, Array](), dict[int, Array](), dict[int, Array]()
        for group, leader, pair in zip(groups, leaders, pairs, strict=True):
            if pair is None or pair[0].shape[1] == len(pair[0]):
                return
            (right, rows), (left, _) = echelon(flows[leader], pair[0]), echelon(flows[leader].T, pair[1])
            if not (np.abs(pair[1].T) @ np.abs(pair[0])).max() < _WORST_CONDITION:
                break
            left = np.linalg.solve(left.T @ right, left.T).T
            for k in group:
                V[k], W[k], gone[k] = right, left, rows
        else:
            yield Split(V, W, gone)


def _lasting_part(system: System, step: Split) -> System:
    """The system for the states Wᵀ x, rounded as the reduced file will hold it."""

    def product(left: Array, middle: Ball, right: Array | None = None) -> Ball:
        return Ball.of((left.T @ (middle if right is None else middle @ right)).high)

    modes, jumps = {}, []
    for k, mode in system.modes.items():
        V, W, full = step.V[k], step.W[k], mode.explicit
        modes[k] = BallMode(mode.name, product(W, full.A, V), product(W, full.B), Ball.of((full.C @ V).high), full.D)
    for jump in system.jumps:
        is_identity = jump.reset is None and step.V[jump.source] is step.V[jump.target]
        reset = None if is_identity else product(step.W[jump.target], jump.moved(Ball.of(step.V[jump.source])))
        jumps.append(replace(jump, reset=reset))
    return replace(system, modes=modes, jumps=jumps, start=product(step.W[system.initial], system.start))


def _joined(lasting: System, rest: System) -> System:
    """The two side by side, the lasting states first."""

    def diagonal(first: Ball, second: Ball) -> Ball:
        return Ball.block(
            [
                [first, np.zeros((first.shape[0], second.shape[1]))],
                [np.zeros((second.shape[0], first.shape[1])), second],
            ]
        )

    modes, jumps = {}, []
    for k, mode in rest.modes.items():
        own = lasting.modes[k]
        modes[k] = replace(
            mode, A=diagonal(own.A, mode.A), B=Ball.block([[own.B], [mode.B]]), C=Ball.block([[own.C, mode.C]])
        )
    for own_jump, jump in zip(lasting.jumps, rest.jumps, strict=True):
        if own_jump.reset or jump.reset:
            pairs = (own_jump, lasting), (jump, rest)
            jump = replace(
                jump, reset=diagonal(*(j.reset or Ball.of(np.eye(s.modes[j.source].size)) for j, s in pairs))
            )
        jumps.append(jump)
    return replace(rest, modes=modes, jumps=jumps, start=Ball.block([[lasting.start], [rest.start]]))


def _note(lasting: System) -> str:
    mode = lasting.modes[lasting.initial]
    poles = sorted(np.linalg.eigvals(mode.A.high), key=lambda pole: -pole.real)
    listed = [f"{p.real:.6g}" + f" ± {p.imag:.6g}j" * bool(p.imag) for p in poles if p.imag >= 0]
    where = f", in mode {mode.name!r}" * (len(lasting.modes) > 1)
    return (
        f"The poles that do not decay are kept whole, in {mode.size} of the reduced states: "
        f"{', '.join(listed[:_MOST_LISTED])}{', ...' * (len(listed) > _MOST_LISTED)}{where}."
    )
