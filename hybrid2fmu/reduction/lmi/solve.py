"""The one place that chooses a solver for an LMI.

| Solver      | A step costs | It suits                                                          |
| ----------- | ------------ | ----------------------------------------------------------------- |
| lyapunov    | n³, once     | one mode, whose least Gramian solves a Lyapunov equation          |
| riccati     | n³, once     | the bounded real lemma for one mode                               |
| interior    | n⁶ or n³     | small problems. It finds a solution wherever there is one         |
| iteration   | n³           | Gramians of large modes that are alike. It diverges on others     |
| descent     | n³           | large problems whose modes are well damped, however they differ   |
| clarabel    | n⁶           | tiny problems, as a reference                                     |

The sizes at which one takes over from another are in ``policy.py``.
"""

import logging
from collections.abc import Sequence

from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.lmi.clarabel import Clarabel, clarabel_cost
from hybrid2fmu.reduction.lmi.inequalities import Gramians, Inequalities, formulate
from hybrid2fmu.reduction.lmi.interior.solver import InteriorPoint
from hybrid2fmu.reduction.lmi.lagrangian.solver import AugmentedLagrangian
from hybrid2fmu.reduction.lmi.lyapunov import LyapunovEquations
from hybrid2fmu.reduction.lmi.problem import LeastGain, LMIProblem, LMIResult, LMISolver, NarrowOutputs, RelativeTrace
from hybrid2fmu.reduction.lmi.riccati import RiccatiEquation
from hybrid2fmu.reduction.lmi.status import Status
from hybrid2fmu.reduction.lmi.sweeps import Sweeps

log = logging.getLogger(__name__)

LYAPUNOV, RICCATI, INTERIOR = LyapunovEquations(), RiccatiEquation(), InteriorPoint()
SWEEPS, LAGRANGIAN, CLARABEL = Sweeps(), AugmentedLagrangian(), Clarabel()


def solve(problem: LMIProblem, start: Gramians | None = None, preferred: LMISolver | None = None) -> LMIResult:
    """The result of the ``preferred`` solver, if that takes the objective. Else that of the first to settle it."""
    if preferred is not None and isinstance(problem.objective, preferred.objectives):
        return preferred.solve(problem, start)
    for solver in solvers_for(problem):
        result = solver.solve(problem, start)
        if result.status in (Status.SOLVED, Status.INFEASIBLE):
            break
        log.info("The %s solver %s: %s.", solver.name, result.status.value, result.reason)
    return result


def solvers_for(problem: LMIProblem) -> list[LMISolver]:
    """The solvers to try in turn."""
    inequalities, unknowns = problem.inequalities, problem.inequalities.unknowns
    match problem.objective:
        case LeastGain(effort=effort):
            solvers: list[LMISolver] = [LAGRANGIAN]
            if unknowns <= effort.most_unknowns:
                goes_first = unknowns <= policy.QUICK_GAIN_UNKNOWNS or inequalities.symmetries
                solvers = [INTERIOR, LAGRANGIAN] if goes_first else [LAGRANGIAN, INTERIOR]
            return [RICCATI, *solvers] if len(inequalities.flows) == 1 and inequalities.is_lyapunov else solvers
        case NarrowOutputs():
            if len(inequalities.flows) == len(inequalities.sizes) and not (
                inequalities.jumps or inequalities.symmetries
            ):
                return [LYAPUNOV]
            if unknowns <= policy.QUICK_PEAK_UNKNOWNS:
                return [INTERIOR]
            return [LAGRANGIAN, INTERIOR] if unknowns <= policy.MOST_PEAK_UNKNOWNS else [LAGRANGIAN]
        case RelativeTrace():
            return [LAGRANGIAN]
    return [INTERIOR]


def solvers_for_gramians(model: HybridModel, asked: str, has_dwell_time: bool, is_paper: bool) -> list[LMISolver]:
    """The solvers to try in turn for the two Gramians of ``model``. The user may have ``asked`` for one by its name.

    Whether a result will do is known only after its proof, so the caller goes through this list itself.
    """
    sizes = policy.inequality_sizes(model, has_dwell_time)
    work = policy.work(sizes)
    surest = [INTERIOR] if work <= policy.MOST_INTERIOR_WORK else []
    if not (model.live_transitions or model.initial_state.any()):
        return [LYAPUNOV]
    if asked != "auto":
        return [SWEEPS, *surest] if asked == SWEEPS.name else [CLARABEL if asked == CLARABEL.name else INTERIOR]
    if is_paper:
        # Each solver gives slightly different Gramians, and the paper's method must keep its published values.
        is_tiny = work <= policy.QUICK_INTERIOR_WORK and not has_dwell_time and _suits_clarabel(formulate(model))
        return [CLARABEL, SWEEPS, *surest] if is_tiny else [SWEEPS, *surest]
    if has_dwell_time:
        is_small = work <= policy.QUICK_DWELL_WORK and len(sizes) <= policy.QUICK_DWELL_INEQUALITIES
    else:
        is_small = work <= policy.QUICK_INTERIOR_WORK
    return [INTERIOR, SWEEPS] if is_small else [SWEEPS, *surest]


def tuning_powers(solver: LMISolver, inequalities: Inequalities, refine: bool | None) -> Sequence[float | None]:
    """An entry for each round of tuning that is worth its time. See ``candidates/gramians.py`` for its meaning."""
    if refine is False or solver is LYAPUNOV:
        return []
    if solver is SWEEPS:  # The best power depends on the model, and with one that is too high the sweeps diverge.
        return [0.5, 1.0, 0.75] if refine or inequalities.work <= policy.TUNED_SWEEP_WORK else []
    if solver is CLARABEL and _suits_clarabel(inequalities):
        return [None] * 15
    return [None] * 3 if refine or (solver is INTERIOR and inequalities.unknowns <= policy.TUNED_UNKNOWNS) else []


def _suits_clarabel(inequalities: Inequalities) -> bool:
    return clarabel_cost(inequalities).seconds <= policy.QUICK_CLARABEL_SECONDS
