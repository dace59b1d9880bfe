"""Project a model onto the kept states of each mode."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from hybrid2fmu.model import matrices
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition

Bases = Mapping[str, tuple[Array, Array]]
"""V and W for each mode, with Wᵀ V = I."""


def project(
    model: HybridModel, bases: Bases, matched: Collection[str] = (), whole: Mapping[str, int] | None = None
) -> HybridModel:
    """The model for the states Wᵀ x. In the ``matched`` modes the other states are residualised, not deleted.

    ``whole`` counts each mode's leading states that are decoupled from the rest and may not decay.
    """
    modes = {}
    for name, mode in model.modes.items():
        V, W = bases[name]
        residualise = name in matched and V.shape[1] < mode.size
        modes[name] = _residualised(mode, V, W, whole[name] if whole else 0) if residualise else _truncated(mode, V, W)
    return model.replace(
        modes=modes,
        transitions=[_reset(step, bases) for step in model.transitions],
        initial_state=bases[model.initial_mode][1].T @ model.initial_state,
        reduction=None,
    )


def identities(model: HybridModel) -> dict[str, tuple[Array, Array]]:
    """The bases that keep every mode whole."""
    return {name: (np.eye(mode.size),) * 2 for name, mode in model.modes.items()}


def left_projector(mode: Mode, W: Array) -> Array:
    """Wᵀ E⁻¹."""
    return W.T if mode.E is None else matrices.solver(mode.E.T)(W).T


def _truncated(mode: Mode, V: Array, W: Array) -> Mode:
    left = left_projector(mode, W)
    return Mode(left @ (mode.A @ V), left @ mode.B, mode.C @ V, mode.D, output=mode.output)


def _residualised(mode: Mode, V: Array, W: Array, whole: int = 0) -> Mode:
    """Singular perturbation, as truncation of the system in 1/s. That needs only the kept columns."""
    if whole:  # Move those poles off the axis for the while; being decoupled, they come back unchanged.
        A, B = mode.explicit
        shift = (2 * np.abs(W[:, :whole].T @ A @ V[:, :whole]).sum() + np.abs(A.diagonal()).max()) or 1.0
        moved = _residualised(mode.replace(A=A - shift * V[:, :whole] @ W[:, :whole].T, B=B, E=None), V, W)
        return moved.replace(A=moved.A + shift * np.diag(np.arange(V.shape[1]) < whole))
    solve = matrices.solver(mode.A)
    states, steady = solve(V if mode.E is None else mode.E @ V), solve(mode.B)
    A = np.linalg.inv(W.T @ states)
    C = mode.C @ states @ A
    return Mode(A, A @ (W.T @ steady), C, mode.D - mode.C @ steady + C @ (W.T @ steady), output=mode.output)


def _reset(step: Transition, bases: Bases) -> Transition:
    V, (target_V, W) = bases[step.source][0], bases[step.target]
    kept = min(V.shape[1], W.shape[1])
    pairs = ((V, target_V), (bases[step.source][1], W))
    if step.reset is None and all(np.array_equal(old[:, :kept], new[:, :kept]) for old, new in pairs):
        return replace(step, reset=np.eye(W.shape[1], V.shape[1]))
    return replace(step, reset=W.T @ (V if step.reset is None else step.reset @ V))
