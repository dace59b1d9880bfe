"""Prove dense Gramians, and balance them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.storage import Storage, Witnesses, jump_excess, storages
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class Balanced:
    """The singular values of P and Q, largest first.

    ``bases`` gives V and W for the states that a matrix of columns mixes from the leading balanced ones.
    """

    values: Array
    bases: Callable[[Array], tuple[Ball, Ball]]
    most_states: int


@dataclass(frozen=True, eq=False)
class ProvedGramians:
    """Modes with equal Gramians share one ``Balanced``. ``initial_energy`` is x₀ᵀ P⁻¹ x₀."""

    balanced: Mapping[int, Balanced]
    initial_energy: float
    excess: float = 0.0
    model_round_off: float = 0.0
    common_Q: Storage | None = None
    """The dense Q, if all modes share one pair of Gramians."""


def prove_gramians(system: System, P: Witnesses, Q: Witnesses, decay: float, jump_gain: float) -> ProvedGramians:
    """Q is a storage function of the system, and P is one of its transpose, whose jumps run backwards."""
    reach, sight = storages(P, system, "P"), storages(Q, system, "Q")
    for number, mode in system.modes.items():
        reach[number].loss(mode.explicit.A.T, mode.explicit.B.T, decay, mode.name)
        sight[number].loss(mode.explicit.A, mode.C, decay, mode.name)
    backwards = [jump.backwards() for jump in system.jumps]
    excess = max(jump_excess(backwards, reach, jump_gain), jump_excess(system.jumps, sight, jump_gain))
    pairs = {number: (reach[number], sight[number]) for number in system.modes}
    shared = {pair: balance(pair[0].S, pair[1].S) for pair in dict.fromkeys(pairs.values())}
    energy = reach[system.initial].definite.whitened(system.start).norm() ** 2
    common_Q = sight[system.initial] if len(shared) == 1 else None
    balanced = {number: shared[pair] for number, pair in pairs.items()}
    return ProvedGramians(balanced, energy, excess, common_Q=common_Q)


def balance(P: Ball, Q: Ball) -> Balanced:
    """The square-root method. Its factors are balls, so only the SVD itself is rounded."""
    return balance_roots(_root(P), _root(Q))


def balance_roots(S: Ball, R: Ball) -> Balanced:
    """As ``balance``, for P = S Sᵀ and Q = R Rᵀ."""
    left, values, right = linalg.svd((R.T @ S).high, lapack_driver="gesvd" if S.shape[0] < 200 else "gesdd")
    scale = np.maximum(values, 1e-300) ** -0.5
    # A generic vector fixes the signs, so that they do not depend on the LAPACK at hand.
    scale *= np.where(np.sqrt(np.arange(2, S.shape[0] + 2)) @ S.high @ right.T < 0, -1, 1)

    def bases(mix: Array) -> tuple[Ball, Ball]:
        count = len(mix)
        V, W = S @ (right[:count].T * scale[:count]), R @ (left[:, :count] * scale[:count])
        return (V, W) if np.array_equal(mix, np.eye(count)) else (V @ mix, W @ mix)

    return Balanced(values, bases, len(values))


def _root(P: Ball) -> Ball:
    """S with S Sᵀ = P, even in the directions where P is a mere round-off of its largest entries."""
    try:
        rough = np.linalg.cholesky(P.high + np.diag(P.high.diagonal()) * P.shape[0] * np.finfo(float).eps)
        missing = (P - Ball.of(rough) @ rough.T).high
        for _ in range(2):
            missing = linalg.solve_triangular(rough, missing.T, lower=True)
        return Ball.of(rough) @ np.linalg.cholesky(np.eye(P.shape[0]) + missing)
    except np.linalg.LinAlgError:
        raise CheckError("the Gramians are too ill-conditioned to be balanced in double precision.") from None
