"""Everything that a worker needs to judge scenarios: the two FMUs and the claim under test."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.model.frequency import Response, is_stable, time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.plan import Plan, power_of_two
from hybrid2fmu.simulation.step_runs import SWING
from hybrid2fmu.verification.setup.fmu_file import FmuFile
from hybrid2fmu.verification.setup.results import Linearity, Settling

_LARGE = 600
_SHARED_FROM, _MOST_PROCESSES = 100, 4
"""With fewer states than that, a further process takes longer to start than it saves."""
_GROWTH = 10
"""A generated scenario lets the original grow by e to this power. Beyond, round-off would drown the error."""
SETTLING_TIME_CONSTANTS = 16
"""A typical scenario lasts this many of the slowest time constant."""
_ROWS_IN_SPAN = 200
_ROWS = 256
_MOST_SAMPLES = 6000
_CAMPAIGN_SECONDS = 80
_SECONDS_PER_STATE = 3e-6
"""The rough cost of a sparse step. Measuring it would make the campaign differ from run to run."""


@dataclass(frozen=True, eq=False)
class Bench:
    """The claim is ‖y − ŷ‖ ≤ bound · √(‖u‖² + initial_energy + offset_power · t) over [0, t].

    It is for t up to ``horizon`` and transitions ``dwell_time`` apart. ``output_bounds`` claims the same of single
    outputs, by index.
    """

    original: FmuFile
    reduced: FmuFile
    bound: float | None
    dwell_time: float
    initial_energy: float
    seed: int
    timeout: float | None
    most_transitions: int | None = None
    horizon: float | None = None
    offset_power: float = 0.0
    output_bounds: Mapping[int, float] = field(default_factory=dict)
    is_sparse: bool = False
    """Whether the original is stepped in sparse form, so that every step is dear and none is exact."""
    peak_bounds: Array | None = None
    """The most that each output may be off at any instant, while the inputs are within ``ranges``."""
    only_measures: bool = False
    linear: HybridModel | None = None
    """The linear model that was reduced, where the original is another tool's FMU of the plant itself."""
    settling: Settling | None = None
    probes: Sequence[Linearity] = ()
    """What that FMU has shown of itself before the campaign."""
    tolerances: Array | None = None
    """The most that each output may differ from that FMU in runs of ``run_lengths``, with events of their own."""
    run_lengths: Sequence[float] = ()
    is_approximate: bool = False
    """Whether only those judge, since no bound is about that FMU."""

    @property
    def files(self) -> tuple[FmuFile, FmuFile]:
        """The original and the reduced FMU."""
        return self.original, self.reduced

    @property
    def is_loosely_paired(self) -> bool:
        """Whether one FMU has variables and a solver of its own, and need not be linear."""
        return any(file.is_loosely_paired for file in self.files)

    @property
    def has_plant(self) -> bool:
        """Whether the original is the user's own FMU, and the reduced one is ours."""
        return self.original.given is None and self.reduced.given is not None

    @cached_property
    def input_limits(self) -> Array:
        """A row of each input's lower ends and one of its upper ends, as proved or declared. They may be infinite."""
        model = self.reduced.model or self.original.model
        ends: dict[str, Sequence[float]] = {
            u.name: (-math.inf if u.min is None else u.min, math.inf if u.max is None else u.max)
            for u in (model.inputs if model else ())
        }
        ends |= self.record.input_ranges if self.record else {}
        limits = np.array([ends.get(port.name, (-math.inf, math.inf)) for port in self.original.inputs]).T
        for file in (file for file in self.files if file.is_loosely_paired):
            limits = np.where(np.isfinite(limits), limits, np.transpose([port.ends for port in file.inputs]))
        return limits

    @cached_property
    def resting_inputs(self) -> Array:
        """The inputs' start values, moved into their limits."""
        return np.asarray(np.clip(self.original.first_inputs or 0.0, *self.input_limits))

    @cached_property
    def ranges(self) -> Array | None:
        """The same two rows for the values that scenarios use. None if no input has a limit."""
        limits = self.input_limits
        for file in (file for file in self.files if file.is_loosely_paired):
            swing = SWING * np.maximum(np.abs(self.resting_inputs), [port.nominal for port in file.inputs])
            near = np.clip([self.resting_inputs - swing, self.resting_inputs + swing], *limits)
            return np.where(np.isfinite(limits).all(axis=0), limits, near)
        return limits if np.isfinite(limits).any() else None

    @property
    def sample_time(self) -> float | None:
        """That of the models, if they are sampled."""
        return next((file.given.sample_time for file in (self.reduced, self.original) if file.given), None)

    @property
    def fires_itself(self) -> bool:
        """Whether the original's model has guards or timers, whose events can be replayed."""
        given = self.original.given
        return bool(given and given.fires_itself and self.original.is_as_modelled and not self.is_loosely_paired)

    def with_settings_held(self, plan: Plan) -> Plan:
        """A parameter of the user's own FMU keeps its first value throughout a run, unless it is an input there."""
        if plan.parameters is None and self.has_plant and self.reduced.given and self.original.parameters:
            starts = [one.signal.start_value for one in self.reduced.given.parameters]
            return replace(plan, parameters=np.tile(starts, (len(plan.steps), 1)))
        is_held = [port.is_setting and self.has_plant for port in self.original.parameters]
        if plan.parameters is None or not any(is_held):
            return plan
        return replace(plan, parameters=np.where(is_held, plan.parameters[0], plan.parameters))

    def free_energy(self, duration: float) -> float:
        """What the claim adds to ‖u‖² in a run of that length."""
        return self.initial_energy + self.offset_power * duration

    @property
    def moves_freely(self) -> bool:
        """Whether a run with no input tests the bound."""
        has_offsets = any(file.model and file.model.has_offsets for file in (self.original, self.reduced))
        return bool(self.initial_energy or self.offset_power or has_offsets)

    @property
    def models(self) -> tuple[HybridModel, HybridModel] | None:
        """The two models, if both FMUs are ours."""
        first, second = self.original, self.reduced
        if (
            first.model
            and second.model
            and first.is_as_modelled
            and second.is_as_modelled
            and not self.is_loosely_paired
        ):
            return first.model, second.model
        return None

    @property
    def record(self) -> ReductionRecord | None:
        """What the reduced FMU says of its reduction."""
        return self.reduced.record

    @property
    def guide(self) -> HybridModel | None:
        """A model that tells the automaton and the time scales, if either FMU has one."""
        whole = (file.model for file in self.files if file.is_as_modelled or (self.is_approximate and file.model))
        return next((file.guide for file in self.files if file.guide), None) or next(whole, None)

    @property
    def size(self) -> int:
        """The number of states, as far as it is known."""
        return max(file.model.size if file.model else 1 for file in (self.original, self.reduced))

    @property
    def is_large(self) -> bool:
        """Whether every new step size costs seconds."""
        return self.size > _LARGE

    @property
    def useful_processes(self) -> int:
        """One for a large model, as each would need its memory, and for the user's FMU, which may need a licence."""
        is_worth_it = self.size >= _SHARED_FROM and not (self.is_large or self.has_plant)
        return min(os.cpu_count() or 1, _MOST_PROCESSES) if is_worth_it else 1

    @property
    def patience(self) -> float:
        """How long one call into an FMU may take before it counts as a hang."""
        return self.timeout or (30 + 3e-3 * self.size if self.is_sparse else 10 + 3e-8 * self.size**3)

    @property
    def rows(self) -> int:
        """The length of a typical generated scenario."""
        if not self.is_sparse:
            return _ROWS
        # The campaign's length in typical scenarios. A row takes three steps.
        shares = 8 + 2 * (len(self.guide.reachable) if self.guide else 0) + 4 * bool(self.original.events)
        return int(np.clip(_CAMPAIGN_SECONDS / (_SECONDS_PER_STATE * self.size) / 3 / shares, 24, _ROWS))

    @cached_property
    def _poles(self) -> list[Array]:
        """Those of all reachable modes, for each FMU that has a model."""
        known = [model for model in (self.linear or self.original.model, self.reduced.model) if model is not None]
        known = known[-1:] if self.is_sparse else known  # the reduced model has the time scales that matter
        return [np.concatenate([Response(model.modes[name]).poles for name in model.reachable]) for model in known]

    @property
    def linear_poles(self) -> Array:
        """Those of the model that stands for the user's own FMU."""
        return self._poles[0]

    @cached_property
    def span(self) -> float:
        """How long a generated scenario may last: within the horizon, and not so long that the original blows up."""
        growth = float(self._poles[0].real.max()) if self.original.model else 0.0
        # A bound with a horizon may be all growth, so it is followed further.
        blow_up = _GROWTH * (2 if self.horizon else 1) / growth if growth > 0 else math.inf
        return min(self.horizon or math.inf, blow_up, _MOST_SAMPLES * (self.sample_time or math.inf))

    @cached_property
    def time_scales(self) -> tuple[float, float]:
        """The slowest and the fastest time constant, or a guess from the default experiment.

        The user's own FMU may be slower than its linear model, and then it is what counts.
        """
        if not self._poles:
            return self.original.stop_time / 5, self.original.stop_time / 2000
        slow, fast = time_scales(self._poles[0])[0], time_scales(self._poles[-1])[1]
        if self.settling and self.settling.course == "settles":
            slow = max(slow, self.settling.length / SETTLING_TIME_CONSTANTS)
        return slow, fast

    @cached_property
    def steps(self) -> list[float]:
        """Step sizes for the model's time scales, from the slowest to the fastest."""
        slow, fast = self.time_scales
        in_span = min(self.rows, _ROWS_IN_SPAN)
        longest = min(slow * SETTLING_TIME_CONSTANTS / self.rows, self.span / in_span)
        if self.horizon and not is_stable(np.concatenate([[-1 / slow], *self._poles])):
            longest = self.span / in_span  # what does not decay is worst at the end
        count = 2 if self.is_large or self.is_sparse else 4
        ladder = np.geomspace(longest, np.clip(fast / 2, longest * 1e-7, longest / 8), count)
        if unit := self.sample_time:
            return list(dict.fromkeys(unit * power_of_two(max(step / unit, 1)) for step in ladder))
        return list(dict.fromkeys(power_of_two(step) for step in ladder))

    def walk(self, plan: Plan) -> list[tuple[float, str, str]]:
        """The time, source mode and event of each transition that the plan takes. Without a model, all events."""
        guide, events, times = self.guide, self.original.events, plan.times
        mode = guide.initial_mode if guide else ""
        taken = []
        for step, index in plan.firings.tolist():
            move = guide.table.get((mode, events[index])) if guide else None
            if move or not guide:
                taken.append((float(times[step]), mode, events[index]))
                mode = move.target if move else mode
        return taken
