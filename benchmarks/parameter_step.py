"""A step of the reduced battery's C FMU with a new pump speed, beside the same speed and no parameter."""

import tempfile
import time
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import hybrid2fmu as h
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.running.master import Master
from hybrid2fmu.verification.setup.fmu_file import read_fmu

STEPS = 20_000


def microseconds(path, plan):
    zipfile.ZipFile(path).extractall(path.with_suffix(""))
    master = Master(read_fmu(path), path.with_suffix(""))
    times = []
    for _ in range(3):
        began = time.perf_counter()
        master.run(plan)
        times.append(time.perf_counter() - began)
    return 1e6 * min(times) / STEPS


def main():
    model = h.reduce(h.load(Path(__file__).parent.parent / "models/battery_pump.toml"), 30, refine=False).model
    plan = Plan("timing", 0.0, np.full(STEPS, 0.125), np.ones((STEPS, 2)), np.zeros((0, 2), int))
    with tempfile.TemporaryDirectory() as folder:
        for name, own, run in (
            ("no parameter", model.at([0]), plan),
            ("the same speed", model, plan),
            ("a new speed", model, replace(plan, parameters=np.random.default_rng(0).random((STEPS, 1)))),
        ):
            path = h.export(own, Path(folder, f"{name}.fmu"), backend="c")
            print(f"{name}: {microseconds(path, run):.1f} microseconds a step, with the Python host's own")


if __name__ == "__main__":
    main()
