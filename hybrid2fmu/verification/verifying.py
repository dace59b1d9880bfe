"""``verify``: run a campaign on two FMUs."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.tables.scenario_file import load_scenario
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.sparse_stepping import TOLERANCE
from hybrid2fmu.threads import one_blas_thread
from hybrid2fmu.verification.claim import opened
from hybrid2fmu.verification.judging.baseline import DEFAULT_ATOL, DEFAULT_RTOL, Baseline, recording
from hybrid2fmu.verification.judging.responses import against_the_full_model
from hybrid2fmu.verification.plant import needs_a_survey, surveyed
from hybrid2fmu.verification.running.dispatch import Dispatcher, dispatcher
from hybrid2fmu.verification.running.sandbox import Job, Timing
from hybrid2fmu.verification.scenarios.campaign import recipes
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import KIND_NAMES, Kind, read_fmu
from hybrid2fmu.verification.setup.pairing import Map
from hybrid2fmu.verification.setup.results import ScenarioResult, Speed
from hybrid2fmu.verification.setup.switch_events import plan_of_table
from hybrid2fmu.verification.verdict import Verification, add_result
from hybrid2fmu.writing import PathLike, staged

log = logging.getLogger(__name__)


@one_blas_thread()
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
    atol: float = DEFAULT_ATOL,
    rtol: float = DEFAULT_RTOL,
    jobs: int | None = 1,
    executor: Executor | None = None,
    timeout: float | None = None,
    require_bound: bool = True,
    mapping: Map | None = None,
    measure: bool = False,
    linear: HybridModel | None = None,
    full: HybridModel | None = None,
) -> Verification:
    """Run two FMUs side by side, and compare their modes exactly and their errors with the bounds.

    Args:
        original: The original's FMU, ours or another tool's.
        reduced: The reduced model's FMU.
        scenarios: Scenarios or their files. Without any, a campaign is generated.
        bound: An L2 bound to judge by, in place of those that the reduced FMU records.
        seed: The seed of the campaign.
        extra: How many random scenarios to add to it.
        dwell_time: The default is the recorded one.
        kinds: For each FMU, "cs" for Co-Simulation, "me" for Model Exchange, or "auto".
        baseline: A recorded run to replay and compare with.
        record_baseline: Where to record this run, if it passes.
        atol: The absolute tolerance against the baseline.
        rtol: The tolerance relative to an output's largest value. Giving either tolerance holds a reduced model that
            was built anew to them too, and not just to its bounds.
        jobs: The number of local processes. None takes several where the model's size makes that pay.
        executor: Runs the scenarios in place of those processes.
        timeout: How many seconds one call into an FMU may take.
        require_bound: Whether it is an error to have nothing to judge by.
        mapping: For variables of another tool's FMU: one of our variables, modes or events, or a dict of values by
            mode.
        measure: Whether to report the errors and judge nothing.
        linear: The linear model of another tool's original. The error of linearising is then measured on its own.
        full: A model that is too large to step in time, and whose projection ``original`` is. The reduced model is
            held to its frequency response as well.

    Returns:
        The ``Verification``. A failure is its ``passed`` being false, not an exception.

    Raises:
        InputError: A file is no FMU, the two do not fit together, or there is no bound. Or another tool's
            original is not linear in an input that has no range.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        h.export(model, "original.fmu")
        h.export(reduction.model, "reduced.fmu")
        run = h.Scenario([0, 1, 2], [1, 1, 1], ["", "e0", ""])
        print(h.verify("original.fmu", "reduced.fmu", scenarios=[run]).headline)
    """
    require_amounts(bound=bound, seed=seed, extra=extra, dwell_time=dwell_time, atol=atol, rtol=rtol, timeout=timeout)
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more.")
    if measure and not (bound is None and baseline is None):
        raise InputError("--measure judges nothing, so it takes no bound and no baseline. Leave one or the other out.")
    files = read_fmu(original, kinds[0]), read_fmu(reduced, kinds[1])
    verdict = opened(files, mapping or {}, bound, dwell_time, seed, timeout, measure, full)
    bench = verdict.bench = replace(verdict.bench, linear=linear)
    is_judged = bench.bound is not None or bench.tolerances is not None
    if not is_judged and require_bound and not measure and baseline is None and record_baseline is None:
        raise InputError(
            f"{reduced} records no bound: it is uncertified, or not a reduced model. Give one with --bound, or use "
            "--measure."
        )
    own, jobs = _own_plans(bench, scenarios), jobs or bench.useful_processes
    past = None if baseline is None else Baseline(baseline, bench, atol, rtol)
    verdict.is_held_to_baseline = past is not None
    if bench.has_plant and bench.is_loosely_paired and (linear or not own) and needs_a_survey(bench):
        with dispatcher(bench, jobs, executor) as run:
            bench, objections = surveyed(bench, run)
        verdict.bench = bench
        verdict.objections += objections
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
                add_result(verdict, result, keep=bool(own) and not is_replay)
                if record and result.trace and not is_replay:
                    record(result.trace)
            for result in against_the_full_model(bench, full) if full else ():
                add_result(verdict, result, keep=False)
            if verdict.passed and not past and not any(_tests_the_bound(bench, one) for one in verdict.scenarios):
                verdict.objections.append(
                    "Nothing was judged: every scenario is outside the guarantee or has no input. Give another, "
                    "or leave out --scenario for a generated campaign."
                )
            if verdict.passed is not False and not full:
                _time_the_steps(verdict, run)
        if bench.is_sparse:
            verdict.notes.append(_integration_note(verdict))
        if past is not None:
            past.archive.close()
            verdict.objections += past.objections()
            verdict.notes += past.notes()
        if draft and verdict.passed is False:
            draft.unlink()
            verdict.notes.append("No baseline was recorded, because the verification failed.")
    return verdict


def assert_verified(original: PathLike, reduced: PathLike, **options: Any) -> Verification:
    """Run ``verify`` in a test.

    Args:
        original: The original's FMU.
        reduced: The reduced model's FMU.
        options: Those of ``verify``.

    Returns:
        The ``Verification``.

    Raises:
        AssertionError: The FMUs fail. The message gives every reason.
        InputError: As in ``verify``.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        h.export(model, "original.fmu")
        h.export(reduction.model, "reduced.fmu")
        run = h.Scenario([0, 1, 2], [1, 1, 1], ["", "e0", ""])
        h.assert_verified("original.fmu", "reduced.fmu", scenarios=[run])
    """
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


def _time_the_steps(verdict: Verification, run: Dispatcher) -> None:
    if isinstance(speed := next(run([Timing()])), Speed):
        verdict.seconds_per_step, verdict.timed_as = list(speed.seconds), KIND_NAMES[speed.kind]
    elif not set(verdict.bench.original.kinds) & set(verdict.bench.reduced.kinds):
        verdict.notes.append(
            "There is no speed-up to give, since one FMU has only Model Exchange and the other only Co-Simulation. "
            "--backend c has both."
        )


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
        name = scenario.name if scenario.name not in plans else f"{scenario.name} ({len(plans) + 1})"
        plans[name] = plan = replace(plan_of_table(file, scenario), name=name, is_free=bench.fires_itself)
        if plan.parameters is not None and np.any(bench.with_settings_held(plan).parameters != plan.parameters):
            raise InputError(f"{name}: it changes a parameter of {file.path} within the run. Give each one value.")
    return list(plans.values())


def _tests_the_bound(bench: Bench, result: ScenarioResult) -> bool:
    return result.status == "passed" and bool(result.input_norm or bench.moves_freely or bench.is_approximate)
