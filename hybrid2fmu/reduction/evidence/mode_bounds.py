"""What can still be proved of a model that was chosen by tests: the H∞ error of each mode alone."""

import math
from contextlib import suppress

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import Response, is_stable, peak
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.allowances import SPECTRAL
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import follow
from hybrid2fmu.proof.coordinates import Coordinates
from hybrid2fmu.proof.measured import error_system, storage_gain
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.algebra import Lyapunov
from hybrid2fmu.reduction.candidates.balancing import balancing_bases
from hybrid2fmu.reduction.evidence.l2_gain import least_gain
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.policy import Effort
from hybrid2fmu.reduction.transforms.stage import Stage

_FLOOR = 1e-6
"""Each state of an error system is driven and seen by at least this share, so that it can be balanced."""


def mode_bounds(stage: Stage, reduced: HybridModel) -> dict[str, float | None]:
    """The proved L2 bound of each mode of the ``reduced`` original, from rest and with no transition."""
    original = stage.original
    found: dict[str, float | None] = dict.fromkeys(original.modes)
    if not stage.is_proved:
        return found
    with suppress(CheckError):
        links, goal = follow(System.of(original), System.of(reduced, original), stage.steps, stage.costly_steps)
        system = links[-1].system if links else System.of(original)
        for k, mode in system.modes.items():
            alone = [System({k: own}, [], k, Ball.of(np.zeros((own.size, 1)))) for own in (mode, goal.modes[k])]
            with suppress(CheckError, NotFound, np.linalg.LinAlgError), np.errstate(all="ignore"):
                found[mode.name] = (_difference(*alone) + sum(link.gain for link in links)) * (1 + SPECTRAL)
    return found


def _difference(system: System, reduced: System) -> float:
    """The proved H∞ norm of the difference of two single modes, by a Riccati equation in balanced states."""
    if system.is_exactly(reduced):
        return 0.0
    k = system.initial
    error = error_system(system, reduced, {k: np.zeros((system.modes[k].size, reduced.modes[k].size))})
    response = Response(_rounded(error, 1.0))
    if not is_stable(response.poles) or not (unit := peak(response).gain):
        raise NotFound("the mode does not decay")
    A, B, C = response.mode.A, response.mode.B, response.mode.C
    solvers = (lyapunov := Lyapunov(A)), lyapunov.adjoint()
    sources = B @ B.T, C.T @ C
    P, Q = (own.solve_full(source) for own, source in zip(solvers, sources, strict=True))
    # The diagonals of the Gramians tell each state's size, whatever its unit.
    sizes = np.sqrt((np.abs(P.diagonal()) + 1e-300) / (np.abs(Q.diagonal()) + 1e-300))
    floors = (_FLOOR * unit * np.diag(-lyapunov.poles.real.max() * sizes**power) for power in (1, -1))
    P, Q = (own.solve_full(source + floor) for own, source, floor in zip(solvers, sources, floors, strict=True))
    balanced = Coordinates({k: balancing_bases(P, Q)[1]}).prove(error, error).system
    model = HybridModel("error", {"error": _rounded(balanced, unit)})
    return storage_gain(balanced, {k: unit * least_gain(model, Effort(), 1e-4)[0]["error"]}, "S")[0]


def _rounded(system: System, gain: float) -> Mode:
    mode = system.modes[system.initial]
    return Mode(mode.A.high, mode.B.high / math.sqrt(gain), mode.C.high / math.sqrt(gain), mode.D.high / gain)
