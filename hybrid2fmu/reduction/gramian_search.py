"""Choose a way to the Gramians, fall back where one fails, and explain when all do."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.diagnosis import refusals
from hybrid2fmu.reduction.diagnosis.growth import GrowthSearch
from hybrid2fmu.reduction.diagnosis.remedies import Remedies
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.dwell import DwellSolver
from hybrid2fmu.reduction.gramians.low_rank import LARGEST_BASIS, LowRankSolver
from hybrid2fmu.reduction.gramians.solution import DwellTime, GramianSolver, Settings, Solution
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.orders import Goal

log = logging.getLogger(__name__)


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


class GramianSearch:
    """The solver that suits one model. Making one refuses a model that is too large, or has an unstable mode.

    A refusal numbers the states as the ``original`` does, from which the model was prepared. Without that,
    it gives only the names of named states.
    """

    def __init__(
        self,
        model: HybridModel,
        responses: Mapping[str, Response],
        settings: Settings,
        dwell_time: DwellTime,
        original: HybridModel | None = None,
    ) -> None:
        self.model, self.settings = model, settings
        self.dwell_time = dwell_time if model.live_transitions else 0.0
        size = model.modes[model.initial_mode].size
        self.sparse = LowRankSolver.find(model) if size > _SPARSE_FROM and settings.solver != "clarabel" else None
        if self.sparse is not None:
            seconds, memory = 1e-7 * size**2 * len(responses), 80.0 * size * min(size, LARGEST_BASIS)
            require_affordable(model, seconds, memory, "Use a coarser mesh or fewer modes.")
        else:
            require_dense(model, self.dwell_time)
            self.poles = {name: response.all_poles() for name, response in responses.items()}
            if not settings.explains and not all(map(is_stable, self.poles.values())):
                raise CertificationError("None found: a mode does not decay.")
            self.growth = GrowthSearch(model, self.poles)
            self.remedies = Remedies(model, self.poles, original)
            refusals.require_stable_modes(self.growth, self.remedies)
            slowest = -max(poles.real.max() for poles in self.poles.values())
            self._slow_switching: GramianSolver = DwellSolver(model, settings, self.dwell_time, slowest)

    @cached_property
    def _any_switching(self) -> DenseSolver:
        return DenseSolver(self.model, self.settings)

    @cached_property
    def _has_tame_resets(self) -> bool:
        return not self.growth.amplifying_resets()

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """As any ``GramianSolver``, but a failure is explained, as a CertificationError."""
        log.info("Solving for the Gramians.")
        if self.sparse is not None:
            return self.sparse.solve(goal, refine)
        if self.dwell_time:
            return self._with_dwell_time(goal, refine)
        if not self.settings.explains:
            if not self._has_tame_resets:
                raise CertificationError("None found: a cycle of resets amplifies the state.")
            try:
                return self._any_switching.solve(goal, refine)
            except Stalled as error:
                raise CertificationError(f"None found: {error}.") from None
        refusals.require_tame_resets(self.growth, partial(self.remedies.for_switching, goal, 0.0, False))
        remedy = partial(self.remedies.for_switching, goal, 0.0, True)
        solver = self._any_switching
        try:
            return solver.solve(goal, refine)
        except Stalled as error:
            failure = error
        refusals.require_no_growth(self.growth, 0.0, remedy)
        if self.settings.solver == "auto" and not solver.has_clarabel and solver.cost.seconds <= _FALLBACK_SECONDS:
            log.warning("Falling back on Clarabel, about %.0f s a solve, as %s.", solver.cost.seconds, failure)
            self._any_switching = DenseSolver(self.model, replace(self.settings, solver="clarabel"))
            try:
                return self._any_switching.solve(goal, refine)
            except Stalled as error:
                failure = error
        raise refusals.no_certificate(failure, solver.problem, remedy)

    def _with_dwell_time(self, goal: Goal, refine: bool | None) -> Solution:
        """No dwell time is used if that gives as good a bound."""
        found = []
        if self._has_tame_resets:
            with suppress(Stalled):
                found.append(self._any_switching.solve(goal, refine))
        given = 0.0 if self.dwell_time == "auto" else float(self.dwell_time)
        try:
            if given or not found:
                found.append(self._slow_switching.solve(goal, refine))
        except Stalled as failure:
            if not found:
                if not self.settings.explains:
                    raise CertificationError(f"None found: {failure}.") from None
                remedy = partial(self.remedies.for_switching, goal, given, self._has_tame_resets)
                if given:
                    refusals.require_no_growth(self.growth, given, remedy)
                else:
                    remedy = partial(self.remedies.after_dwell_search, self._has_tame_resets)
                raise refusals.no_certificate(failure, None, remedy) from None
        return min(found, key=lambda solution: solution.rank)
