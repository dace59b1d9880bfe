"""Everything that a worker needs to judge scenarios: the two FMUs and the claim under test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid2fmu.model.frequency import Response, time_scales
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.verification.setup.fmu_file import FmuFile
from hybrid2fmu.verification.setup.plan import Plan, power_of_two

_LARGE = 600


@dataclass(frozen=True, eq=False)
class Bench:
    """The claim is ‖y − ŷ‖ ≤ bound · √(‖u‖² + initial_energy), for transitions ``dwell_time`` apart."""

    original: FmuFile
    reduced: FmuFile
    bound: float | None
    dwell_time: float
    initial_energy: float
    seed: int
    timeout: float | None
    most_transitions: int | None = None

    @property
    def models(self) -> tuple[HybridModel, HybridModel] | None:
        """The two models, if both FMUs are ours."""
        first, second = self.original, self.reduced
        if first.model and second.model and first.is_as_modelled and second.is_as_modelled:
            return first.model, second.model
        return None

    @property
    def record(self) -> ReductionRecord | None:
        """What the reduced FMU says of its reduction."""
        return self.reduced.model.reduction if self.reduced.model else None

    @property
    def guide(self) -> HybridModel | None:
        """A model that tells the automaton and the time scales, if either FMU has one."""
        return next((file.model for file in (self.original, self.reduced) if file.is_as_modelled), None)

    @property
    def size(self) -> int:
        """The number of states, as far as it is known."""
        return max(file.model.size if file.model else 1 for file in (self.original, self.reduced))

    @property
    def is_large(self) -> bool:
        """Whether every new step size costs seconds."""
        return self.size > _LARGE

    @property
    def patience(self) -> float:
        """How long one call into an FMU may take before it counts as a hang."""
        return self.timeout or 10 + 3e-8 * self.size**3

    @cached_property
    def steps(self) -> list[float]:
        """Step sizes for the model's time scales, from the slowest to the fastest."""
        slow, fast = self.original.stop_time / 5, self.original.stop_time / 2000
        known = [file.model for file in (self.original, self.reduced) if file.model is not None]
        if known:
            scales = [
                time_scales(np.concatenate([Response(model.modes[name]).poles for name in model.reachable]))
                for model in known
            ]
            slow, fast = scales[0][0], scales[-1][1]
        longest = slow / 16
        ladder = np.geomspace(longest, np.clip(fast / 2, longest * 1e-7, longest / 8), 2 if self.is_large else 4)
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
