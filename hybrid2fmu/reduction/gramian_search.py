"""Choose a way to the Gramians, fall back where one fails, and explain when all do."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Literal

from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.frequency import Response
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.diagnosis import refusals as diagnosis
from hybrid2fmu.reduction.diagnosis.growth import Search
from hybrid2fmu.reduction.gramians.dense import DenseSolver, Solver
from hybrid2fmu.reduction.gramians.dwell import DwellSearch
from hybrid2fmu.reduction.gramians.low_rank import LARGEST_BASIS, solve_sparse
from hybrid2fmu.reduction.gramians.solution import Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.lowrank import Dissipative
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.threads import limited_threads

log = logging.getLogger(__name__)

DwellTime = float | Literal["auto"]

_SPARSE_FROM = 600
_LONGEST_SECONDS = 3600
_MOST_BYTES = 8e9
_FALLBACK_SECONDS = 90


def require_affordable(model: HybridModel, seconds: float, memory: float, remedy: str) -> None:
    """Refuse work that is estimated to pass the limits."""
    if seconds > _LONGEST_SECONDS or memory > _MOST_BYTES:
        raise CertificationError(
            f"The model is too large: {len(model.reachable)} modes of up to {model.size:,} states would need about "
            f"{seconds / 60:,.0f} minutes and {memory / 1e9:,.1f} GB, and the limits are {_LONGEST_SECONDS // 60} "
            f"minutes and {_MOST_BYTES / 1e9:.0f} GB. {remedy}",
            "too_large",
        )


def require_dense(model: HybridModel, dwell_time: DwellTime = 0.0) -> None:
    """Refuse a model that the dense solvers cannot finish."""
    jumps = [step.target for step in model.live_transitions if dwell_time or step.reset is not None]
    sizes = [model.modes[name].size for name in model.reachable]
    work = sum(size**3 for size in sizes) + sum(model.modes[name].size ** 3 for name in jumps)
    memory = 8.0 * (14 * sum(size**2 for size in sizes) + (20 + 3 * len(jumps)) * max(sizes) ** 2)
    require_affordable(
        model,
        1e-8 * work * (10 if dwell_time else 1),
        memory,
        "Larger models must be sparse, with identity resets, one symmetric positive definite E, A + A' negative "
        "definite in every mode, and no dwell time.",
    )


class Certifier:
    """Finds proved Gramians for one model. Making one refuses a model that is too large, or has an unstable mode."""

    def __init__(
        self, model: HybridModel, responses: Mapping[str, Response], solver: Solver, dwell_time: DwellTime
    ) -> None:
        self.model, self.solver = model, solver
        self.dwell_time = dwell_time if model.live_transitions else 0.0
        size = model.modes[model.initial_mode].size
        self.sparse = Dissipative.find(model) if size > _SPARSE_FROM and solver != "clarabel" else None
        if self.sparse is not None:
            seconds, memory = 1e-7 * size**2 * len(responses), 80.0 * size * min(size, LARGEST_BASIS)
            require_affordable(model, seconds, memory, "Use a coarser mesh or fewer modes.")
        else:
            require_dense(model, self.dwell_time)
            self.poles = {name: response.all_poles() for name, response in responses.items()}
            diagnosis.require_stable_modes(model, self.poles)

    def solve(self, goal: Goal, refine: bool | None) -> tuple[Solution, float]:
        """The best candidate, and the dwell time that it needs: none, if that gives as good a bound."""
        log.info("Solving for the Gramians.")
        if self.sparse is not None:
            with limited_threads(self.model.size, share=2):
                return solve_sparse(self.sparse, goal, refine is not False, self.model.initial_state), 0.0
        search = Search(self.model, self.poles)
        if self.dwell_time:
            return self._with_dwell_time(search, goal, refine)
        diagnosis.require_tame_resets(search)
        solver = DenseSolver(self.model, self.solver)
        try:
            return solver.solve(goal, refine), 0.0
        except Stalled as error:
            failure = error
        diagnosis.require_no_growth(search, 0.0)
        if self.solver == "auto" and not solver.has_clarabel and solver.cost.seconds <= _FALLBACK_SECONDS:
            log.warning("Falling back on Clarabel, about %.0f s a solve, as %s.", solver.cost.seconds, failure)
            try:
                return DenseSolver(self.model, "clarabel").solve(goal, refine), 0.0
            except Stalled as error:
                failure = error
        raise diagnosis.no_certificate(failure, solver.problem, 0.0)

    def _with_dwell_time(self, search: Search, goal: Goal, refine: bool | None) -> tuple[Solution, float]:
        found: list[tuple[Solution, float]] = []
        if not search.amplifying_resets():
            with suppress(Stalled):
                found.append((DenseSolver(self.model, self.solver).solve(goal, refine), 0.0))
        dwell = DwellSearch(self.model, self.solver, -max(poles.real.max() for poles in self.poles.values()))
        given = 0.0 if self.dwell_time == "auto" else float(self.dwell_time)
        try:
            if given:
                found.append((dwell.best(given, goal, refine), given))
            elif not found:
                found.append(dwell.shortest(goal, refine))
        except Stalled as failure:
            if not found:
                if given:
                    diagnosis.require_no_growth(search, given)
                raise diagnosis.no_certificate(failure, None, given) from None
        return min(found, key=lambda pair: pair[0].rank)
