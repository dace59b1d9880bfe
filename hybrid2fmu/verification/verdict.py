"""The verdict on two FMUs, summed up from their scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.verification.judging.peaks import departure
from hybrid2fmu.verification.plant import PlantEvidence
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import ErrorParts, ScenarioResult, Trace

_FAILURES_KEPT = 3
_NEGLIGIBLE = 0.1
_WORST_PEAK = "worst peak"


@dataclass(eq=False)
class Verification:
    """The verdict on two FMUs.

    ``traces`` holds those of the worst scenario and peak, of the user's own, and of the first few that failed.
    ``objections`` are reasons to fail that no single scenario gave.
    """

    bench: Bench = field(repr=False)
    scenarios: list[ScenarioResult] = field(default_factory=list)
    worst: ScenarioResult | None = None
    traces: dict[str, Trace] = field(default_factory=dict, repr=False)
    modes_seen: set[int] = field(default_factory=set)
    transitions_seen: set[tuple[str, str]] = field(default_factory=set)
    seconds_per_step: Sequence[float] = ()
    is_proven: bool = False
    is_held_to_baseline: bool = False
    notes: list[str] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)
    timed_as: str = ""
    """The kind of run in which both FMUs took their ``seconds_per_step``."""

    @property
    def passed(self) -> bool | None:
        """Whether nothing failed. None if so, but there was no bound, tolerance or baseline to judge by."""
        if self.objections or not all(result.passed for result in self.scenarios):
            return False
        has_tolerances = self.bench.tolerances is not None and not self.bench.only_measures
        return True if self.error_bound is not None or has_tolerances or self.is_held_to_baseline else None

    @property
    def error_bound(self) -> float | None:
        """The bound that the gains were judged by."""
        return self.bench.bound

    @property
    def observed_gain(self) -> float:
        """The largest ‖y − ŷ‖ over the size of the input seen within the guarantee."""
        return (self.worst and self.worst.gain) or 0.0

    @property
    def peak_bounds(self) -> dict[str, float] | None:
        """The most that each output was allowed to be off."""
        bounds, ports = self.bench.peak_bounds, self.bench.original.outputs
        return None if bounds is None else {port.name: own for port, own in zip(ports, bounds.tolist(), strict=True)}

    @property
    def tolerances(self) -> dict[str, float] | None:
        """The most that each output was allowed to differ from the user's own FMU."""
        own, ports = self.bench.tolerances, self.bench.original.outputs
        return None if own is None else {port.name: one for port, one in zip(ports, own.tolist(), strict=True)}

    @property
    def observed_peaks(self) -> dict[str, float] | None:
        """Each output's largest error in the scenarios that the peak bounds judged, or in all if nothing is judged."""
        if self.bench.is_approximate and self.plant:
            return self.plant.errors
        judged = [
            one.peak_errors for one in self.scenarios if one.peak_errors and one.status != "outside the guarantee"
        ]
        return {name: max(own[name] for own in judged) for name in judged[0]} if judged else None

    @property
    def plant(self) -> PlantEvidence | None:
        """What was tried on another tool's original, and the errors that this showed."""
        return PlantEvidence.of(self.bench, self.scenarios)

    @property
    def error_parts(self) -> list[ErrorParts]:
        """Against another tool's original: the largest gain, and each output's largest error, by their causes."""
        bench, record = self.bench, self.bench.record
        if bench.original.given is not None or bench.reduced.given is None:
            return []
        proven = record if record and record.certified else None
        parts = [
            ErrorParts("L2 gain", "", self.observed_gain, proven.error_bound if proven else None if record else 0.0)
        ]
        judged = self.observed_peaks or {}
        is_covered = not any(bench.ranges is None or departure(bench, one.plan) for one in self.traces.values())
        peaks = (proven and is_covered and not bench.is_approximate and proven.peak_bounds) or {}
        bent = [one.linearising for one in self.scenarios if one.linearising]
        largest = {name: max(own[name] for own in bent) for name in bent[0]} if bent else {}
        return parts * (not bench.is_approximate) + [
            ErrorParts(
                port.name, port.unit, judged[port.name], peaks.get(port.name) if record else 0.0, largest.get(port.name)
            )
            for port in bench.original.outputs
            if port.name in judged
        ]

    @property
    def integration_gain(self) -> float:
        """The most that was added to the bound for a sparse original's integrator."""
        return max((result.integration_gain for result in self.scenarios), default=0.0)

    @property
    def is_blurred(self) -> bool:
        """Whether that is not well below the bound."""
        return self.error_bound is not None and self.integration_gain > _NEGLIGIBLE * self.error_bound

    @property
    def worst_scenario(self) -> Scenario | None:
        """The scenario that gave the observed gain."""
        file = self.bench.original
        return self.traces[self.worst.name].plan.scenario(file.events, file.switches) if self.worst else None

    @property
    def coverage(self) -> dict[str, int | None]:
        """The modes and transitions visited, and how many can be: None where no FMU tells."""
        guide = self.bench.guide
        return {
            "modes": len(self.modes_seen),
            "reachable_modes": len(guide.reachable) if guide else None,
            "transitions": len(self.transitions_seen),
            "reachable_transitions": len(guide.live_transitions) if guide else None,
        }

    @property
    def headline(self) -> str:
        """The verdict in one line."""
        failed, count = sum(not result.passed for result in self.scenarios), len(self.scenarios)
        outside = sum(result.status == "outside the guarantee" for result in self.scenarios)
        if self.bench.only_measures and not failed:
            units = {port.name: f" {port.unit}".rstrip() for port in self.bench.original.outputs}
            largest = list((self.observed_peaks or {}).items())
            errors = ", ".join(f"{name} by up to {own:.3g}{units[name]}" for name, own in largest[:8])
            return (
                f"MEASURED, not judged: in {count} scenarios the FMUs differ in {errors}"
                f"{', ...' * (len(largest) > 8)}. The largest gain found is {self.observed_gain:.4g}."
            )
        word = {True: "PASSED", False: "FAILED", None: "NOT JUDGED"}[self.passed]
        record = self.bench.record
        is_linear = self.bench.has_plant and record and record.error_bound == self.error_bound
        which = "the bound against the linear model" if is_linear else "the bound"
        bound = "there is no bound" if self.error_bound is None else f"{which} is {rounded_up(self.error_bound)}"
        tally = f"{failed} of {count} scenarios failed" + f", {outside} outside the guarantee" * bool(outside)
        tally += ". The original's integrator is too coarse to test so small a bound" * self.is_blurred
        tally += f". {self.objections[0].rstrip('.')}" if self.objections and not failed else ""
        if self.bench.is_approximate:
            share = max((one.tolerance_share or 0.0 for one in self.scenarios), default=0.0)
            return f"{word}: the largest error against the plant is {100 * share:.3g} % of its tolerance. {tally}."
        peaks = ""
        if (found := self.observed_peaks) and (allowed := self.peak_bounds):
            share = max(found[name] / (allowed[name] or 1) for name in found)
            peaks = f" The largest peak error is {100 * share:.3g} % of its bound."
        return f"{word}: the largest gain found is {self.observed_gain:.4g}, and {bound}.{peaks} {tally}."

    @property
    def conditions(self) -> list[dict[str, Any]]:
        """What the bounds rest on, as ``ReductionRecord.conditions``. Empty unless they are proven for this pair."""
        record, given = self.bench.reduced.record, self.bench.reduced.given
        return record.conditions(given.units) if self.is_proven and record and given else []

    @property
    def holds_for(self) -> str:
        """The conditions in words: those of the peak bounds where there are any, since they are the narrower."""
        bound = "peak" if self.peak_bounds else "l2"
        return "; ".join(one["text"] for one in self.conditions if bound in one["bounds"])

    @property
    def problems(self) -> list[str]:
        """Every reason for a failure, as a sentence."""
        return self.objections + [f"{result.name}: {result.message}" for result in self.scenarios if not result.passed]

    def as_dict(self) -> dict[str, Any]:
        """What ``verify --json`` prints. It holds no timing, so it is the same on every run."""
        of_plant = dict.fromkeys(("plant_errors", "tested_ranges", "longest_run", "unfired_event_indicators"))
        return {
            "passed": self.passed,
            **(self.plant.as_dict() if self.plant else of_plant),
            "tolerances": self.tolerances,
            "observed_gain": self.observed_gain,
            "error_bound": self.error_bound,
            "peak_bounds": self.peak_bounds,
            "observed_peaks": self.observed_peaks,
            "error_parts": [part.as_dict() for part in self.error_parts],
            "certified": self.is_proven,
            "conditions": self.conditions,
            "dwell_time": self.bench.dwell_time,
            "horizon": self.bench.horizon,
            "worst_scenario": self.worst and self.worst.name,
            "coverage": self.coverage,
            "scenarios": [result.as_dict() for result in self.scenarios],
            "problems": self.problems,
            "notes": self.notes,
        }


