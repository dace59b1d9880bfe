"""Errors that a reduced model really shows: under a sinusoid in one mode, and in runs with events.

The worst case is searched for on a small model that stands in for the original. ``replay.py`` then shows it on the
original itself.
"""

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.frequency import Peak, Response, is_stable, peak, time_scales
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.parameters import blended, corner_values, inner_values
from hybrid2fmu.model.sampled import from_twin, twin_mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.vertices import from_vertices
from hybrid2fmu.reduction.diagnosis.growth import Growth, GrowthSearch
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.worst_case import WorstCaseSearch

log = logging.getLogger(__name__)

Values = tuple[float, ...]

_CALM = 4
"""Just beyond the waits that make a model grow, it still swells for a long time. So the tests keep well clear."""
_HALVINGS = 8
"""Of the stride by which the parameters move towards a worse point. The last is about 1/2000 of their range."""
_RADIANS = (0.1, 1.0)
"""The steps of the runs span from this share of the fastest time constant to that of the slowest."""
_MOST_STEPS = 8
_SHORTEST_RUN = 200
"""The steps in a run that lasts as long as the horizon."""


@dataclass(frozen=True, eq=False)
class Held:
    """The error of one ``mode`` held for ever, with the parameters at these ``values``, and where it peaks."""

    mode: str
    values: Values
    peak: Peak


def shifted(model: HybridModel, shift: float) -> HybridModel:
    """With every pole of its reachable modes moved to the right by ``shift``."""
    if not shift:
        return model
    moved = {name: model.modes[name] for name in model.reachable}
    for name, mode in moved.items():
        moved[name] = mode.replace(A=mode.explicit[0] + shift * np.eye(mode.size), B=mode.explicit[1], E=None)
    return model.replace(modes={**model.modes, **moved})


def as_users_model(model: HybridModel, request: Request) -> HybridModel:
    """A stage's model with the user's time base and parameters again, and at rest."""
    model = from_twin(model, request.model.sample_time)
    model = from_vertices(request.model, model, keeps_signals=False) if request.model.parameters else model
    return model.replace(initial_state=None)


def held_mode(model: HybridModel, name: str, values: Values) -> Mode:
    """The mode at these values of the parameters, in continuous time."""
    mode = model.modes[name]
    mode = blended(mode.corners, [one.levels for one in model.parameters], values) if values else mode
    return twin_mode(mode, model.sample_time) if model.sample_time else mode


