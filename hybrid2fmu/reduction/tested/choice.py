"""Find the smallest reduced model that passes the tests, and that switching does not blow up."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.frequency import Response, time_scales
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import lower_bound
from hybrid2fmu.reduction.diagnosis.growth import Growth, GrowthSearch
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.routes import InteriorPoint
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.tested.families import Families
from hybrid2fmu.reduction.tested.trials import Trials
from hybrid2fmu.reduction.truncation import Bases, project

log = logging.getLogger(__name__)

_RUNS_TO_CHOOSE, _RUNS_TO_JUDGE = 24, 80
_ROOM = 0.7
"""A short search over events finds about this share of what a long one does, so the choice aims that much lower."""
_CALM = 4
"""Just beyond the waits that make a model grow, it still swells for a long time. So the tests keep well clear."""
_RUNG = 1.2
"""The ratio of one order that is tried to the next, before the gap below the first that passes is halved."""
_SPARE_GROWTH = 0.01
"""A reduced mode may grow faster than the original by this share of the shift. Round-off moves an integrator."""


def shifted(model: HybridModel, shift: float) -> HybridModel:
    """With every pole moved to the right by ``shift``."""
    modes = {name: mode.replace(A=mode.A + shift * np.eye(mode.size)) for name, mode in model.modes.items()}
    return model.replace(modes=modes)


@dataclass(frozen=True, eq=False)
class Tested:
    """A ``reduced`` model, its ``bases``, the largest ``error`` found, and whether it has a Lyapunov function."""

    reduced: HybridModel
    bases: Bases
    error: float
    is_stable: bool


@dataclass(frozen=True, eq=False)
class Chooser:
    """Chooses among the ``families``. Their model has had ``shift`` taken off its poles, so that it decays.

    Events are at least ``least_wait`` apart.
    """

    families: Families
    match_dc: bool
    least_wait: float
    horizon: float
    shift: float
    sample_time: float | None

    @property
    def model(self) -> HybridModel:
        """What is reduced."""
        return self.families.model

    @cached_property
    def dwell_time(self) -> float:
        """How far apart the events of the tests are. Where the original itself grows, so would any model's error."""
        wait = self.least_wait
        if self.families.values is None and self.model.live_transitions:
            log.info("Looking for event sequences that make the original grow.")
            while growth := _growth(self._search, wait):
                slowest = max(time_scales(own.poles)[0] for own in self._responses.values())
                wait = float(rounded_up(_CALM * sum(growth.waits) or slowest, 1))
        return wait

    @cached_property
    def _search(self) -> GrowthSearch:
        return GrowthSearch(self.model, {name: own.poles for name, own in self._responses.items()})

    def chosen(self, goal: Goal) -> Tested | None:
        """None if no model with fewer states will do."""
        if goal.orders is not None:
            return self._at_orders(goal.orders)
        aim = goal.tolerance * (_ROOM if self.model.live_transitions else 1)
        below, most = 0, max(own.usable for own in self.families.summed.values())
        while below < (most := min(most, self.model.size - 1)):
            order = min(max(below + 1, int(below * _RUNG)), most)
            if (found := self._passing(order, aim)) is None:
                below = order
                continue
            while order - below > 1:
                middle = (order + below) // 2
                smaller = self._passing(middle, aim)
                below, order, found = (below, middle, smaller) if smaller else (middle, order, found)
            if (judged := self._judged(found, order)) and judged.error <= goal.tolerance:
                return judged
            below = order
        return None

    def _at_orders(self, orders: Mapping[str, int]) -> Tested | None:
        """The best at these orders or, if each of those blows up, at the next higher ones."""
        for more in count():
            raised = {name: order + more for name, order in orders.items()}
            tested = [self._tested(one, _RUNS_TO_CHOOSE, 0) for one in self._candidates(raised, math.inf)]
            for one in sorted(tested, key=lambda one: one.error):
                if (stable := self._stable(one)) and (judged := self._judged(stable, 1)):
                    return judged
            if all(raised[name] >= own.usable for name, own in self.families.summed.items()):
                break
        return None

    def _passing(self, order: int, tolerance: float) -> Tested | None:
        log.info("Testing %d states.", order)
        for one in self._candidates(dict.fromkeys(self.model.reachable, order), tolerance):
            tested = self._tested(one, _RUNS_TO_CHOOSE, 0, tolerance)
            if tested.error <= tolerance and (stable := self._stable(tested)):
                return stable
        return None

    def _candidates(self, orders: Mapping[str, int], tolerance: float) -> list[Tested]:
        """Those whose modes meet the tolerance when each is held for ever, best first."""
        found, model = [], self.model
        whole = {name: (np.eye(mode.size),) * 2 for name, mode in model.modes.items()}
        for bases, is_stable in self.families.at(orders):
            with suppress(np.linalg.LinAlgError, RuntimeError):
                reduced = project(model, whole | dict(bases), model.reachable if self.match_dc else ())
                error = lower_bound.estimate(self._responses, reduced)
                if error <= tolerance and error < math.inf and not self._grows_faster(reduced):
                    found.append(Tested(reduced, bases, error, is_stable and not self.match_dc))
        return sorted(found, key=lambda one: one.error)

    @cached_property
    def _responses(self) -> dict[str, Response]:
        return {name: Response(self.model.modes[name]) for name in self.model.reachable}

    def _grows_faster(self, reduced: HybridModel) -> bool:
        return any(
            np.linalg.eigvals(reduced.modes[name].A).real.max()
            > max(own.poles.real.max(), -self.shift) + _SPARE_GROWTH * self.shift
            for name, own in self._responses.items()
        )

    def _tested(self, one: Tested, runs: int, seed: int, enough: float = math.inf) -> Tested:
        if not (self.model.live_transitions or self.shift):
            return one  # The frequency response has told all.
        return replace(one, error=max(one.error, self._trials(self.model, one.reduced).worst(runs, seed, enough)))

    def _trials(self, model: HybridModel, reduced: HybridModel) -> Trials:
        """The runs that the options allow, of the two models with their poles put back."""
        pair = shifted(model, self.shift), shifted(reduced, self.shift)
        return Trials(*pair, self.dwell_time, self.horizon, self.sample_time)

    def _stable(self, one: Tested) -> Tested | None:
        """Where the original is proved stable under switching, the reduced model must be."""
        if one.is_stable or self.families.values is None:
            return one
        return replace(one, is_stable=True) if DenseSolver(one.reduced, InteriorPoint).is_clearly_stable else None

    def _judged(self, one: Tested, seed: int) -> Tested | None:
        """With runs that had no part in the choice. None if switching makes it grow, and not the original."""
        log.info("Judging the model with new scenarios.")
        judged = self._tested(one, _RUNS_TO_JUDGE, seed)
        if not one.is_stable and self.model.live_transitions:
            poles = {name: Response(one.reduced.modes[name]).poles for name in self.model.reachable}
            for wait in {self.least_wait, self.dwell_time}:
                if growth := _growth(GrowthSearch(one.reduced, poles), wait):
                    cycle = [self.model.table[step.source, step.event] for step in growth.transitions]
                    if self._search.factor(cycle, growth.waits) <= 1:
                        return None
        return judged if judged.error < math.inf else None

    def error_of(self, model: HybridModel, reduced: HybridModel) -> float:
        """The largest error that a judgement finds, for the two models with other signals."""
        held = lower_bound.estimate({name: Response(model.modes[name]) for name in model.reachable}, reduced)
        is_told = not (model.live_transitions or self.shift)
        return held if is_told else max(held, self._trials(model, reduced).worst(_RUNS_TO_JUDGE, 1))


def _growth(search: GrowthSearch, wait: float) -> Growth | None:
    return (None if wait else search.amplifying_resets()) or search.periodic(wait)
