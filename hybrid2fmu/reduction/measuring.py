"""Search for the measured step: a storage function for the error between a middle model and a reduced one."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.measured import Measured, error_system
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.candidates import Candidate
from hybrid2fmu.reduction.inequalities.problem import Gramians, Infeasible, Stalled
from hybrid2fmu.reduction.storage import interior, lagrangian, riccati
from hybrid2fmu.reduction.storage.problem import Effort, GainProblem

log = logging.getLogger(__name__)

QUICK_UNKNOWNS = 1900
"""Up to this many unknowns, or an error system of 61 states, the interior point takes a few seconds."""


def measure(
    candidate: Candidate, initial_energy: float, template: Measured, ceiling: float, effort: Effort
) -> tuple[Measured, float]:
    """``template`` with a storage function, and the bound that it seems to give. Stalled if none is found."""
    middle, reduced, unit = candidate.middle, candidate.reduced, candidate.lower_bound
    number = middle.numbers
    K = {number[name]: np.eye(middle.modes[name].size, reduced.modes[name].size) for name in middle.reachable}
    scales = {name: _scale(candidate.values[name], reduced.modes[name].size, unit / 2) for name in middle.reachable}
    error = _scaled_error(middle, error_system(System.of(middle), System.of(reduced, middle), K), scales, unit)
    if initial_energy:
        error = error.replace(initial_state=error.initial_state / np.sqrt(unit * initial_energy))
    largest = max(values[0] for values in candidate.values.values())
    effort = replace(effort, least_margin=min(0.015, 1e-10 * largest / unit))
    factor = unit * math.sqrt(template.jump_gain)
    try:
        with np.errstate(all="ignore"):
            problem = GainProblem.of(error, template.decay, template.jump_gain, ceiling / factor, effort)
            found = _storage(problem)
    except np.linalg.LinAlgError as failure:
        raise Stalled(f"the linear algebra broke down ({failure})") from None
    S = {
        number[name]: unit * own * np.outer(scales[name], scales[name])
        for name, own in problem.side.by_mode(found).items()
    }
    return replace(template, K=K, S=S), factor * problem.gain(found)


def _storage(problem: GainProblem) -> Gramians:
    """The answer of the first solver that has one. Stalled with the last one's reason if none has."""
    failure = Stalled("no solver applies")
    for solver in _solvers(problem):
        try:
            return solver(problem)
        except Infeasible:
            raise Stalled("the reduced model shares no Lyapunov function with the original") from None
        except Stalled as error:
            log.info("The %s solver gave up on the measured step: %s.", solver.__module__.rpartition(".")[2], error)
            failure = error
    raise failure


def _solvers(problem: GainProblem) -> list[Callable[[GainProblem], Gramians]]:
    """The interior point is sure but costs n⁶. The descent costs n³, and crawls under light damping or mirrors."""
    side = problem.side
    exact = [riccati.solve] * (len(side.flows) == 1 and side.is_lyapunov)
    sure = [interior.solve] * (side.unknowns <= problem.effort.most_unknowns)
    if side.unknowns <= QUICK_UNKNOWNS or side.mirrors:
        return [*exact, *sure, lagrangian.solve]
    return [*exact, lagrangian.solve, *sure]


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
