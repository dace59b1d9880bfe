"""A direct bound on the error of a small reduced model, from the error system's own LMI."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from hybrid2fmu.certificate import Certificate
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel, Mode
from hybrid2fmu.reduction.algebra import drift, is_positive_definite, largest_eigenvalue, symmetric
from hybrid2fmu.reduction.gramians import sdp
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.repair import repair
from hybrid2fmu.reduction.gramians.screen import HEADROOM, prove_side
from hybrid2fmu.reduction.inequalities.problem import Gramians, Problem, Stalled

LARGEST = 40
"""States of the original and the reduced mode together."""


def error_system(original: HybridModel, reduced: HybridModel) -> HybridModel:
    """The model whose output is y − ŷ."""
    modes = {}
    for name, full in original.modes.items():
        small = reduced.modes[name]
        A, B = (block_diag(full.explicit[0], small.explicit[0]), np.vstack([full.explicit[1], small.explicit[1]]))
        modes[name] = Mode(A, B, np.hstack([full.C, -small.C]), full.D - small.D)
    transitions = []
    for step, twin in zip(original.transitions, reduced.transitions, strict=True):
        resets = step.matrix(original.modes[step.source].size), twin.matrix(reduced.modes[step.source].size)
        transitions.append(replace(step, reset=block_diag(*resets)))
    return HybridModel("error", modes, transitions, initial_mode=original.initial_mode)


def direct_bound(original: HybridModel, reduced: HybridModel, decay: float, jump_gain: float) -> float:
    """A proved bound on ‖y − ŷ‖ / ‖u‖ from a zero state. Stalled if none is found.

    Clarabel only proposes a storage function xᵀ S x. S is repaired and checked as a Q is, and the
    gain that it proves is then computed in closed form.
    """
    error = error_system(original, reduced)
    if error.size > LARGEST:
        raise Stalled(f"it is for at most {LARGEST} states, original and reduced together")
    solver = DenseSolver(error, "auto", decay, jump_gain, patience=sdp.LONGEST_SECONDS)
    side, inner = solver.problem.dual, solver.interior[1]
    rough = _storage(side, [error.modes[name].D for name in side.places])
    least = repair(side, rough, inner, 1e-12)
    unit = side.magnitude / max(map(np.trace, inner))
    gains = []
    for extra in unit * 10.0 ** np.arange(-12, 0, 0.5):
        storage = side.by_mode([S + extra * X for S, X in zip(least, inner, strict=True)])
        numbered = {number: storage[name] for number, name in enumerate(error.modes, 1) if name in storage}
        with suppress(CheckError, np.linalg.LinAlgError):
            prove_side(error, Certificate(Q=numbered, decay=decay, jump_gain=jump_gain), "Q", HEADROOM)
            gains.append(max(_gain(error.modes[name], S, decay) for name, S in storage.items()))
    if not gains:
        raise Stalled("Clarabel's result did not pass the check")
    return math.sqrt(jump_gain) * min(gains)


def _storage(side: Problem, feedthroughs: list[Array]) -> Gramians:
    import cvxpy as cp

    S, square = sdp.unknowns(side), cp.Variable()
    constraints = sdp.jump_constraints(side, S)
    outputs, inputs = side.magnitude**0.5, side.dual.magnitude**0.5
    for flow, feedthrough in zip(side.flows, feedthroughs, strict=True):
        rate = np.abs(flow.A).max()
        B, C, D = (flow.C.T / inputs / rate**0.5, flow.B.T / outputs / rate**0.5, feedthrough / inputs / outputs)
        product, coupling = flow.A / rate @ S[flow.node], S[flow.node] @ B + C.T @ D
        corner = D.T @ D - square * np.eye(B.shape[1])
        constraints.append(cp.bmat([[product + product.T + C.T @ C, coupling], [coupling.T, corner]]) << 0)
    sdp.run(cp.Problem(cp.Minimize(square), constraints))
    return side.averaged([outputs**2 * matrix.value for matrix in S])


def _gain(mode: Mode, S: Array, decay: float) -> float:
    """The least γ with d/dt xᵀSx + 2α xᵀSx ≤ γ²|u|² − |y|², a little enlarged and then confirmed."""
    loss = -(drift(mode.A.T, S) + 2 * decay * S + mode.C.T @ mode.C)
    coupling, direct = S @ mode.B + mode.C.T @ mode.D, mode.D.T @ mode.D
    square = 1.0001 * largest_eigenvalue(symmetric(direct + coupling.T @ np.linalg.solve(loss, coupling))) + 1e-300
    if not is_positive_definite(np.block([[loss, -coupling], [-coupling.T, square * np.eye(len(direct)) - direct]])):
        raise CheckError("the dissipation inequality does not hold")
    return math.sqrt(square)
