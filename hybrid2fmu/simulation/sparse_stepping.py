"""Steps of E x' = A x + B u with u held, for models too large for a dense exponential.

With W = (E − τA)⁻¹E, a step of h adds G(W) v to x, where v = τ (E − τA)⁻¹(A x + B u) and
G(w) = (exp((1 − 1/w) h/τ) − 1) / (w − 1). Every real stable pole, however fast, gives a w in (0, 1), where the
Chebyshev series of G converges quickly. Its last terms estimate the error. Poles far from the real axis
make them large, and the step is then halved. templates/c/sparse_flow.h does the same.
"""

import math
from functools import lru_cache

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.sparse_poles import longest_step, pencil, shifted_solver

TOLERANCE = 1e-8
"""The estimated error allowed in one step, over the largest entry of the state."""

TERMS = 44
EASY_TERMS = 32
HALVINGS = 40
ATTEMPTS = 20_000
FACTORS = 8
_ANGLES = (np.arange(128) + 0.5) * np.pi / 128
NODES = np.cos(_ANGLES)


def is_large(model: HybridModel) -> bool:
    """Whether ``model`` is simulated and exported in sparse form."""
    return not model.sample_time and model.size > (limits.GUARDED_STATES if model.fires_itself else limits.DENSE_STATES)


@lru_cache(64)
def _coefficients(ratio: float) -> Array:
    w = (NODES + 1) / 2
    series: Array = np.cos(np.outer(np.arange(TERMS), _ANGLES)) @ (np.expm1(ratio * (w - 1) / w) / (w - 1))
    series[0] /= 2
    return series * (2 / len(NODES))


class SparseFlow:
    """One mode's flow, acting on the stacked vector [x; u]."""

    def __init__(self, mode: Mode) -> None:
        self.size = mode.size
        self._E, self._A = pencil(mode)
        self._mode = mode
        self._solver = lru_cache(FACTORS)(lambda shift: shifted_solver(mode, 1.0, shift))

    def advance(self, vector: Array, step: float) -> float:
        """Move [x; u] on by ``step``, in place. Return the largest relative error estimate of its parts."""
        x, forcing = vector[: self.size], self._mode.B @ vector[self.size :]
        level, left, worst = 0, 1, 0.0
        for _ in range(ATTEMPTS):
            if taken := self._attempt(x, forcing, math.ldexp(step, -level)):
                left, worst = left - 1, max(worst, taken[1])
                if not left:
                    return worst
                if left % 2 == 0 and taken[0] <= EASY_TERMS:
                    level, left = level - 1, left // 2
            elif level == HALVINGS:
                break
            else:
                level, left = level + 1, left * 2
        raise InputError(
            f"a step of {step:g} s cannot be integrated to {TOLERANCE:g}: the state overflows, or oscillates too "
            "fast. Use shorter steps, or reduce the model first."
        )

    def _attempt(self, x: Array, forcing: Array, step: float) -> tuple[int, float] | None:
        """Move x on, and return the terms used and the error estimate; or leave x, and return None."""
        if step > longest_step(self._mode):
            return None
        shift = math.ldexp(1.0, math.frexp(step)[1] - 5)
        try:
            solve = self._solver(shift)
        except RuntimeError:  # 1/shift is a pole
            return None
        term = solve(shift * (self._A @ x + forcing))
        before, total, start, sizes = term, x.copy(), np.abs(x).max(), []
        for order, weight in enumerate(_coefficients(step / shift)):
            if order:
                mapped = 2 * solve(self._E @ term) - term
                before, term = term, mapped if order == 1 else 2 * mapped - before
            total += weight * term
            sizes.append(abs(weight) * np.abs(term).max())
            # The coefficients change sign, so one small term says little.
            error, scale = sum(sizes[-4:]), max(np.abs(total).max(), start, 1e-280)
            if not math.isfinite(scale):
                return None
            if order >= 3 and error <= TOLERANCE * scale:
                x[:] = total
                return order + 1, float(error / scale)
        return None
