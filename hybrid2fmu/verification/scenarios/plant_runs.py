"""The runs in which the user's own FMU is held to tolerances, and the tolerances of a model that records none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.frequency import Response, time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.agreement import default_tolerances
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.simulation.simulator import simulate
from hybrid2fmu.simulation.step_runs import SAMPLES, run_lengths, step_runs
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.switch_events import plan_of_table


def plant_runs(bench: Bench, extra: int = 0) -> Iterator[Plan]:
    """Random steps of the inputs that both FMUs have."""
    model, file = _model(bench), bench.original
    columns = [[one.name for one in model.inputs].index(port.name) for port in file.inputs]
    for run in _scenarios(bench, extra):
        switches = run.switches if file.switches else None
        shared = Scenario(run.time, run.inputs[:, columns], None, run.name, None, run.parameters, switches)
        yield replace(plan_of_table(file, shared, SAMPLES), is_free=True)


def with_default_tolerances(bench: Bench) -> Bench:
    """The reduced model gives the time scales, and the swings that the tolerances are a share of."""
    model = _model(bench)
    slowest = [time_scales(Response(model.modes[name]).poles)[0] for name in model.reachable]
    bench = replace(bench, run_lengths=run_lengths(max(slowest), min(slowest)))
    runs = (run.with_rows_every(run.time[-1] / SAMPLES) for run in _scenarios(bench, 0))
    outputs = np.vstack([simulate(model, run).outputs for run in runs])
    columns = [[one.name for one in model.outputs].index(port.name) for port in bench.original.outputs]
    return replace(bench, tolerances=default_tolerances(outputs.min(axis=0), outputs.max(axis=0))[columns])


def _model(bench: Bench) -> HybridModel:
    assert bench.reduced.given is not None
    return bench.reduced.given


def _scenarios(bench: Bench, extra: int) -> list[Scenario]:
    """For all of the model's inputs. One that the plant lacks stays at its start."""
    model, file = _model(bench), bench.original
    assert bench.ranges is not None
    ends: dict[str, Array] = dict(zip((port.name for port in file.inputs), bench.ranges.T, strict=True))
    ranges = np.transpose([ends.get(one.name, np.full(2, one.start_value)) for one in model.inputs])
    fixed = [port.name for port in file.parameters if port.is_setting]
    return step_runs(model, ranges, bench.run_lengths, fixed, bench.seed, extra)
