"""``verify``: run a campaign on two FMUs, and sum it up."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.tables.scenario_file import load_scenario
from hybrid2fmu.model.record import rounded_up
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.sparse_stepping import TOLERANCE, is_large
from hybrid2fmu.verification.judging.baseline import Baseline, recording
from hybrid2fmu.verification.running.dispatch import dispatcher
from hybrid2fmu.verification.running.sandbox import Job, Timing
from hybrid2fmu.verification.scenarios.campaign import recipes
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import Kind, read_fmu
from hybrid2fmu.verification.setup.plan import Plan, plan_for
from hybrid2fmu.verification.setup.results import ScenarioResult, Trace
from hybrid2fmu.writing import PathLike, staged

log = logging.getLogger(__name__)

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

    @property
    def passed(self) -> bool | None:
        """Whether nothing failed. None if so, but there was neither a bound nor a baseline to judge by."""
        if self.objections or not all(result.passed for result in self.scenarios):
            return False
        return None if self.error_bound is None and not self.is_held_to_baseline else True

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
    def observed_peaks(self) -> dict[str, float] | None:
        """Each output's largest error in the scenarios that the peak bounds judged."""
        judged = [result.peak_errors for result in self.scenarios if result.peak_errors]
        return {name: max(own[name] for own in judged) for name in judged[0]} if judged else None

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
        return self.traces[self.worst.name].plan.scenario(self.bench.original.events) if self.worst else None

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
        word = {True: "PASSED", False: "FAILED", None: "NOT JUDGED"}[self.passed]
        bound = "there is no bound" if self.error_bound is None else f"the bound is {rounded_up(self.error_bound)}"
        tally = f"{failed} of {count} scenarios failed" + f", {outside} outside the guarantee" * bool(outside)
        tally += ". The original's integrator is too coarse to test so small a bound" * self.is_blurred
        peaks = ""
        if (found := self.observed_peaks) and (allowed := self.peak_bounds):
            share = max(found[name] / (allowed[name] or 1) for name in found)
            peaks = f" The largest peak error is {100 * share:.3g} % of its bound."
        return f"{word}: the largest gain found is {self.observed_gain:.4g}, and {bound}.{peaks} {tally}."

    @property
    def problems(self) -> list[str]:
        """Every reason for a failure, as a sentence."""
        return self.objections + [f"{result.name}: {result.message}" for result in self.scenarios if not result.passed]

    def as_dict(self) -> dict[str, Any]:
        """What ``verify --json`` prints. It holds no timing, so it is the same on every run."""
        return {
            "passed": self.passed,
            "observed_gain": self.observed_gain,
            "error_bound": self.error_bound,
            "peak_bounds": self.peak_bounds,
            "observed_peaks": self.observed_peaks,
            "certified": self.is_proven,
            "dwell_time": self.bench.dwell_time,
            "horizon": self.bench.horizon,
            "worst_scenario": self.worst and self.worst.name,
            "coverage": self.coverage,
            "scenarios": [result.as_dict() for result in self.scenarios],
            "problems": self.problems,
            "notes": self.notes,
        }


def verify(
    original: PathLike,
    reduced: PathLike,
    *,
    scenarios: Iterable[Scenario | PathLike] = (),
    bound: float | None = None,
    seed: int = 0,
    extra: int = 0,
    dwell_time: float | None = None,
    kinds: tuple[Kind, Kind] = ("auto", "auto"),
    baseline: PathLike | None = None,
    record_baseline: PathLike | None = None,
    atol: float = 1e-12,
    rtol: float = 1e-6,
    jobs: int = 1,
    executor: Executor | None = None,
    timeout: float | None = None,
    require_bound: bool = True,
) -> Verification:
    """Co-simulate two FMUs, and compare their modes exactly and their L2 error with the bound.

    Without ``scenarios`` a campaign is generated from ``seed``, with ``extra`` more random ones.
    ``bound`` and ``dwell_time`` default to those recorded in the reduced FMU. ``kinds`` chooses
    Co-Simulation ("cs") or Model Exchange ("me") for each FMU. A ``baseline`` is replayed as well, and
    compared under ``atol`` and ``rtol``. ``jobs`` local processes do the work, or else the ``executor``.
    ``timeout`` is how long one call into an FMU may take.
    """
    require_amounts(bound=bound, seed=seed, extra=extra, dwell_time=dwell_time, atol=atol, rtol=rtol, timeout=timeout)
    if jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more.")
    verdict = _open(original, reduced, kinds, bound, dwell_time, seed, timeout)
    bench = verdict.bench
    if bench.bound is None and require_bound and baseline is None and record_baseline is None:
        raise InputError(
            f"{reduced} records no bound: it is uncertified, or not a reduced model. Give one with --bound."
        )
    own = _own_plans(bench, scenarios)
    past = None if baseline is None else Baseline(baseline, bench.original, atol, rtol)
    verdict.is_held_to_baseline = past is not None
    work: Iterable[Job] = chain(past.plans() if past else (), own or recipes(bench, extra))
    with ExitStack() as stack:
        draft = None
        if record_baseline is not None:
            draft = stack.enter_context(staged(Path(record_baseline).parent)) / Path(record_baseline).name
        with ExitStack() as running:
            record = running.enter_context(recording(draft, bench)) if draft else None
            run = running.enter_context(dispatcher(bench, jobs, executor))
            for number, result in enumerate(run(work)):
                is_replay = past is not None and number < len(past.names)
                result = past.compared(number, result) if past and is_replay else result
                log.info("Scenario %d, %s: %s.", number + 1, result.name, result.status)
                _add(verdict, result, keep=bool(own) and not is_replay)
                if record and result.trace and not is_replay:
                    record(result.trace)
            if verdict.passed and not past and not any(_tests_the_bound(bench, one) for one in verdict.scenarios):
                verdict.objections.append(
                    "Nothing was judged: every scenario is outside the guarantee or has no input. Give another, "
                    "or leave out --scenario for a generated campaign."
                )
            if verdict.passed is not False and isinstance(timing := next(run([Timing()])), list):
                verdict.seconds_per_step = timing
        if bench.is_sparse:
            verdict.notes.append(_integration_note(verdict))
        if past is not None:
            past.archive.close()
            verdict.objections += past.advice(bench)
        if draft and verdict.passed is False:
            draft.unlink()
            verdict.notes.append("No baseline was recorded, because the verification failed.")
    return verdict


