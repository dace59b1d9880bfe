"""An error that the reduced model really makes: that of its worst mode, held for ever."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import Peak, Response, is_stable, peak
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sparse_factors import diagonal_lu
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.threads import in_parallel

_PIVOTED_UP_TO = 2000


def worst_mode(responses: Mapping[str, Response], reduced: HybridModel) -> tuple[str, Peak]:
    """The mode that errs most, and where."""
    names, size = list(responses), max(response.mode.size for response in responses.values())

    def peaks(half: int) -> list[tuple[str, Peak]]:
        return [(name, peak(responses[name], Response(reduced.modes[name]))) for name in names[half::2]]

    first, second = in_parallel(size, peaks)
    return max(first + second, key=lambda pair: pair[1].gain)


def estimate(responses: Mapping[str, Response], reduced: HybridModel) -> float:
    """The largest H∞ error of a mode, in plain doubles. It is infinite if a reduced mode is not stable."""
    if not all(is_stable(Response(reduced.modes[name]).poles) for name in responses):
        return math.inf
    return worst_mode(responses, reduced)[1].gain


def confirmed(responses: Mapping[str, Response], reduced: HybridModel, where: tuple[str, Peak] | None = None) -> float:
    """As ``estimate``, or only ``where`` told, but computed as a ball, so that round-off cannot have raised it."""
    name, worst = where or worst_mode(responses, reduced)
    direction = np.column_stack([worst.direction.real, worst.direction.imag])
    try:
        first, second = (
            _response(mode, worst.frequency, direction) for mode in (responses[name].mode, reduced.modes[name])
        )
    except CheckError:
        return 0.0
    error = first - second
    return max(0.0, float(np.linalg.norm(error.high) - np.linalg.norm(error.doubt)) * (1 - 1e-12))


def _response(mode: Mode, frequency: float, direction: Array) -> Ball:
    """G(jω) times a complex direction, with the real and the imaginary part as two columns."""
    A = sparse.csr_array(mode.A)
    # With z = ω x as further unknowns, every entry of the matrix is exact.
    one = sparse.eye_array(mode.size)
    E = one if mode.E is None else sparse.csr_array(mode.E)
    blocks = [
        [-A, None, None, -E],
        [None, -A, E, None],
        [frequency * one, None, -one, None],
        [None, frequency * one, None, -one],
    ]
    try:  # one complex matrix has far less fill than these blocks
        factors = diagonal_lu(1j * frequency * E - A, 1e-3 if mode.size > _PIVOTED_UP_TO else 1.0)
    except RuntimeError:
        raise CheckError("the frequency is a pole.") from None

    def rough(columns: Array) -> Array:
        parts = np.split(columns, 4)
        force, gap = parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]
        x = factors.solve(force + 1j * (E @ gap))
        z = frequency * x - gap
        return np.vstack([x.real, x.imag, z.real, z.imag])

    forces = Ball.of(mode.B) @ direction
    states = solve(
        Ball.of(sparse.block_array(blocks, format="csr")),
        Ball.block([[forces[:, :1]], [forces[:, 1:]], [np.zeros((2 * mode.size, 1))]]),
        rough,
    )
    return (
        Ball.of(mode.C) @ Ball.block([[states[: mode.size], states[mode.size : 2 * mode.size]]])
        + Ball.of(mode.D) @ direction
    )
