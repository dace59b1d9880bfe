"""The L2-gain bound of the error system, by the bounded real lemma: the search for its storage function."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.measured import Measured, error_system
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.candidates.balanced_truncation import Candidate
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.lmi.equalities import ROUNDED, eliminate
from hybrid2fmu.reduction.lmi.inequalities import formulate
from hybrid2fmu.reduction.lmi.problem import LeastGain, LMIProblem
from hybrid2fmu.reduction.lmi.solve import solve
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.reduction.policy import Effort


def gain_step(
    candidate: Candidate, solution: Solution, start: float, expected: float, ceiling: float, effort: Effort
) -> tuple[Measured, float]:
    """The proof's step from the wide model to the reduced one, and the bound that it seems to give. Else NotFound.

    ``start`` is the energy of the initial state. The error is scaled by its ``expected`` size.
    """
    wide, reduced, number = candidate.wide, candidate.reduced, candidate.wide.numbers
    decay, jump_gain = solution.certificate.decay, solution.certificate.jump_gain
    K = {number[name]: np.eye(wide.modes[name].size, reduced.modes[name].size) for name in wide.reachable}
    scales = {name: _scale(candidate.values[name], reduced.modes[name].size, expected / 2) for name in wide.reachable}
    error = _scaled_error(wide, error_system(System.of(wide), System.of(reduced, wide), K), scales, expected)
    if start:
        error = error.replace(initial_state=error.initial_state / np.sqrt(expected * start))
    margin = min(0.015, 1e-10 * max(values[0] for values in candidate.values.values()) / expected)
    factor = expected * math.sqrt(jump_gain)
    storages, gain = least_gain(error, effort, margin, decay, jump_gain, ceiling / factor)
    S = {number[name]: expected * own * np.outer(scales[name], scales[name]) for name, own in storages.items()}
    return Measured(S, K, decay, jump_gain), factor * gain


def least_gain(
    model: HybridModel,
    effort: Effort,
    margin: float,
    decay: float = 0.0,
    jump_gain: float = 1.0,
    ceiling: float = math.inf,
) -> tuple[dict[str, Array], float]:
    """A storage function for each mode of a model that is scaled as ``LeastGain`` needs, and the gain that it shows."""
    try:
        with np.errstate(all="ignore"):
            inequalities = eliminate(replace(formulate(model, decay, jump_gain), precision=ROUNDED))
            first, feedthroughs = (
                inequalities.embeddings[model.initial_mode],
                [model.modes[name].D for name in inequalities.embeddings],
            )
            objective = LeastGain(feedthroughs, first.node, first.into @ model.initial_state, effort, ceiling, margin)
            result = solve(LMIProblem(inequalities.dual, objective))
            if result.status is Status.INFEASIBLE:
                raise NotFound("the reduced model shares no Lyapunov function with the original")
            return inequalities.dual.by_mode(result.required()), objective.gain(inequalities.dual, result.unknowns)
    except np.linalg.LinAlgError as failure:
        raise NotFound(f"the linear algebra broke down ({failure})") from None


def _scale(values: Array, order: int, level: float) -> Array:
    """Factors for the states (x − K x̂, x̂) that bring the paper's own storage function near the identity."""
    level = max(level, values[order] / 10) if order < len(values) else level
    sizes = np.sqrt(np.maximum(values / level, 1))
    return np.concatenate([sizes, 1 / sizes[:order]])


def _scaled_error(model: HybridModel, error: System, scales: Mapping[str, Array], gain: float) -> HybridModel:
    """The error system as a model with the automaton of ``model``, in scaled states, and divided by ``gain``."""
    modes, transitions = {}, []
    for mode in error.modes.values():
        scale = scales[mode.name]
        B, C = mode.B.high * scale[:, None] / np.sqrt(gain), mode.C.high / scale / np.sqrt(gain)
        modes[mode.name] = Mode(mode.A.high * (scale[:, None] / scale), B, C, mode.D.high / gain)
    for step, jump in zip(model.live_transitions, error.jumps, strict=True):
        M = np.eye(len(scales[step.source])) if jump.reset is None else jump.reset.high
        transitions.append(replace(step, reset=M * (scales[step.target][:, None] / scales[step.source])))
    start = error.start.high.ravel() * scales[model.initial_mode]
    return HybridModel("error", modes, transitions, initial_mode=model.initial_mode, initial_state=start)
