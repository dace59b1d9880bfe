"""What can still be proved of a model that was chosen by tests: each mode's own bound, and a looser switched one."""

import math
from contextlib import suppress
from dataclasses import replace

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
from hybrid2fmu.reduction.balancing import balancing_bases
from hybrid2fmu.reduction.candidates import Candidate
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.orders import Goal, error_bound
from hybrid2fmu.reduction.peaks.bounding import with_peaks
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.recording import recorded
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.reduction.search import Search
from hybrid2fmu.reduction.storage import riccati
from hybrid2fmu.reduction.storage.problem import Effort, GainProblem
from hybrid2fmu.reduction.tested.choice import Tested
from hybrid2fmu.reduction.truncation import Bases, project

_FLOOR = 1e-6
"""Each state of an error system is driven and seen by at least this share, so that it can be balanced."""


def mode_bounds(prepared: Prepared, reduced: HybridModel) -> dict[str, float | None]:
    """The proved L2 bound of each mode of the ``reduced`` original, from rest and with no transition."""
    original = prepared.original
    found: dict[str, float | None] = dict.fromkeys(original.modes)
    with suppress(CheckError):
        links, goal = follow(System.of(original), System.of(reduced, original), prepared.steps)
        system = links[-1].system if links else System.of(original)
        for k, mode in system.modes.items():
            alone = [System({k: own}, [], k, Ball.of(np.zeros((own.size, 1)))) for own in (mode, goal.modes[k])]
            with suppress(CheckError, Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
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
        raise Stalled("the mode does not decay")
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
    problem = GainProblem.of(model, 0.0, 1.0, math.inf, Effort(least_margin=1e-4))
    return storage_gain(balanced, {k: unit * problem.side.by_mode(riccati.solve(problem))["error"]}, "S")[0]


def _rounded(system: System, gain: float) -> Mode:
    mode = system.modes[system.initial]
    return Mode(mode.A.high, mode.B.high / math.sqrt(gain), mode.C.high / math.sqrt(gain), mode.D.high / gain)


def switched(search: Search, found: Solution, middle: Bases, tested: Tested) -> Reduction | None:
    """The ``tested`` projection of a ``middle`` model, with a bound for any switching, if one is found."""
    model, bases, values = search.prepared.model, {}, {}
    orders = {name: V.shape[1] for name, (V, _) in tested.bases.items()}
    widths = {name: V.shape[1] for name, (V, _) in middle.items()}
    with suppress(Stalled, CheckError, np.linalg.LinAlgError):
        for name, (V, W) in tested.bases.items():
            # The kept states come first, and stay as near to the balanced ones as their span allows.
            kept = V @ np.linalg.inv(V[: orders[name]])
            mix = np.hstack([kept, (np.eye(len(V)) - V @ W.T)[:, orders[name] :]])
            bases[name] = middle[name][0] @ mix, middle[name][1] @ np.linalg.inv(mix).T
            values[name] = found.balancings[name].values[: widths[name]]
        proposer = search.proposer(replace(found, goal=Goal(orders), orders=orders))
        leading = {name: (V[:, : orders[name]], W[:, : orders[name]]) for name, (V, W) in bases.items()}
        matched = model.reachable if search.options.match_dc else ()
        wide, small = (project(model, {**proposer.unreachable, **own}, matched) for own in (bases, leading))
        tail, expected = error_bound(found.balancings, widths), max(tested.error, proposer.first_dropped)
        candidate = Candidate(wide, small, bases, values, tail, expected)
        proved = search.proved([proposer.measured(candidate, math.inf, search.options.effort)])
        return recorded(search, with_peaks(search.prepared, proved))
    return None
