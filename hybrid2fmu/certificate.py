"""The data that proves a bound. ``reduction.proof`` checks it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hybrid2fmu.model.matrices import Array


@dataclass(frozen=True, eq=False)
class FactoredGramians:
    """One pair for all modes: P = Z Zᵀ + epsilon · H⁻¹ and Q = H Y Yᵀ H + delta · H, with H = diag(weights) E."""

    weights: Array
    Z: Array
    epsilon: float
    Y: Array
    delta: float


@dataclass(frozen=True, eq=False)
class Certificate:
    """Gramians by mode number, counted from 1, or one ``factored`` pair for all modes.

    They satisfy the inequalities for A + decay · I and resets divided by √jump_gain. V and W are the
    kept columns of each mode's balancing transformation. They only spare ``check`` from guessing signs.
    """

    P: Mapping[int, Array] = field(default_factory=dict)
    Q: Mapping[int, Array] = field(default_factory=dict)
    factored: FactoredGramians | None = None
    decay: float = 0.0
    jump_gain: float = 1.0
    V: Mapping[int, Array] = field(default_factory=dict)
    W: Mapping[int, Array] = field(default_factory=dict)
