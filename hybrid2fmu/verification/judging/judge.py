"""Run one scenario through both FMUs and give the verdict on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.sparse_stepping import TOLERANCE
from hybrid2fmu.verification.judging.linearising import linearising_errors
from hybrid2fmu.verification.judging.peaks import departure, peak_errors, peak_faults
from hybrid2fmu.verification.judging.quadrature import radau_energy, radau_plan, sampled_energy
from hybrid2fmu.verification.judging.replay import drift, own_transitions, replayed
from hybrid2fmu.verification.judging.sampled import held_errors, on_samples
from hybrid2fmu.verification.judging.tolerances import judged_by_tolerances
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import PlantTest, Samples, ScenarioResult, Status, Trace
from hybrid2fmu.verification.setup.switch_events import with_switch_values

ROLES = ("original", "reduced")
Runner = Callable[[str, Plan], Samples]
"""Plays a plan on the FMU of that role."""

_ALLOWANCE = {"cs": 1e-9, "me": 1e-6}
"""Round-off, or CVode's error, as a share of ‖y‖."""
_FIDELITY = {"cs": 1e-6, "me": 1e-3}
"""How far an FMU may stray from the model that it carries, as a share of the largest output."""
_SUSPECT = 0.9
"""The share of its bound that an output's error must reach at the samples to be integrated."""
_MOST_SUSPECTS = 3
INTEGRATION_ALLOWANCE = 50 * TOLERANCE
"""A sparse original's error as a share of ‖y‖: an estimate, in which the errors of 50 steps add up before they fade."""
_CONFIRMING_PARTS = 4


def judge(bench: Bench, system: ErrorSystem | None, run: Runner, plan: Plan) -> ScenarioResult:
    """Compare modes and discrete outputs exactly, and the errors with their bounds as far as the horizon."""
    plan = bench.with_settings_held(plan)
    if bench.tolerances is not None and (plan.is_free or bench.is_approximate):
        return judged_by_tolerances(bench, run, replace(with_switch_values(bench.original, plan), is_free=True))
    if plan.is_free:
        return _judged_by_replay(bench, system, run, plan)
    plan = with_switch_values(bench.original, plan)
    if bench.sample_time:  # the models' continuous twins only guide the search
        plan, system = on_samples(plan, bench.sample_time), None
    whole = _judged(bench, system, run, plan)
    if not _is_too_long(bench, plan):
        return whole
    assert bench.horizon
    head = _judged(bench, system, run, plan.until(bench.horizon))
    remark = f"Its error is judged only up to the horizon of {bench.horizon:g} s."
    if head.passed and not whole.passed:
        return replace(head, status="failed", message=whole.message, trace=whole.trace)
    message = f"{head.message} {remark}".strip()
    return replace(head, message=message, steps=whole.steps, events=whole.events, trace=whole.trace)


def _judged_by_replay(bench: Bench, system: ErrorSystem | None, run: Runner, plan: Plan) -> ScenarioResult:
    """The original's own events are judged as outside events. The free runs are only measured."""
    try:
        transitions = own_transitions(bench, plan)
    except InputError as error:
        return ScenarioResult(plan.name, "not judged", f"Left to its own guards, a model stops: {error}")
    result = judge(bench, system, run, replayed(bench, plan, transitions[0]))
    apart = drift(bench, (run("original", plan), run("reduced", plan)), transitions)
    name = max(apart.outputs, key=lambda name: apart.outputs[name])
    remark = (
        "The original's events were replayed. Not judged: left to their own guards, the original fires "
        f"{apart.original_events} events and the reduced model {apart.reduced_events}. The first {apart.like_events} "
        f"are the same events, up to {apart.event_time:.3g} s apart, and {name} differs by up to "
        f"{apart.outputs[name]:.3g}."
    )
    return replace(result, message=f"{result.message} {remark}".strip(), drift=apart)


def _is_too_long(bench: Bench, plan: Plan) -> bool:
    return bool(bench.horizon and plan.count_within(bench.horizon) < len(plan.steps))


