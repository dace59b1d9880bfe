"""Search the decay rate α and the jump gain μ = exp(2 α T) for a dwell time T."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

from hybrid2fmu.model.record import rounded_up
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.gramians.dense import STOPPED_EARLY, DenseSolver
from hybrid2fmu.reduction.gramians.hub import HubSolver, as_one_node
from hybrid2fmu.reduction.gramians.solution import DwellTime, Settings, Solution, Solver
from hybrid2fmu.reduction.inequalities.problem import Problem, Stalled
from hybrid2fmu.reduction.orders import Goal

log = logging.getLogger(__name__)

_LARGEST_LOG_GAIN = 30.0
_FIRST_TRIES = (0.0, 1.2, -1.2, 2.5, -2.5, 0.6, -0.6, 4.0)
"""Logits of α as a share of the largest that makes sense."""
_MANY_JUMPS = 150
_MOST_SWEPT_JUMPS = 1000


class DwellSolver:
    """Gramians under a ``dwell_time``, for a model whose slowest mode decays at ``slowest``."""

    def __init__(self, model: HybridModel, settings: Settings, dwell_time: DwellTime, slowest: float) -> None:
        self.model, self.settings, self.dwell_time, self.slowest = model, settings, dwell_time, slowest
        self.is_small = (len(model.reachable) + len(model.live_transitions)) * model.size**3 < 5e6
        jumps = model.live_transitions
        self.has_hub = (
            len(jumps) > max(_MANY_JUMPS, 4 * len(model.reachable))
            and all(step.reset is None for step in jumps)
            and settings.solver != "clarabel"
        )
        self._hint = 0.0
        self._solver = lru_cache(maxsize=32 if model.size < 300 else 2)(self._new_solver)
        self._descending = lru_cache(maxsize=1)(self._new_descending)

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """With "auto", the first goal settles the dwell time."""
        try:
            dwell_time = self.settled(goal)
            return replace(self._best(dwell_time, goal, refine, self._hint), dwell_time=dwell_time)
        except Stalled:
            if not self.has_hub or len(self.model.live_transitions) > _MOST_SWEPT_JUMPS:
                raise
        self.has_hub = False  # the pairs of modes may allow what the hub does not
        self._solver.cache_clear()
        return self.solve(goal, refine)

    def settled(self, goal: Goal) -> float:
        """The dwell time, which is searched for if it is still "auto"."""
        if self.dwell_time == "auto":
            self.dwell_time = self._shortest(goal)
        return self.dwell_time

    def allows(self, dwell_time: float, goal: Goal) -> bool:
        """Whether a search that is given this dwell time finds Gramians."""
        for logit in _FIRST_TRIES:
            with suppress(Stalled):
                self._solver(dwell_time, logit).solve(goal, refine=False)
                return True
        return False

    @cached_property
    def _flows(self) -> Problem:
        return as_one_node(self.model)

    def _new_solver(self, dwell_time: float, logit: float) -> DenseSolver | HubSolver:
        decay = min(self.slowest, _LARGEST_LOG_GAIN / (2 * dwell_time)) / (1 + math.exp(-logit))
        gain = math.exp(2 * decay * dwell_time * (1 - 1e-9))
        log.info("Trying a dwell time of %.4g s with decay %.3g and jump gain %.4g.", dwell_time, decay, gain)
        if self.has_hub:
            return HubSolver(self.model, self._flows, self.settings, decay, gain)
        # The descent is too slow to search with, and would hide that a dwell time is too near the edge.
        solver: Solver = "iteration" if self.settings.solver == "iteration" else "auto"
        return DenseSolver(self.model, replace(self.settings, solver=solver, descends=False), decay, gain, patience=0.5)

    def _new_descending(self, decay: float, jump_gain: float) -> DenseSolver:
        return DenseSolver(self.model, self.settings, decay, jump_gain, patience=0.5)

    def _best(self, dwell_time: float, goal: Goal, refine: bool | None, hint: float) -> Solution:
        """The best bound found for this dwell time, by a pattern search from the first α that works."""
        tried: dict[float, tuple[Solution, DenseSolver | HubSolver] | None] = {}

        def rank(logit: float) -> tuple[float, float]:
            if logit not in tried:
                tried[logit] = None
                with suppress(Stalled):
                    solver = self._solver(dwell_time, logit)
                    tried[logit] = solver.solve(goal, refine=False), solver
            return (math.inf, math.inf) if (found := tried[logit]) is None else found[0].rank

        centre = next((logit for logit in (hint, *_FIRST_TRIES) if rank(logit)[0] < math.inf), None)
        if centre is None:
            raise Stalled(f"no decay rate gave Gramians for a dwell time of {dwell_time:g} s")
        stride, budget = 1.0, len(tried) + (12 if self.is_small else 4)
        while stride > 0.1 and len(tried) < budget:
            better = next((logit for logit in (centre - stride, centre + stride) if rank(logit) < rank(centre)), None)
            centre, stride = (centre, stride / 2) if better is None else (better, stride)
        found = tried[centre]
        assert found is not None
        if self.settings.solver == "clarabel":  # too slow to search with, so it has only the last word
            return DenseSolver(self.model, self.settings, found[1].decay, found[1].jump_gain).solve(goal, refine)
        solutions = [found[0]] if refine is False else [found[0], found[1].solve(goal, refine)]
        if self.settings.descends and not self.has_hub and found[0].solver == STOPPED_EARLY:
            with suppress(Stalled):
                solutions.append(self._descending(found[1].decay, found[1].jump_gain).solve(goal, refine=False))
        return min(solutions, key=lambda solution: solution.rank)

    def _shortest(self, goal: Goal) -> float:
        """A short dwell time that works, by bisection."""
        hint = 0.0

        def works(dwell_time: float) -> bool:
            nonlocal hint
            for logit in dict.fromkeys((hint, hint + 1.2, hint - 1.2) if self.is_small else (hint, 1.2)):
                with suppress(Stalled):
                    self._solver(dwell_time, logit).require_feasible()
                    hint = logit
                    return True
            return False

        long = next((2**k / self.slowest for k in range(7) if works(2**k / self.slowest)), None)
        if long is None:
            raise Stalled(f"no dwell time up to {64 / self.slowest:.3g} s gave Gramians")
        short = long / 2
        for _ in range(12):
            if not works(short):
                break
            long, short = short, short / 4
        while long > short * (1.06 if self.is_small else 1.3):
            middle = math.sqrt(long * short)
            long, short = (middle, short) if works(middle) else (long, middle)
        # Near the edge the Gramians, and so the bound, grow without limit, and the iteration stalls.
        for margin in (1.15, 2, 4, 8):
            dwell_time = float(rounded_up(margin * long, 2))
            with suppress(Stalled):
                if self._solver(dwell_time, hint).solve(goal, refine=False).solver != STOPPED_EARLY:
                    break
        self._hint = hint
        return dwell_time
