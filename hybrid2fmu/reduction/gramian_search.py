"""Choose a way to the Gramians, fall back where one fails, and explain when all do."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from hybrid2fmu import limits
from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.diagnosis import refusals
from hybrid2fmu.reduction.diagnosis.assumptions import failed_assumption
from hybrid2fmu.reduction.diagnosis.growth import GrowthSearch
from hybrid2fmu.reduction.diagnosis.remedies import Remedies
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.dwell import DwellSolver
from hybrid2fmu.reduction.gramians.low_rank import LARGEST_BASIS, LowRankSolver
from hybrid2fmu.reduction.gramians.solution import DwellTime, GramianSolver, Settings, Solution, Solver
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.prepare.prepared import Prepared
from hybrid2fmu.reduction.prepare.unused import without_unused

log = logging.getLogger(__name__)


SPARSE_FROM = 600
_TOLD_FROM = 2000
_LONGEST_SECONDS = 3600
_MOST_BYTES = 8e9
_FALLBACK_SECONDS = 90


def _is_affordable(seconds: float, memory: float) -> bool:
    return seconds <= _LONGEST_SECONDS and memory <= _MOST_BYTES


def require_affordable(model: HybridModel, seconds: float, memory: float, remedy: str) -> None:
    """Refuse work that is estimated to pass the limits."""
    if not _is_affordable(seconds, memory):
        count = len(model.reachable)
        raise CertificationError(
            f"The model is too large: {count} mode{'s' * (count > 1)} of up to {model.size:,} states would need about "
            f"{seconds / 60:,.0f} minutes and {memory / 1e9:,.1f} GB, and the limits are {_LONGEST_SECONDS // 60} "
            f"minutes and {_MOST_BYTES / 1e9:.0f} GB. {remedy}",
            "too_large",
        )


def _dense_cost(model: HybridModel, dwell_time: DwellTime) -> tuple[float, float]:
    """The seconds and the bytes that the dense solvers are estimated to need."""
    jumps = [step.target for step in model.live_transitions if dwell_time or step.reset is not None]
    sizes = [model.modes[name].size for name in model.reachable]
    work = sum(size**3 for size in sizes) + sum(model.modes[name].size ** 3 for name in jumps)
    memory = 8.0 * (14 * sum(size**2 for size in sizes) + (20 + 3 * len(jumps)) * max(sizes) ** 2)
    return 1e-8 * work * (10 if dwell_time else 1), memory


def require_dense(model: HybridModel, dwell_time: DwellTime = 0.0) -> None:
    """Refuse a model that the dense solvers cannot finish, and say what keeps it from the sparse route."""
    seconds, memory = _dense_cost(model, dwell_time)
    if _is_affordable(seconds, memory):
        return
    share = min((_LONGEST_SECONDS / seconds) ** (1 / 3), (_MOST_BYTES / memory) ** (1 / 2))
    most = int(share * model.size)
    smaller = f"A coarser model of up to {most - most % 100 or most:,} states is within the limits."
    if (failure := failed_assumption(model)) is None:
        advice = "Leave out --uncertified, --solver clarabel and --dwell-time, which call for them."
    else:
        advice = f"{failure} {failure.remedy}"
    require_affordable(model, seconds, memory, f"That is with the dense solvers. {advice} {smaller}")


def _in_use(model: HybridModel) -> HybridModel:
    """Without the states that exact zeros cut off, which cost the solvers nothing."""
    if any(step.reset is not None for step in model.live_transitions):
        # The search makes each reset dense. It can find nothing unless some mode alone has such states.
        alone = [HybridModel(model.name, {name: model.modes[name]}) for name in model.reachable]
        if model.size**2 > limits.ENTRIES or all(_in_use(one).size == one.size for one in alone):
            return model
    return without_unused(Prepared.of(model)).model


def require_a_route(model: HybridModel, solver: Solver, dwell_time: DwellTime) -> None:
    """Before any dense work, refuse a large model that only the dense solvers take, or warn of their time."""
    if model.sample_time is not None:
        require_affordable(
            model, *_dense_cost(model, 0.0), "A sampled model is reduced in dense form. Use a coarser one."
        )
        return
    if regular(model).size <= _TOLD_FROM:
        return
    left = _in_use(regular(model))
    if left.size <= _TOLD_FROM or (solver != "clarabel" and LowRankSolver.find(left) is not None):
        return
    dwell_time = dwell_time if left.live_transitions else 0.0
    eliminated = " This is said of the model without its algebraic part." * (regular(model) is not model)
    try:
        require_dense(left, dwell_time)
    except CertificationError as refusal:
        raise CertificationError(f"{refusal}{eliminated}", refusal.cause) from None
    if (failure := failed_assumption(left)) is not None:
        seconds, memory = _dense_cost(left, dwell_time)
        estimate = f"about {max(seconds / 60, 1):.0f} min and {memory / 1e9:.1f} GB"
        log.warning("%s%s The dense solvers are used instead, and may need %s.", failure, eliminated, estimate)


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
        may_be_sparse = size > SPARSE_FROM and settings.solver != "clarabel" and not settings.is_dense
        self.sparse = LowRankSolver.find(model) if may_be_sparse else None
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
