"""Search the decay rate α and the jump gain μ = exp(2 α T) for a dwell time T."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.candidates.gramians import LMISearch, stated
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.lmi.interior.feasibility import own_functions
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import DwellTime, Goal

log = logging.getLogger(__name__)

_LARGEST_LOG_GAIN = 30.0
"""A larger μ would leave no digits for the smaller Gramian of a pair."""
_FIRST_TRIES = (0.0, 1.2, -1.2, 2.5, -2.5, 0.6, -0.6, 4.0)
"""Logits of α as a share of the largest that makes sense, from the middle outwards."""
_MOST_DOUBLINGS, _MOST_QUARTERINGS = 7, 12
_CLEARANCES = (1.15, 2, 4, 8)
"""Near the shortest dwell time the Gramians, and so the bound, grow without limit. So a multiple is used."""


class DwellTimeSearch:
    """Gramians under a ``dwell_time``, for a model whose slowest mode decays at ``slowest``.

    ``plain`` solves for any switching. Its solver serves every α too, and its own result is taken if it is as good.
    """

    def __init__(self, plain: LMISearch, dwell_time: DwellTime, slowest: float, has_tame_resets: bool) -> None:
        self.plain, self.dwell_time, self.slowest = plain, dwell_time, slowest
        self.has_tame_resets, self.is_sought, model = has_tame_resets, dwell_time == "auto", plain.model
        self.is_small = (len(model.reachable) + len(model.live_transitions)) * model.size**3 < policy.FINE_DWELL_WORK
        self._logit, self._best_logits = 0.0, dict[float, float]()
        self._search = lru_cache(maxsize=32 if self.is_small else 2)(self._new_search)

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """With "auto", the first goal settles the dwell time."""
        found = []
        if self.has_tame_resets:
            with suppress(NotFound):
                found.append(self.plain.solve(goal, refine))
        if not (found and self.is_sought):
            if self.dwell_time == "auto":
                self.dwell_time = self.shortest(goal)
            found += self._best(self.dwell_time, goal, refine)
        if not found:
            raise NotFound(f"no decay rate gave Gramians for a dwell time of {self.dwell_time:g} s")
        return min(found, key=lambda solution: solution.rank)

    def allows(self, dwell_time: float, goal: Goal) -> bool:
        """Whether a search that is given this dwell time finds Gramians."""
        return any(self._rank(dwell_time, logit, goal)[0] < math.inf for logit in _FIRST_TRIES)

    def assured(self, above: float) -> float | None:
        """A dwell time at which each mode's own Lyapunov function will do. Each try is one equation for each mode."""
        for doublings in range(-2, _MOST_DOUBLINGS):
            if (dwell_time := float(rounded_up(2**doublings / self.slowest, 1))) > above:
                search = self._new_search(dwell_time, _FIRST_TRIES[0])
                if own_functions(stated(search.model, search.decay, search.jump_gain)):
                    return dwell_time
        return None

    def _new_search(self, dwell_time: float, logit: float) -> LMISearch:
        decay = min(self.slowest, _LARGEST_LOG_GAIN / (2 * dwell_time)) / (1 + math.exp(-logit))
        gain = math.exp(2 * decay * dwell_time * (1 - 1e-9))  # The proof rounds the dwell time up.
        log.info("Trying a dwell time of %.4g s with decay %.3g and jump gain %.4g.", dwell_time, decay, gain)
        return replace(self.plain, decay=decay, jump_gain=gain)

    def _rank(self, dwell_time: float, logit: float, goal: Goal) -> tuple[float, float]:
        try:
            return self._search(dwell_time, logit).solve(goal, refine=False).rank
        except NotFound:
            return math.inf, math.inf

    def _best(self, dwell_time: float, goal: Goal, refine: bool | None) -> list[Solution]:
        """The best solution for this dwell time, if any, by a pattern search from the first α that works."""
        if not self.is_small and (known := self._best_logits.get(dwell_time)) is not None:
            return [replace(self._search(dwell_time, known).solve(goal, refine), dwell_time=dwell_time)]
        tried: dict[float, tuple[float, float]] = {}

        def rank(logit: float) -> tuple[float, float]:
            if logit not in tried:
                tried[logit] = self._rank(dwell_time, logit, goal)
            return tried[logit]

        centre = next((logit for logit in (self._logit, *_FIRST_TRIES) if rank(logit)[0] < math.inf), None)
        if centre is None:
            return []
        stride, budget = 1.0, len(tried) + (12 if self.is_small else 4)
        while stride > 0.1 and len(tried) < budget:
            better = next((logit for logit in (centre - stride, centre + stride) if rank(logit) < rank(centre)), None)
            centre, stride = (centre, stride / 2) if better is None else (better, stride)
        self._best_logits[dwell_time] = centre
        return [replace(self._search(dwell_time, centre).solve(goal, refine), dwell_time=dwell_time)]

    def shortest(self, goal: Goal) -> float:
        """A short dwell time that works, by bisection."""

        def works(dwell_time: float) -> bool:
            stride = _FIRST_TRIES[1]
            near = (self._logit + stride, self._logit - stride) if self.is_small else (stride,)
            for logit in dict.fromkeys((self._logit, *near)):
                if self._search(dwell_time, logit).failure is None:
                    self._logit = logit
                    return True
            return False

        times = [2**k / self.slowest for k in range(_MOST_DOUBLINGS)]
        if (long := next(filter(works, times), None)) is None:
            raise NotFound(f"no dwell time up to {times[-1]:.3g} s gave Gramians")
        short = long / 2
        for _ in range(_MOST_QUARTERINGS):
            if not works(short):
                break
            long, short = short, short / 4
        while long > short * (1.06 if self.is_small else 1.3):
            middle = math.sqrt(long * short)
            long, short = (middle, short) if works(middle) else (long, middle)
        clear = [float(rounded_up(factor * long, 2)) for factor in _CLEARANCES]
        return next((time for time in clear if self._rank(time, self._logit, goal)[0] < math.inf), clear[-1])
