"""What two FMUs are to be judged by: the reduced one's record, or what the user gives in its place."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.fmu.cvode import PLANT_TOLERANCE
from hybrid2fmu.model import frame
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.sparse_stepping import is_large
from hybrid2fmu.verification.scenarios.plant_runs import with_default_tolerances
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import FmuFile, with_parameters
from hybrid2fmu.verification.setup.pairing import Map, paired
from hybrid2fmu.verification.verdict import Verification


def opened(
    files: tuple[FmuFile, FmuFile],
    mapping: Map,
    bound: float | None,
    dwell_time: float | None,
    seed: int,
    timeout: float | None,
    measure: bool,
    full: HybridModel | None = None,
) -> Verification:
    """An empty verdict on the two files, with what their records already say."""
    files = _with_the_same_parameters(*files)
    pair = paired(*files, mapping)
    first, second, notes = pair.first, pair.second, pair.notes
    if first.given and second.given and first.given.sample_time != second.given.sample_time:
        raise InputError(
            f"{first.path} and {second.path} differ in their sample time. Give two FMUs of the same model."
        )
    is_sparse = first.model is not None and is_large(first.model)
    bench = Bench(
        first, second, bound, dwell_time or 0.0, 0.0, seed, timeout, is_sparse=is_sparse, only_measures=measure
    )
    if (record := second.record) is not None:
        bench = replace(
            bench,
            dwell_time=record.dwell_time if dwell_time is None else dwell_time,
            initial_energy=record.initial_energy,
            horizon=record.horizon,
            offset_power=record.offset_power,
        )
    is_recorded = bound is None and not measure
    bench = _with_recorded_bounds(bench, files[1]) if is_recorded else bench
    if record is not None and record.tolerances and bench.has_plant and bound is None:
        bench = _with_tolerances(bench, record)
    elif bound is None and _has_the_plants_events(bench):
        bench = _by_tolerances_alone(with_default_tolerances(bench))
    verdict = Verification(bench, notes=notes)
    (notes if measure else verdict.objections).extend(pair.faults)
    if full and first.model:
        notes.append(
            f"The original has {full.size:,} states, and is too dear to step in time. So the scenarios ran on its "
            f"projection on {first.model.size} states, and the full model was compared by its frequency response."
        )
    if bench.fires_itself:
        notes.append("The bounds are for equal events, so both FMUs' own guards and timers were turned off.")
    if not ((first.given and second.given) or bench.is_approximate):
        notes.append("An FMU is from another tool, so there is no worst-case search, only black-box scenarios.")
    notes += [
        f"{file.path} is run with its own solver, whose error is part of what is measured."
        for file in bench.files
        if file.is_loosely_paired and file.kind == "cs"
    ]
    if record is not None and not record.certified:
        is_void = is_recorded and record.error_bound is not None
        (verdict.objections if is_void else notes).append(record.statement())
    elif record is not None and is_recorded and not bench.is_approximate:
        is_same = first.model is not None and (full.digest if full else first.digest) == record.original_digest
        is_same = is_same and not (
            files[0].given and files[1].given and frame.differences(files[0].given, files[1].given)
        )
        verdict.is_proven = is_same and bench.dwell_time >= record.dwell_time and not bench.is_loosely_paired
        if first.model is not None and not is_same:
            notes.append("The bound was proved for another original model. Here it serves as a tolerance.")
        elif bench.is_loosely_paired:
            notes.append(
                "The bound was proved for the linear original, and does not cover the error of linearising. Here it "
                "serves as a tolerance; --measure judges nothing."
            )
    return verdict


def _with_the_same_parameters(first: FmuFile, second: FmuFile) -> tuple[FmuFile, FmuFile]:
    """Another tool's FMU has the parameters of ours among its variables."""
    if first.given and second.given:
        if [port.name for port in first.parameters] != [port.name for port in second.parameters]:
            raise InputError(
                f"{first.path} and {second.path} differ in their parameters. Give two FMUs of the same model."
            )
        return first, second
    if first.given:
        return first, with_parameters(second, first.given.parameters)
    return with_parameters(first, second.given.parameters if second.given else ()), second


def _with_tolerances(bench: Bench, record: ReductionRecord) -> Bench:
    if lacking := [port.name for port in bench.original.outputs if port.name not in record.tolerances]:
        raise InputError(f"{bench.reduced.path} has no tolerance for {lacking[0]}. Build the renamed model again.")
    tolerances = np.array([record.tolerances[port.name] for port in bench.original.outputs])
    bench = replace(bench, tolerances=tolerances, run_lengths=record.run_lengths)
    return _by_tolerances_alone(bench) if record.is_approximate else bench


def _has_the_plants_events(bench: Bench) -> bool:
    """Whether the reduced model was recovered from a plant, and fires that plant's events by itself."""
    model = bench.reduced.given
    is_recovered = bool(model and model.linearised_from and model.has_own_events and not bench.original.mode_inputs)
    return is_recovered and bench.has_plant and bench.is_loosely_paired and bench.reduced.guards_switch is None


def _by_tolerances_alone(bench: Bench) -> Bench:
    """Where the plant is more than the model's modes under equal events, the bounds say nothing of it."""
    plant = replace(bench.original, solver_tolerance=PLANT_TOLERANCE)
    return replace(bench, original=plant, is_approximate=True, bound=None, peak_bounds=None, output_bounds={})


def _with_recorded_bounds(bench: Bench, reduced: FmuFile) -> Bench:
    """``reduced`` is the file with all its variables, before any were left unpaired."""
    if (record := reduced.record) is None:
        return bench
    outputs, peaks = [port.name for port in bench.original.outputs], record.peak_bounds
    own = [{port.name for port in ports} for ports in (reduced.outputs, reduced.inputs)]
    if peaks and [set(peaks), set(record.input_ranges)] != own:
        raise InputError(f"{reduced.path} has peak bounds for signals of other names. Reduce the renamed model again.")
    return replace(
        bench,
        bound=record.error_bound,
        most_transitions=record.most_transitions,
        output_bounds={k: record.output_bounds[name] for k, name in enumerate(outputs) if name in record.output_bounds},
        peak_bounds=np.array([peaks[name] for name in outputs]) if peaks else None,
    )
