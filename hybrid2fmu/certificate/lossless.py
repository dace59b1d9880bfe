"""Propose the digits, beyond double precision, that Gramians need to meet lossless resets.

Round a lossless cycle the jump inequalities hold with equality. Stored Gramians miss that by a rounding of
their largest entries, which is much beside their smallest eigenvalues. Nothing here is trusted.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.storage import Witnesses
from hybrid2fmu.proof.system import Jump

_SWEEPS = 4
_ROUND_OFF = 1e-12
_CLEAR_SLACK = 1e-9


def evened(given: Mapping[int, Array], jumps: Sequence[Jump], jump_gain: float) -> Witnesses:
    """``given``, raised wherever Mᵀ S⁺ M ≤ jump_gain · S fails by round-off. A real violation is left to be refused."""
    if all(jump.reset is None for jump in jumps) or not all(_fits(given, jump) for jump in jumps):
        return given
    stored = {number: Ball.of((S + S.T) / 2) for number, S in given.items() if S.shape == S.T.shape}
    raised: dict[int, Array | Ball] = dict(given)
    for _ in range(_SWEEPS):
        short = False
        for jump in jumps:
            before, after = stored[jump.source], stored[jump.target]
            if _is_clear(before.high * jump_gain, jump, after.high):
                continue
            image = after if jump.reset is None else jump.reset.T @ after @ jump.reset
            lack = _shortfall(before * jump_gain - image, np.sqrt(before.high.diagonal())) / jump_gain
            if lack.any():
                short = True
                # Modes that share a matrix must go on sharing it.
                twins = [number for number, S in given.items() if np.array_equal(S, given[jump.source])]
                stored |= dict.fromkeys(twins, before + lack)
                raised |= dict.fromkeys(twins, stored[jump.source])
        if not short:
            break
    return raised


def _fits(given: Mapping[int, Array], jump: Jump) -> bool:
    """Whether both ends have a matrix worth mending. If not, the proof will say what is wrong."""
    before, after = given.get(jump.source), given.get(jump.target)
    if before is None or after is None or not before.ndim == after.ndim == 2:
        return False
    rows, columns = jump.reset.shape if jump.reset else before.shape
    shaped = (after.shape, before.shape) == ((rows, rows), (columns, columns))
    return shaped and all(np.isfinite(S).all() and (S.diagonal() > 0).all() for S in (before, after))


def _is_clear(before: Array, jump: Jump, after: Array) -> bool:
    """Whether plain doubles show room to spare, so that the dear arithmetic can be left out."""
    image = after if jump.reset is None else jump.reset.high.T @ after @ jump.reset.high
    return bool(linalg.lapack.dpotrf(before - image - _ROUND_OFF * np.diag(before.diagonal()))[1] == 0)


def _shortfall(slack: Ball, spread: Array) -> Array:
    """The negative part of ``slack``, if that is round-off."""
    values, vectors = np.linalg.eigh(slack.high / spread / spread[:, None])
    if not -_ROUND_OFF < values[0] < _ROUND_OFF or values[0] > 2e-16 * len(values) * values[-1]:
        return np.zeros(slack.shape)
    # An eigenvalue is only as accurate as the largest one is small, so the clear slack is taken out first.
    if (clear := vectors[:, values > _CLEAR_SLACK] / spread[:, None]).size:
        columns = slack @ clear
        slack = slack - columns @ solve(clear.T @ columns, columns.T)
    values, vectors = np.linalg.eigh(slack.high / spread / spread[:, None])
    factor = vectors * np.sqrt(np.maximum(-values, 0)) * spread[:, None]
    return np.asarray(factor @ factor.T)
