"""Split off the poles of a large sparse model that do not decay, without any dense matrix of its size."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from hybrid2fmu.errors import CheckError
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.cancellation import Sum
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.deflation import Deflation
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.projection.energy import row_weights, suits_the_projection
from hybrid2fmu.reduction.projection.marginal_poles import proposed_deflation
from hybrid2fmu.reduction.transforms.split import joined, note_on, without_noise
from hybrid2fmu.reduction.transforms.stage import Stage


def deflated(stage: Stage) -> Stage:
    """With only the part that decays, if that is what keeps the model from the projection. Else as it was."""
    model, system = stage.model, stage.system
    if model.size <= policy.DEFLATED_FROM or not suits_the_projection(model) or stage.energy:
        return stage
    for weights in row_weights(model.modes[model.initial_mode]):
        with suppress(CheckError):
            if (step := proposed_deflation(system, weights)) is None:
                continue
            marginal = _marginal_part(system, step)
            # The proof needs a reduced system, and any will do that has some states after the marginal ones.
            remainder = step.prove(system, joined(marginal, marginal)).system
            rest = stage.then(step, partial(joined, marginal), Link(step.kind, remainder))
            rest = replace(rest, kept=dict.fromkeys(model.reachable, int(step.U.shape[1]))).noting(note_on(marginal))
            if rest.energy:
                return rest
    return stage


def _marginal_part(system: System, step: Deflation) -> System:
    """The system for the states Uᵀ H x, rounded as the reduced file will hold it."""
    (_, rows, dual), U = step.sides(system), step.U
    modes = {}
    for k, mode in system.modes.items():
        parts = Sum.of(rows, mode.A, U), Sum.of(rows, mode.B), Sum.of(mode.C, U)
        A, B, C = (Ball.of(without_noise(part)) for part in parts)
        modes[k] = BallMode(mode.name, A, B, C, mode.D)
    return replace(system, modes=modes, start=Ball.of(without_noise(Sum.of(dual, system.start))))