def assert_verified(original: PathLike, reduced: PathLike, **options: Any) -> Verification:
    """``verify`` for a test: raise AssertionError, with every reason, unless the FMUs pass."""
    __tracebackhide__ = True
    verdict = verify(original, reduced, **options)
    if verdict.passed is False:
        raise AssertionError("\n".join([f"{reduced} failed against {original}:", *verdict.problems]))
    return verdict


def require_amounts(**amounts: float | None) -> None:
    """Refuse an option that is negative or not finite."""
    for name, amount in amounts.items():
        if amount is not None and not 0 <= amount < math.inf:
            raise InputError(f"{name.replace('_', ' ')} is {amount}. Give a finite number, zero or more.")


def _open(
    original: PathLike,
    reduced: PathLike,
    kinds: tuple[Kind, Kind],
    bound: float | None,
    dwell_time: float | None,
    seed: int,
    timeout: float | None,
) -> Verification:
    """An empty verdict on the two files, with what their records already say."""
    first = read_fmu(original, kinds[0])
    second = read_fmu(reduced, kinds[1]).aligned(first)
    record = second.record
    recorded = (record.error_bound, record.dwell_time, record.initial_energy) if record else (None, 0.0, 0.0)
    each = record.output_bounds if record and bound is None else {}
    peaks = record.peak_bounds if record and bound is None else None
    if (
        record
        and peaks
        and (set(peaks), set(record.input_ranges))
        != tuple({port.name for port in ports} for ports in (first.outputs, first.inputs))
    ):
        raise InputError(f"{reduced} has peak bounds for signals of other names. Reduce the renamed model again.")
    bench = Bench(
        first,
        second,
        recorded[0] if bound is None else bound,
        recorded[1] if dwell_time is None else dwell_time,
        recorded[2],
        seed,
        timeout,
        record.most_transitions if record and bound is None else None,
        record.horizon if record else None,
        record.offset_power if record else 0.0,
        {index: each[port.name] for index, port in enumerate(first.outputs) if port.name in each},
        first.model is not None and is_large(first.model),
        np.array([peaks[port.name] for port in first.outputs]) if peaks else None,
    )
    if first.given and second.given and first.given.sample_time != second.given.sample_time:
        raise InputError(f"{original} and {reduced} differ in their sample time. Give two FMUs of the same model.")
    verdict = Verification(bench)
    if bench.fires_itself:
        verdict.notes.append("The bounds are for equal events, so both FMUs' own guards and timers were turned off.")
    if bench.models is None:
        verdict.notes.append("An FMU is from another tool, so there is no worst-case search, only black-box scenarios.")
    if record is not None and not record.certified:
        is_void = bound is None and record.error_bound is not None
        (verdict.objections if is_void else verdict.notes).append(record.statement())
    elif record is not None and bound is None:
        is_same = first.model is not None and first.digest == record.original_digest
        verdict.is_proven = is_same and bench.dwell_time >= record.dwell_time
        if first.model is not None and not is_same:
            verdict.notes.append("The bound was proved for another original model. Here it serves as a tolerance.")
    return verdict


def _integration_note(verdict: Verification) -> str:
    note = (
        f"The original is judged from its FMU's samples, with no worst-case search. Its integrator has a tolerance of "
        f"{TOLERANCE:g} a step, for which a gain of up to {verdict.integration_gain:.2g} is allowed"
    )
    if not verdict.error_bound:
        return f"{note}."
    return f"{note}: {100 * verdict.integration_gain / verdict.error_bound:.2g} % of the bound."


def _own_plans(bench: Bench, scenarios: Iterable[Scenario | PathLike]) -> list[Plan]:
    plans: dict[str, Plan] = {}
    file = bench.original
    for given in [scenarios] if isinstance(scenarios, str | Path | Scenario) else scenarios:
        scenario = given if isinstance(given, Scenario) else load_scenario(given, file)
        scenario.require_fit(len(file.inputs), file.events)
        name = scenario.name if scenario.name not in plans else f"{scenario.name} ({len(plans) + 1})"
        plans[name] = replace(plan_for(scenario, file.events), name=name, is_free=bench.fires_itself)
    return list(plans.values())


def _tests_the_bound(bench: Bench, result: ScenarioResult) -> bool:
    return result.status == "passed" and bool(result.input_norm or bench.moves_freely)


def _add(verdict: Verification, result: ScenarioResult, keep: bool) -> None:
    trace, summary = result.trace, replace(result, trace=None)
    is_early_failure = not result.passed and len(verdict.traces) <= _FAILURES_KEPT
    verdict.scenarios.append(summary)
    if trace is None:
        return
    walk = verdict.bench.walk(trace.plan)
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
    if is_worst:
        if verdict.worst is not None and verdict.worst.passed and not keep and verdict.worst.name != _WORST_PEAK:
            verdict.traces.pop(verdict.worst.name)
        verdict.worst = summary
    if keep or is_worst or is_early_failure or result.name == _WORST_PEAK:
        verdict.traces[result.name] = trace
