"""A co-simulation study: the original and the reduced oven, each in closed loop with a thermostat.

    hybrid2fmu build models/oven.toml --order 5 -o out
    python examples/thermostat.py out

The thermostat opens the vent when the air is too hot and closes it when the air has cooled. Each FMU
has its own thermostat, so their events may come at different times. The error bound does not cover
that. It covers the third run, in which the reduced FMU is given the original's events.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import fmpy
import numpy as np

import hybrid2fmu

POWER, OPEN_ABOVE, CLOSE_BELOW = 900.0, 150.0, 130.0
STEP, STEPS = 0.5, 7200


@dataclass(frozen=True)
class Run:
    """The air and core temperatures after each step, and the event fired at the start of some steps."""

    outputs: np.ndarray
    events: dict[int, str]


def run(path: Path, replay: dict[int, str] | None = None) -> Run:
    """Heat for an hour. The thermostat fires the events, unless ``replay`` gives them."""
    description = fmpy.read_model_description(path)
    reference = {variable.name: variable.valueReference for variable in description.modelVariables}
    outputs, events, counters = np.zeros((STEPS, 2)), {}, {"open": 0, "close": 0}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder), description, "CoSimulation")
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.setReal([reference["power"]], [POWER])
        fmu.exitInitializationMode()
        for step in range(STEPS):
            (air,), (mode,) = fmu.getReal([reference["air"]]), fmu.getInteger([reference["mode"]])
            wanted = "open" if mode == 1 and air > OPEN_ABOVE else "close" if mode == 2 and air < CLOSE_BELOW else None
            if event := (wanted if replay is None else replay.get(step)):
                counters[event] += 1  # an event is a rise of its counter
                fmu.setInteger([reference[f"event_{event}"]], [counters[event]])
                events[step] = event
            fmu.doStep(step * STEP, STEP)
            outputs[step] = fmu.getReal([reference["air"], reference["core"]])
        fmu.terminate()
        fmu.freeInstance()
    return Run(outputs, events)


def main(folder: Path) -> None:
    """Print how far the runs differ."""
    original = run(folder / "original.fmu")
    looped, replayed = run(folder / "reduced.fmu"), run(folder / "reduced.fmu", original.events)
    record = hybrid2fmu.load(folder / "reduced.json").reduction
    assert record is not None
    shift = max(abs(first - second) for first, second in zip(original.events, looped.events, strict=False)) * STEP
    print(f"Events: {len(original.events)} original, {len(looped.events)} reduced, up to {shift:g} s apart")
    for name, other in (("own thermostat (no guarantee)", looped), ("the original's events", replayed)):
        gain = np.linalg.norm(original.outputs - other.outputs) / (POWER * STEPS**0.5)
        print(f"Gain of the error with {name}: {gain:.3g}")
    print(record.statement())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