def _judged(bench: Bench, system: ErrorSystem | None, run: Runner, plan: Plan) -> ScenarioResult:
    # Another tool's solver would fail on the very short steps of a finer rule.
    by_radau = bench.is_sparse or bench.is_loosely_paired
    played, stride = (radau_plan(plan), 3) if by_radau else (plan, 1)
    nodes = run("original", played), run("reduced", played)
    first, second = (own.every(stride) for own in nodes)
    samples = first, second
    steps, events = len(plan.steps), len(plan.firings)
    breach = breach_of(bench, plan)
    plant_test = PlantTest.of(played, *nodes) if bench.has_plant else None
    unmeasured = ScenarioResult(plan.name, "failed", steps=steps, events=events, plant_test=plant_test)
    for role, own in zip(ROLES, samples, strict=True):
        if not (bounded := (np.abs(own.outputs) < 1e150).all(axis=1)).all():
            message = f"The {role} FMU's outputs are NaN or huge from time {plan.times[bounded.argmin()]:g}. {breach}"
            return replace(unmeasured, status="outside the guarantee" if breach else "failed", message=message.strip())
    faults, remarks = _discrete_faults(bench, plan, *samples), []
    output_norm = math.sqrt(plan.steps @ np.square(samples[0].outputs[1:]).sum(axis=1))
    share = max(_ALLOWANCE[file.kind] for file in (bench.original, bench.reduced))
    allowance = share * output_norm
    energy = None if system is None else _modelled_energy(bench, system, plan, samples, [] if breach else faults)
    input_energy = float(plan.input_energy.sum())
    size = math.sqrt(input_energy + bench.free_energy(plan.duration))
    integration = INTEGRATION_ALLOWANCE * output_norm * bench.is_sparse
    if by_radau:
        energy = radau_energy(plan, nodes[0].outputs - nodes[1].outputs)
        # So few samples may overstate the error, so more are taken before a failure.
        if bench.bound is not None and math.sqrt(energy.sum()) > bench.bound * size + allowance + integration:
            energy = radau_energy(plan, _difference(run, radau_plan(plan, _CONFIRMING_PARTS)))
    if bench.sample_time:
        held = held_errors(plan, bench.sample_time, samples[0].outputs - samples[1].outputs)
        energy = plan.steps * np.square(held).sum(axis=1)
    if energy is None:
        energy, is_settled = sampled_energy(plan, lambda fine: _difference(run, fine), allowance**2)
        remarks += [] if is_settled else ["The error oscillates too fast to be integrated to 0.1 %."]
    error = math.sqrt(energy.sum())
    error = 0.0 if error <= 1e-3 * allowance else error
    allowance += integration
    gain = error / size if size else None if error else 0.0
    if bench.bound is not None and not breach and not error <= bench.bound * size + allowance:
        found = f"The gain {gain:.4g}" if gain is not None else f"An error of {error:.4g} with no input"
        faults.append(f"{found} exceeds the bound {rounded_up(bench.bound)}.")
    if size and not (faults or breach):
        faults += _output_faults(bench, system, run, plan, samples, error, size, allowance)
    peaks: dict[str, float] = {}
    if bench.peak_bounds is not None and not breach:
        if reason := departure(bench, plan):
            remarks.append(reason)
        else:
            errors = peak_errors(system, plan, nodes, not bench.is_large)
            faults += peak_faults(
                bench,
                errors,
                (share + INTEGRATION_ALLOWANCE * bench.is_sparse) * np.abs(samples[0].outputs).max(axis=0),
            )
            peaks = {port.name: own for port, own in zip(bench.original.outputs, errors.tolist(), strict=True)}
    if bench.only_measures or (bench.linear and not peaks and not breach):
        largest = peak_errors(system, plan, nodes, not bench.is_large).tolist()
        peaks = {port.name: own for port, own in zip(bench.original.outputs, largest, strict=True)}
    if bench.only_measures:
        faults, remarks = [], faults + remarks
    status: Status = "failed" if faults else "outside the guarantee" if breach else "passed"
    if status == "passed" and bench.bound is None:
        status = "not judged"
    message = " ".join(filter(None, [*faults, breach, *remarks]))
    if not math.isfinite(error):
        return replace(unmeasured, status=status, message=message)
    trace = Trace(plan, *samples, energy)
    result = ScenarioResult(plan.name, status, message, gain, error, math.sqrt(input_energy), steps, events, trace)
    if bench.linear is not None:
        result = replace(result, linearising=linearising_errors(bench, plan, first))
    integration_gain = integration / size if size else 0.0
    return replace(result, integration_gain=integration_gain, peak_errors=peaks or None, plant_test=plant_test)


