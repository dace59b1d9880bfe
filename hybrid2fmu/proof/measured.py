"""The measured step: a storage function for the error between a system and the reduced model itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link, dwell_time_for
from hybrid2fmu.proof.definite import witness
from hybrid2fmu.proof.projection import side_by_side
from hybrid2fmu.proof.storage import jump_excess, storages
from hybrid2fmu.proof.system import BallMode, Jump, System


@dataclass(frozen=True, eq=False)
class Measured:
    """zᵀ S z, for the states z = (x − K x̂, x̂) of each mode. It holds however the reduced model was made."""

    kind: ClassVar[str] = "measured"
    S: Mapping[int, Array]
    K: Mapping[int, Array]
    decay: float = 0.0
    jump_gain: float = 1.0

    def prove(self, system: System, reduced: System) -> Link:
        """The least γ with (zᵀ S z)' + 2 · decay · zᵀ S z ≤ γ² |u|² − |y − ŷ|², by a Schur complement."""
        dwell_time = dwell_time_for(self.decay, self.jump_gain)
        error = error_system(system, reduced, self.K)
        gain, energy, excess = storage_gain(error, self.S, "S", self.decay, self.jump_gain)
        return Link(self.kind, reduced, math.sqrt(self.jump_gain) * gain, energy, dwell_time, excess)


def storage_gain(
    system: System, given: Mapping[int, Array], letter: str, decay: float = 0.0, jump_gain: float = 1.0
) -> tuple[float, float, float]:
    """The least γ that the storage matrices prove, their value at the start over γ², and their excess in the jumps."""
    stored, gain = storages(given, system, letter), 0.0
    for number, mode in system.modes.items():
        loss = stored[number].loss(mode.A, mode.C, decay, mode.name)
        coupling = loss.whitened(stored[number].S @ mode.B + mode.C.T @ mode.D)
        gain = max(gain, Ball.block([[coupling], [mode.D]]).norm())
    at_start = (system.start.T @ stored[system.initial].S @ system.start).norm()
    # With no input at all the gain is zero, and any positive number will carry the start.
    gain = gain or math.sqrt(at_start)
    return gain, at_start and at_start / gain / gain, jump_excess(system.jumps, stored, jump_gain)


def error_system(system: System, reduced: System, given: Mapping[int, Array]) -> System:
    """The system whose output is y − ŷ, for the states (x − K x̂, x̂).

    Any K will do. A good one takes the difference of the two models here, where no digit is lost.
    """
    K, modes = {}, {}
    for number, mode in system.modes.items():
        full, small = mode.explicit, reduced.modes[number].explicit
        link = K[number] = Ball.of(witness(given.get(number), (full.size, small.size), f"K_{number}"))
        A = _triangular(full.A, full.A @ link - link @ small.A, small.A)
        B = Ball.block([[full.B - link @ small.B], [small.B]])
        modes[number] = BallMode(mode.name, A, B, Ball.block([[full.C, full.C @ link - small.C]]), full.D - small.D)
    start = Ball.block([[system.start - K[system.initial] @ reduced.start], [reduced.start]])
    return System(modes, _jumps(system, reduced, K), system.initial, start)


def _jumps(system: System, reduced: System, K: Mapping[int, Ball]) -> list[Jump]:
    """The jumps at one mode share their products, as n modes may have n² jumps."""
    jumps = list(system.jumps)
    resets: dict[int, list[Ball]] = {}
    exits: dict[int, list[int]] = {}
    arrivals: dict[int, list[int]] = {}
    for index, (jump, twin) in enumerate(zip(jumps, reduced.jumps, strict=True)):
        if not (jump.reset is None and twin.reset is None and K[jump.source].is_exactly(K[jump.target])):
            sizes = zip((jump, twin), K[jump.source].shape, strict=True)
            resets[index] = [one.reset or Ball.of(np.eye(size)) for one, size in sizes]
            exits.setdefault(jump.source, []).append(index)
            arrivals.setdefault(jump.target, []).append(index)
    carried: dict[int, Ball] = {}
    for number, indices in exits.items():
        turned = side_by_side(K[number].T.__matmul__, [resets[index][0].T for index in indices])
        carried |= {index: product.T for index, product in zip(indices, turned, strict=True)}
    for number, indices in arrivals.items():
        lifted = side_by_side(K[number].__matmul__, [resets[index][1] for index in indices])
        for index, product in zip(indices, lifted, strict=True):
            M, small_M = resets[index]
            jumps[index] = replace(jumps[index], reset=_triangular(M, carried[index] - product, small_M))
    return jumps


def _triangular(first: Ball, corner: Ball, second: Ball) -> Ball:
    """[[first, corner], [0, second]], all dense."""
    (rows, columns), parts = first.shape, []
    for top, right, bottom in zip(*(vars(ball).values() for ball in (first, corner, second)), strict=True):
        part = np.zeros((rows + second.shape[0], columns + second.shape[1]))
        part[:rows, :columns], part[:rows, columns:], part[rows:, columns:] = top, right, bottom
        parts.append(part)
    return Ball(*parts)
