"""Split off the poles that do not decay, where all modes and resets share their subspace."""

from dataclasses import replace
from functools import partial

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import is_stable
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF, UNIT
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.cancellation import Sum
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.split import Split
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.reduction.lmi.inequalities import shared_groups
from hybrid2fmu.reduction.transforms.stage import Stage
from hybrid2fmu.reduction.transforms.subspaces import echelon, in_units, marginal_subspace, round_off_of, units_of

_WORST_CONDITION = 1e7
_ROUNDING = 8 * UNIT
"""What the rounding of three factors can leave of the terms of their product."""


def with_marginal_poles_split(stage: Stage) -> Stage:
    """With only the part that decays, if there is such a split. Else as it was, with the obstacle on record."""
    system = stage.system
    try:
        if (step := _proposed(stage)) is None:
            return stage
        remainder, marginal = step.remainder(system), _marginal_part(system, step)
        step.prove(system, joined(marginal, remainder))
    except CheckError as refusal:
        return replace(stage, obstacle=finding("cannot_split", reason=str(refusal)))
    if not all(is_stable(np.linalg.eigvals(mode.A.high), stage.is_discrete) for mode in remainder.modes.values()):
        return stage
    kept = {mode.name: len(step.gone[k]) for k, mode in system.modes.items()}
    split = stage.then(step, partial(joined, marginal), Link(step.kind, remainder))
    return replace(split, kept=kept, names={}).noting(note_on(marginal))


def _proposed(stage: Stage) -> Split | None:
    """Modes that identity resets join get the subspace of the one with most marginal poles."""
    model, system, round_off = stage.model, stage.system, round_off_of(stage)
    V, W, gone = dict[int, Array](), dict[int, Array](), dict[int, Array]()
    for names in shared_groups(model):
        group = [model.numbers[name] for name in names]
        units = units_of(system, group)
        flows = [in_units(system.flow(k), units) for k in group]
        A, (right, left) = max(
            ((A, marginal_subspace(A, stage.is_discrete)) for A in flows), key=lambda found: found[1][0].shape[1]
        )
        if not (0 < right.shape[1] < len(right) and (np.abs(left.T) @ np.abs(right)).max() < _WORST_CONDITION):
            return None
        right, rows = echelon(A, right, round_off)
        left = _dual(echelon(Sum(A.value.T, A.terms.T), left, round_off)[0], right)
        factors = units[:, None] / units[rows]
        for k in group:
            V[k], W[k], gone[k] = right * factors, left / factors, rows
    return Split(V, W, gone, round_off)


def _dual(left: Array, V: Array) -> Array:
    """The basis W of the span of ``left`` with Wᵀ V = I."""
    overlap = Ball.of(without_noise(Sum.of(V.T, left)))
    inverse = solve(overlap, Ball.of(np.eye(V.shape[1])))
    sizes = np.abs(inverse.high)
    W = without_noise(Sum.of(left, Sum(inverse, sizes @ np.abs(overlap.high) @ sizes)))
    # An entry of the overlap whose own terms are all tiny can still be off by the round-off of the others.
    miss = Sum.of(V.T, W) - Sum.of(np.eye(V.shape[1]))
    return np.asarray(W - W @ np.where(np.abs(miss.value.high) > MODEL_ROUND_OFF * miss.terms, miss.value.high, 0.0))


def without_noise(total: Sum) -> Array:
    """An entry whose terms cancel to the last digit is zero. As noise it would make an integrator grow or decay."""
    return np.where(np.abs(total.value.high) > _ROUNDING * total.terms, total.value.high, 0.0)


def _marginal_part(system: System, step: Split) -> System:
    """The system for the states Wᵀ x, rounded as the reduced file will hold it."""

    def product(*factors: Array | Ball | Sum) -> Ball:
        return Ball.of(without_noise(Sum.of(*factors)))

    modes, jumps = {}, []
    for k, mode in system.modes.items():
        V, W, full = step.V[k], step.W[k], mode.explicit
        modes[k] = BallMode(
            mode.name, product(W.T, system.flow(k), V), product(W.T, full.B), product(full.C, V), full.D
        )
    for jump in system.jumps:
        reset = Sum.of(step.W[jump.target].T, system.matrix(jump), step.V[jump.source])
        one = np.eye(reset.value.shape[0])
        is_identity = reset.value.shape == one.shape and (reset - Sum.of(one)).cancels(step.round_off)
        jumps.append(replace(jump, reset=None if is_identity else product(reset)))
    return replace(system, modes=modes, jumps=jumps, start=product(step.W[system.initial].T, system.start))


def joined(marginal: System, rest: System) -> System:
    """The two side by side, the marginal states first."""

    def diagonal(first: Ball, second: Ball) -> Ball:
        return Ball.block(
            [
                [first, np.zeros((first.shape[0], second.shape[1]))],
                [np.zeros((second.shape[0], first.shape[1])), second],
            ]
        )

    modes, jumps = {}, []
    for k, mode in rest.modes.items():
        own = marginal.modes[k]
        modes[k] = replace(
            mode, A=diagonal(own.A, mode.A), B=Ball.block([[own.B], [mode.B]]), C=Ball.block([[own.C, mode.C]])
        )
    for own_jump, jump in zip(marginal.jumps, rest.jumps, strict=True):
        if own_jump.reset or jump.reset:
            jump = replace(jump, reset=diagonal(marginal.matrix(own_jump), rest.matrix(jump)))
        jumps.append(jump)
    return replace(rest, modes=modes, jumps=jumps, start=Ball.block([[marginal.start], [rest.start]]))


def note_on(marginal: System) -> Finding:
    """What to tell the user of the part that is kept whole."""
    mode = marginal.modes[marginal.initial]
    poles = sorted(np.linalg.eigvals(mode.A.high), key=lambda pole: -pole.real)
    return finding("poles_kept", poles=poles, mode=mode.name if len(marginal.modes) > 1 else None)