def _output_faults(
    bench: Bench,
    system: ErrorSystem | None,
    run: Runner,
    plan: Plan,
    samples: tuple[Samples, Samples],
    error: float,
    size: float,
    allowance: float,
) -> list[str]:
    """Hold outputs to their own bounds. An integral for each is dear, so the samples choose which get one."""
    sampled = np.sqrt(plan.steps @ np.square(samples[0].outputs - samples[1].outputs)[1:])
    allowed = {index: bound * size + allowance for index, bound in bench.output_bounds.items()}
    suspects = [index for index, most in allowed.items() if error > most and sampled[index] > _SUSPECT * most]

    def measured(index: int) -> float:
        if bench.is_sparse or bench.is_loosely_paired:
            return math.sqrt(radau_energy(plan, _difference(run, radau_plan(plan, 2))[:, [index]]).sum())
        if bench.sample_time:
            held = held_errors(plan, bench.sample_time, samples[0].outputs - samples[1].outputs)
            return math.sqrt(plan.steps @ np.square(held[:, index]))
        if system is not None:
            return math.sqrt(system.of_output(index).predict(plan).energy.sum())
        return math.sqrt(sampled_energy(plan, lambda fine: _difference(run, fine)[:, [index]], allowance**2)[0].sum())

    for index in sorted(suspects, key=lambda index: allowed[index] / sampled[index])[:_MOST_SUSPECTS]:
        if (own := measured(index)) > allowed[index]:
            name, bound = bench.original.outputs[index].name, rounded_up(bench.output_bounds[index])
            return [f"The gain {own / size:.4g} of the output {name} exceeds its bound {bound}."]
    return []


def _difference(run: Runner, plan: Plan) -> Array:
    return np.asarray(run("original", plan).outputs - run("reduced", plan).outputs)


def breach_of(bench: Bench, plan: Plan) -> str:
    """Why the guarantee does not cover this plan; empty if it does."""
    if _is_too_long(bench, plan):
        return f"Outside the guarantee: it is longer than the horizon of {bench.horizon:g} s."
    times = [time for time, _, _ in bench.walk(plan)]
    if bench.most_transitions and len(times) > bench.most_transitions:
        return f"Outside the guarantee: it has more than {bench.most_transitions:,} transitions."
    for before, after in pairwise(times):
        if after - before < bench.dwell_time * (1 - 1e-9):
            return (
                f"Outside the guarantee: the transitions at {before:g} s and {after:g} s are closer than the "
                f"dwell time of {bench.dwell_time:g} s."
            )
    return ""


def _discrete_faults(bench: Bench, plan: Plan, original: Samples, reduced: Samples) -> list[str]:
    ports, count = [*bench.original.discrete, *bench.original.mode_outputs], len(bench.original.outputs)
    first, second = (np.hstack([own.discrete, own.ports[:, count:]]).astype(int) for own in (original, reduced))
    if not len(differing := np.argwhere(first != second)):
        return []
    sample, column = differing[0]
    return [
        f"At time {plan.times[sample]:g}, {ports[column].name} is {first[sample, column]} in the original FMU and "
        f"{second[sample, column]} in the reduced."
    ]


def _modelled_energy(
    bench: Bench, system: ErrorSystem, plan: Plan, samples: tuple[Samples, Samples], faults: list[str]
) -> Array | None:
    """The models' exact error between the samples, plus whatever the FMUs add at the samples.

    None, and a fault, if an FMU does not follow the model that it carries.
    """
    with np.errstate(all="ignore"):
        predicted = system.predict(plan)
    strays = [own.outputs - expected for own, expected in zip(samples, predicted.outputs, strict=True)]
    scale = max(np.abs(expected).max() for expected in predicted.outputs) + 1e-3 * predicted.magnitude
    for role, file, model, stray in zip(ROLES, (bench.original, bench.reduced), system.models, strays, strict=True):
        # CVode's absolute tolerance is on the states, so it reaches the outputs through C.
        slack = 1e-8 * max(np.abs(mode.C).sum(axis=1).max() for mode in model.modes.values()) * (file.kind == "me")
        close = (np.abs(stray) <= (_FIDELITY[file.kind] + predicted.doubt) * scale + slack).all(axis=1)
        if not close.all():
            when = plan.times[close.argmin()]
            faults.append(f"From time {when:g} the {role} FMU does not follow the model that it carries.")
            return None
        stray -= np.clip(stray, -slack, slack)
    added = plan.steps * np.square(strays[0] - strays[1])[1:].sum(axis=1)
    return np.asarray(np.square(np.sqrt(predicted.energy) + np.sqrt(added)))
