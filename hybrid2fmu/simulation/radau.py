"""Play a plan with fixed steps of the two-stage Radau IIA method, which costs one sparse solve for each step.

For E x' = A x + B u with u held, a step of h is x ← x + h φ(h E⁻¹A) E⁻¹(A x + B u). The method replaces
φ(z) = (eᶻ − 1) / z by (6 − z) / (z² − 4z + 6), whose poles are a conjugate pair. It has order three and damps
stiff poles at once (Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.5).

Its error is not controlled. It serves to take the difference of two models that nearly agree, where most of that
error cancels.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from hybrid2fmu.model import matrices
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.parameters import blended
from hybrid2fmu.model.sparse_factors import complex_solver
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.threads import checkpoint

_POLE = 2 + 2**0.5 * 1j
_RESIDUE = (6 - _POLE) / (2j * _POLE.imag)
_KEPT_FACTORS = 16


def outputs_after_steps(model: HybridModel, plan: Plan) -> Array:
    """The outputs at the end of each step, from rest. The model has no offsets, guards or sample time."""

    @lru_cache(_KEPT_FACTORS)
    def stepper(name: str, values: tuple[float, ...], step: float) -> tuple[Mode, Callable[[Array], Array]]:
        mode = model.modes[name]
        mode = blended(mode.corners, [one.levels for one in model.parameters], values) if values else mode
        checkpoint(f"factorising mode {name} for steps of {step:.2g} s")
        return mode, _solver(mode, step)

    name = model.initial_mode
    x, outputs = np.zeros(model.modes[name].size), np.empty((len(plan.steps), len(model.outputs)))
    for events, steps in plan.stretches():
        for event in events:
            if transition := model.table.get((name, model.events[event])):
                name, x = transition.target, x if transition.reset is None else transition.reset @ x
        for k in steps:
            step, u = float(plan.steps[k]), plan.inputs[k]
            mode, solve = stepper(name, () if plan.parameters is None else tuple(plan.parameters[k]), step)
            x = x + 2 * step * (_RESIDUE * solve((mode.A @ x + mode.B @ u).astype(complex))).real
            outputs[k] = mode.C @ x + mode.D @ u
    return outputs


def _solver(mode: Mode, step: float) -> Callable[[Array], Array]:
    if sparse.issparse(mode.A):
        E = sparse.identity(mode.size) if mode.E is None else mode.E
        return complex_solver(step * mode.A - _POLE * E)
    return matrices.solver(step * mode.A - _POLE * (np.eye(mode.size) if mode.E is None else matrices.dense(mode.E)))
