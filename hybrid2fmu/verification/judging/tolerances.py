"""Judge one run against the user's own FMU by each output's tolerance. Both FMUs fire their own events."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.agreement import compared, played
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.judging.linearising import linearising_errors
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import PlantTest, Samples, ScenarioResult, Status, Trace


def judged_by_tolerances(bench: Bench, run: Callable[[str, Plan], Samples], plan: Plan) -> ScenarioResult:
    """The reduced FMU's own model tells when its events come, and so by how much they may be shifted."""
    model, file = bench.reduced.given, bench.original
    assert model is not None and bench.tolerances is not None
    plant, count = run("original", plan), len(file.outputs)
    failed = ScenarioResult(plan.name, "failed", steps=len(plan.steps), events=len(plan.firings))
    try:
        transitions = played(model, plan).transitions
        found = compared(model, plan, plant.ports, lambda fine: run("reduced", fine).ports)
    except InputError as refusal:
        return replace(failed, message=f"Left to its own guards, the reduced model stops: {refusal}")
    reduced = Samples(found.outputs[:, :count], plant.discrete, mode_outputs=found.outputs[:, count:])
    errors, faults = found.errors.max(axis=0), _faults(bench, plan, found.errors)
    status: Status = "not judged" if bench.only_measures else "failed" if faults else "passed"
    test = PlantTest.of(plan, plant, reduced)
    if not np.isfinite(errors).all():
        return replace(failed, status=status, message=" ".join(faults), plant_test=test)
    energy = plan.steps * np.square(plant.outputs - reduced.outputs)[1:].sum(axis=1)
    error, size = math.sqrt(energy.sum()), math.sqrt(plan.input_energy.sum())
    mode, walk = model.initial_mode, []
    for time, event in transitions:
        walk.append((time, mode, event))
        mode = model.table[mode, event].target
    return replace(
        failed,
        status=status,
        message=" ".join(faults),
        gain=error / size if size and bench.is_approximate else None,
        error_norm=error,
        input_norm=size,
        events=len(transitions),
        trace=Trace(plan, plant, reduced, energy, walk),
        tolerance_share=float((errors[:count] / (bench.tolerances + 1e-300)).max()),
        shifted_errors=dict(zip((port.name for port in file.outputs), errors[:count].tolist(), strict=True)),
        linearising=linearising_errors(bench, plan, plant) if bench.linear else None,
        plant_test=test,
    )


def _faults(bench: Bench, plan: Plan, errors: Array) -> list[str]:
    assert bench.tolerances is not None
    file, faults = bench.original, []
    for column, port in enumerate([*file.outputs, *file.mode_outputs]):
        row, unit = int(errors[:, column].argmax()), f" {port.unit}".rstrip()
        if column >= len(file.outputs) and errors[row, column]:
            faults.append(f"At time {plan.times[row]:g}, {port.name} differs from the plant's.")
        elif column < len(file.outputs) and errors[row, column] > bench.tolerances[column]:
            faults.append(
                f"At time {plan.times[row]:g}, {port.name} misses the plant by {errors[row, column]:.3g}{unit}, and "
                f"its tolerance is {bench.tolerances[column]:.3g}{unit}."
            )
    return faults
