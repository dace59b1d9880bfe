"""Find the options with which a refused model would get a bound. A value is tried first where that is cheap."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from hybrid2fmu.model.frequency import time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.diagnosis.participation import advice_on_states
from hybrid2fmu.reduction.gramians.dense import DenseSolver
from hybrid2fmu.reduction.gramians.dwell import DwellSolver
from hybrid2fmu.reduction.gramians.solution import DwellTime
from hybrid2fmu.reduction.inequalities.problem import Stalled
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.plan import plan
from hybrid2fmu.reduction.prepare.prepared import Prepared

log = logging.getLogger(__name__)

_EXPONENT = 2.0
"""A horizon is advised if this shift beyond the fastest growth, times the horizon, gives Gramians."""
_HORIZONS_TRIED = 8
_CHEAP_HORIZON_WORK = 2e7
_CHEAP_DWELL_WORK = 5e6


@dataclass(frozen=True)
class Remedies:
    """Advice for a ``prepared`` model that has these ``poles``, and was refused with these ``options``."""

    prepared: Prepared
    poles: Mapping[str, Array]
    options: Options

    @property
    def model(self) -> HybridModel:
        """The model that the solvers see."""
        return self.prepared.model

    def for_lasting_poles(self, name: str, has_tame_resets: bool) -> str:
        """For a model whose mode ``name`` does not decay."""
        seconds = self._horizon() if has_tame_resets else None
        if seconds is not None:
            horizon = f"--horizon {seconds:g} gives a bound for runs of up to that many seconds."
        else:
            dwell = " --dwell-time auto" * (not has_tame_resets or self._work(False) <= _CHEAP_HORIZON_WORK)
            horizon = f"For a bound on runs of limited length, try --horizon {self._longest_horizon:g}{dwell}."
        return f"{horizon} {advice_on_states(self.model, name, self.prepared.original)}".strip()

    def for_switching(self, goal: Goal, refused: float, has_tame_resets: bool) -> str:
        """For stable modes that have no Gramians under the dwell time ``refused``."""
        text = f"Every mode is stable, so a {'longer ' * bool(refused)}dwell time will work: "
        found = self._dwell_time(goal, refused)
        text += f"--dwell-time {found:g} does, and " if found else ""
        text += "--dwell-time auto finds one."
        return text + self._or_a_horizon(has_tame_resets)

    def after_dwell_search(self, has_tame_resets: bool) -> str:
        """For stable modes for which the search for a dwell time gave up."""
        longer = _rounded_down(500 / -self._growth)
        return f"Try a longer dwell time, such as --dwell-time {longer:g}.{self._or_a_horizon(has_tame_resets)}"

    def _or_a_horizon(self, has_tame_resets: bool) -> str:
        if not has_tame_resets or (seconds := self._horizon()) is None:
            return ""
        return f" For events at any time, --horizon {seconds:g} gives a bound for runs of up to that many seconds."

    @property
    def _growth(self) -> float:
        return max(float(own.real.max()) for own in self.poles.values())

    @property
    def _longest_horizon(self) -> float:
        """Ten of the slowest time constants, but no longer than a mode takes to grow by e²."""
        slowest = max(time_scales(own[own.real <= 0])[0] if (own.real <= 0).any() else 0 for own in self.poles.values())
        return _rounded_down(min(10 * slowest or math.inf, 2 / self._growth if self._growth > 0 else math.inf))

    def _work(self, has_dwell_time: bool) -> float:
        jumps = sum(has_dwell_time or step.reset is not None for step in self.model.live_transitions)
        return float((len(self.poles) + jumps) * max(self.model.size, 25) ** 3)

    def _solver(self, dwell_time: DwellTime) -> DenseSolver:
        """The solver that ``reduce`` would try first with this dwell time."""
        route = plan(self.prepared, replace(self.options, dwell_time=dwell_time))[0].route
        assert not isinstance(route, Dissipative)
        return DenseSolver(self.model, route)

    def _horizon(self) -> float | None:
        """The longest of a few horizons for which Gramians are found."""
        seconds = self._longest_horizon
        if not self.model.live_transitions:
            return seconds
        for _ in range(_HORIZONS_TRIED if self._work(False) <= _CHEAP_HORIZON_WORK else 0):
            log.info("Looking for a remedy: a horizon of %g s.", seconds)
            if replace(self._solver(0.0), decay=-max(self._growth, 0) - _EXPONENT / seconds).is_clearly_stable:
                return seconds
            seconds = _rounded_down(seconds / 3)
        return None

    def _dwell_time(self, goal: Goal, refused: float) -> float | None:
        solver = DwellSolver(self._solver("auto"), "auto", -self._growth, has_tame_resets=False)
        with suppress(Stalled):
            if self._work(True) <= _CHEAP_DWELL_WORK:
                shortest = solver.shortest(goal)
                for dwell_time in (shortest, 2 * shortest, 4 * shortest):
                    if dwell_time > refused and solver.allows(dwell_time, goal):
                        return dwell_time
        return solver.assured(refused)


def _rounded_down(seconds: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(seconds) + 1e-9)
    return max(float(f"{digit}e{power}") for digit in (1, 2, 5) if digit * 10.0**power <= seconds * (1 + 1e-8))