@dataclass(frozen=True, eq=False)
class Tests:
    """The tests of reductions of ``model``. Its modes decay once their poles are moved left by ``shift``.

    ``is_stable`` says that it is known to be stable under any switching.
    """

    model: HybridModel
    request: Request
    horizon: float
    shift: float
    is_stable: bool

    @cached_property
    def responses(self) -> dict[str, Response]:
        """Those of the modes with the shift taken off."""
        decaying = shifted(self.model, -self.shift)
        return {name: Response(decaying.modes[name]) for name in self.model.reachable}

    @cached_property
    def dwell_time(self) -> float:
        """How far apart the changes in a run are. Where the original itself grows, so would any model's error."""
        wait = float(self.request.dwell_time)
        if not self.is_stable and self.model.live_transitions:
            log.info("Looking for event sequences that make the original grow.")
            while growth := _growth(self._growth_search, wait):
                slowest = max(time_scales(own.poles)[0] for own in self.responses.values())
                wait = float(rounded_up(_CALM * sum(growth.waits) or slowest, 1))
        return wait

    @property
    def needs_runs(self) -> bool:
        """For one mode with no horizon, the frequency response tells all."""
        return bool(self.model.live_transitions) or self.horizon < math.inf

    def held(self, reduced: HybridModel) -> Held | None:
        """The largest H∞ error of a mode, at any values of the parameters. None if a reduced mode does not decay."""
        small = as_users_model(shifted(reduced, -self.shift), self.request)

        def at(name: str, values: Values) -> Held:
            ours = Response(held_mode(small, name, values))
            if not is_stable(ours.poles):
                return Held(name, values, Peak(math.inf, 0.0, np.zeros(0)))
            return Held(name, values, peak(self._held_response(name, values), ours))

        parameters = small.parameters
        worst = max((at(name, own) for name in small.reachable for own in corner_values(parameters)), key=_gain)
        if parameters:
            inner = max((at(name, own) for name in small.reachable for own in inner_values(parameters)), key=_gain)
            for halving in range(_HALVINGS if inner.peak.gain < math.inf else 0):
                for number, one in enumerate(parameters):
                    shares = one.share_of(inner.values[number]) + np.array([-1, 1]) * 2.0 ** -(halving + 4)
                    moved = (_with(inner.values, number, value) for value in one.at(np.clip(shares, 0, 1)))
                    inner = max(inner, *(at(inner.mode, values) for values in moved), key=_gain)
            worst = max(worst, inner, key=_gain)
        return worst if worst.peak.gain < math.inf else None

    def worst_run(self, reduced: HybridModel, trials: int, seed: int, enough: float = math.inf) -> tuple[float, Plan]:
        """The largest gain of that many runs from rest, and its run. The search ends above ``enough``."""
        system = ErrorSystem(self._users_model, as_users_model(reduced, self.request))
        random = np.random.default_rng(seed)
        return WorstCaseSearch(system, self._steps(reduced), random, self.dwell_time, self.horizon).run(trials, enough)

    def grows_alone(self, reduced: HybridModel) -> bool:
        """Whether an event sequence is found that makes the reduced model grow, and not the original."""
        decaying = shifted(reduced, -self.shift)
        search = GrowthSearch(decaying, {name: Response(decaying.modes[name]).poles for name in self.model.reachable})
        for wait in {float(self.request.dwell_time), self.dwell_time}:
            if growth := _growth(search, wait):
                cycle = [self.model.table[step.source, step.event] for step in growth.transitions]
                if self._growth_search.factor(cycle, growth.waits) <= 1:
                    return True
        return False

    def of_other_signals(self, model: HybridModel) -> "Tests":
        """The same tests of ``model``, which differs from this one's only in its inputs and outputs."""
        return replace(self, model=model, request=replace(self.request, dwell_time=self.dwell_time), is_stable=True)

    @cached_property
    def _growth_search(self) -> GrowthSearch:
        return GrowthSearch(shifted(self.model, -self.shift), {name: own.poles for name, own in self.responses.items()})

    @cached_property
    def _users_model(self) -> HybridModel:
        return as_users_model(self.model, self.request)

    @cached_property
    def _decaying_users_model(self) -> HybridModel:
        return as_users_model(shifted(self.model, -self.shift), self.request)

    @cached_property
    def _known_responses(self) -> dict[tuple[str, Values], Response]:
        return {} if self.request.model.parameters else {(name, ()): own for name, own in self.responses.items()}

    def _held_response(self, name: str, values: Values) -> Response:
        if (name, values) not in self._known_responses:
            self._known_responses[name, values] = Response(held_mode(self._decaying_users_model, name, values))
        return self._known_responses[name, values]

    def _steps(self, reduced: HybridModel) -> list[float]:
        """Powers of two, times any sample time, that suit the reduced model's poles."""
        poles = np.concatenate([np.linalg.eigvals(reduced.modes[name].explicit[0]) for name in reduced.reachable])
        rates, unit = np.abs(poles - self.shift), self.request.model.sample_time or 1.0
        longest = min(_RADIANS[1] / rates.min(), self.horizon / _SHORTEST_RUN)
        low, high = np.log2(np.array([min(_RADIANS[0] / rates.max(), longest), longest]) / unit)
        exponents = np.floor(np.linspace(low, high, _MOST_STEPS))
        return [
            unit * 2.0**own for own in np.unique(exponents.clip(0) if self.request.model.sample_time else exponents)
        ]


def _gain(held: Held) -> float:
    return held.peak.gain


def _with(values: Values, number: int, value: float) -> Values:
    return *values[:number], float(value), *values[number + 1 :]


def _growth(search: GrowthSearch, wait: float) -> Growth | None:
    return (None if wait else search.amplifying_resets()) or search.periodic(wait)
