"""A step of our Python FMU, beside a minimal pythonfmu FMU that does one matrix product of the same size."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import fmpy
from measuring import dense_mode, fastest, row
from pythonfmu import FmuBuilder

import hybrid2fmu as h

STEPS = 20_000
MINIMAL = """
import ctypes
import numpy as np
from pythonfmu import Fmi2Causality, Fmi2Slave, Real
ctypes.pythonapi.Py_IncRef(ctypes.py_object(globals()))

class Minimal{size}(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.u1, self.M, self.x = 0.0, np.full(({size}, {size}), 1 / {size}), np.ones({size})
        self.register_variable(Real("u1", causality=Fmi2Causality.input))
        self.register_variable(Real("y1", causality=Fmi2Causality.output, getter=lambda: self.x[0]))

    def do_step(self, time, step):
        self.x = self.M @ self.x
        return True
"""


def loops(path: Path, folder: Path) -> list[Callable[[], None]]:
    """Steps alone, and steps with the input set and the output read."""
    description = fmpy.read_model_description(path, validate=False)
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder), description, "CoSimulation")
    u, y = ([v.valueReference for v in description.modelVariables if v.name == name] for name in ("u1", "y1"))
    fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.setReal(u, [1.0])
    fmu.exitInitializationMode()

    def alone() -> None:
        for step in range(STEPS):
            fmu.doStep(step * 0.001, 0.001)

    def exchanging() -> None:
        for step in range(STEPS):
            fmu.setReal(u, [1.0])
            fmu.doStep(step * 0.001, 0.001)
            fmu.getReal(y)

    return [alone, exchanging]


def main(scratch: Path) -> None:
    row("States", "Step, µs", "Over the minimal FMU's", "With set and get, over the minimal FMU's")
    for size in (10, 80, 300):
        script = scratch / f"minimal{size}.py"
        script.write_text(MINIMAL.format(size=size))
        FmuBuilder.build_FMU(script, dest=scratch)
    for size in (10, 80, 300):
        ours = h.export(h.HybridModel("m", {"a": dense_mode(size), "b": dense_mode(size, 1)}), scratch / "m.fmu")
        times = fastest(loops(ours, scratch / f"a{size}") + loops(scratch / f"Minimal{size}.fmu", scratch / f"b{size}"))
        row(size, times[0] / STEPS * 1e6, times[0] / times[2], times[1] / times[3])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
