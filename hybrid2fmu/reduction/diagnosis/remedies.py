"""Find the options with which a refused model would get a bound. A value is tried first where that is cheap."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from hybrid2fmu.model.frequency import time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.candidates.dwell_time import DwellTimeSearch
from hybrid2fmu.reduction.candidates.gramians import LMISearch
from hybrid2fmu.reduction.diagnosis.participation import advice_on_states
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.reduction.lmi.solve import solvers_for_gramians
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.request import DwellTime, Goal, Request
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_EXPONENT = 2.0
"""A horizon is advised if this shift beyond the fastest growth, times the horizon, gives Gramians."""
_HORIZONS_TRIED = 8


@dataclass(frozen=True)
class Remedies:
    """Advice for a ``stage`` model that has these ``poles``, and was refused for this ``request``."""

    stage: Stage
    poles: Mapping[str, Array]
    request: Request

    @property
    def model(self) -> HybridModel:
        """The model that the solvers see."""
        return self.stage.model

    def for_unstable_mode(self, name: str, has_tame_resets: bool) -> list[Finding]:
        """For a model whose mode ``name`` does not decay."""
        if has_tame_resets and (seconds := self._horizon()) is not None:
            horizon = finding("use_horizon", seconds=seconds)
        else:
            is_tried = not has_tame_resets or self._work(False) <= policy.TRIED_HORIZON_WORK
            with_dwell_time = is_tried and not self.request.model.parameters
            horizon = finding("try_horizon", seconds=self._longest_horizon, with_dwell_time=with_dwell_time)
        return [horizon, *advice_on_states(self.model, name, self.stage.original)]

    def for_switching(self, goal: Goal, refused: DwellTime, has_tame_resets: bool) -> list[Finding]:
        """For stable modes that have no Gramians under the dwell time ``refused``."""
        if self.request.model.parameters:  # A dwell time says nothing of the values between the vertices.
            return [finding("narrow_ranges")]
        if refused == "auto":
            found = [finding("use_longer_dwell_time", seconds=_rounded_down(500 / -self._growth))]
        else:
            found = [finding("use_dwell_time", seconds=self._dwell_time(goal, refused), is_longer=bool(refused))]
        if has_tame_resets and (seconds := self._horizon()) is not None:
            found.append(finding("use_horizon_for_any_events", seconds=seconds))
        return found

    @property
    def _growth(self) -> float:
        return max(float(own.real.max()) for own in self.poles.values())

    @property
    def _longest_horizon(self) -> float:
        """Ten of the slowest time constants, but no longer than a mode takes to grow by e²."""
        slowest = max(time_scales(own[own.real <= 0])[0] if (own.real <= 0).any() else 0 for own in self.poles.values())
        return _rounded_down(min(10 * slowest or math.inf, 2 / self._growth if self._growth > 0 else math.inf))

    def _work(self, has_dwell_time: bool) -> float:
        return policy.work(policy.inequality_sizes(self.model, has_dwell_time), least=25)

    def _search(self, has_dwell_time: bool) -> LMISearch:
        """With the solver that ``reduce`` would try first."""
        solvers = solvers_for_gramians(self.model, self.request.solver, has_dwell_time, self.request.method == "paper")
        return LMISearch(self.model, solvers[0])

    def _horizon(self) -> float | None:
        """The longest of a few horizons for which Gramians are found."""
        seconds = self._longest_horizon
        if not self.model.live_transitions:
            return seconds
        for _ in range(_HORIZONS_TRIED if self._work(False) <= policy.TRIED_HORIZON_WORK else 0):
            log.info("Looking for a remedy: a horizon of %g s.", seconds)
            if replace(self._search(False), decay=-max(self._growth, 0) - _EXPONENT / seconds).is_clearly_stable:
                return seconds
            seconds = _rounded_down(seconds / 3)
        return None

    def _dwell_time(self, goal: Goal, refused: float) -> float | None:
        search = DwellTimeSearch(self._search(True), "auto", -self._growth, has_tame_resets=False)
        with suppress(NotFound):
            if self._work(True) <= policy.TRIED_DWELL_WORK:
                shortest = search.shortest(goal)
                for dwell_time in (shortest, 2 * shortest, 4 * shortest):
                    if dwell_time > refused and search.allows(dwell_time, goal):
                        return dwell_time
        return search.assured(refused)


def _rounded_down(seconds: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(seconds) + 1e-9)
    return max(float(f"{digit}e{power}") for digit in (1, 2, 5) if digit * 10.0**power <= seconds * (1 + 1e-8))