def add_result(verdict: Verification, result: ScenarioResult, keep: bool) -> None:
    """Count one scenario in. With ``keep`` its trace stays, whatever it showed."""
    trace, summary = result.trace, replace(result, trace=None)
    is_early_failure = not result.passed and len(verdict.traces) <= _FAILURES_KEPT
    verdict.scenarios.append(summary)
    if trace is None:
        return
    walk = verdict.bench.walk(trace.plan) if trace.walk is None else trace.walk
    modes = trace.original.discrete[:, 0] if trace.original.discrete.size else np.ones(len(trace.plan.steps) + 1, int)
    verdict.modes_seen.update(np.unique(modes).tolist())
    if (guide := verdict.bench.guide) is not None:
        verdict.transitions_seen.update((mode, event) for _, mode, event in walk)
        verdict.modes_seen.update(guide.numbers[mode] for _, mode, _ in walk)
    else:
        events = verdict.bench.original.events
        alone = [(steps.start, fired[0]) for fired, steps in trace.plan.stretches() if len(fired) == 1]
        verdict.transitions_seen.update((str(modes[k]), events[e]) for k, e in alone if modes[k] != modes[k + 1])
    within = result.gain is not None and result.status != "outside the guarantee"
    is_worst = within and (verdict.worst is None or (result.gain or 0) > verdict.observed_gain)
    if result.tolerance_share is not None and verdict.bench.is_approximate:
        is_worst = verdict.worst is None or result.tolerance_share > (verdict.worst.tolerance_share or 0)
    if is_worst:
        if verdict.worst is not None and verdict.worst.passed and not keep and verdict.worst.name != _WORST_PEAK:
            verdict.traces.pop(verdict.worst.name)
        verdict.worst = summary
    if keep or is_worst or is_early_failure or result.name == _WORST_PEAK:
        verdict.traces[result.name] = trace
