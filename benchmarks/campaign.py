"""The cost of ``verify``: its master beside FMPy's, two jobs beside one, and memory against scenarios."""

import tempfile
from pathlib import Path

import fmpy
import numpy as np
from measuring import command, fastest, row

import hybrid2fmu as h
from hybrid2fmu.simulation.plan import plan_for
from hybrid2fmu.verification.running.master import Master
from hybrid2fmu.verification.setup.fmu_file import read_fmu

STEPS, STEP = 20_000, 2.0**-7


def masters(path: Path, model: h.HybridModel, scratch: Path) -> None:
    time, events = np.arange(STEPS + 1) * STEP, np.resize(["e0", *[""] * 499], STEPS + 1)
    plan = plan_for(h.Scenario(time, np.sin(time), events.tolist()), model.events)
    counters = [np.cumsum(events == event, dtype=np.int32) for event in model.events]
    table = np.rec.fromarrays([time, np.sin(time), *counters], names="time,u,event_e0,event_e1")
    master = Master(read_fmu(path), Path(fmpy.extract(path, scratch / "unpacked")))
    options = {"stop_time": time[-1], "output_interval": STEP, "input": table, "validate": False}
    ours, theirs = fastest([lambda: master.run(plan), lambda: fmpy.simulate_fmu(master.folder, **options)], 3)
    print(
        f"A step: {ours / STEPS * 1e6:.1f} µs; simulate_fmu: {theirs / STEPS * 1e6:.1f} µs; ratio {ours / theirs:.2f}"
    )


def main(scratch: Path) -> None:
    model = h.load(Path(__file__).parent.parent / "models" / "gosea.toml")
    pair = [h.export(one, scratch / f"{k}.fmu", backend="c") for k, one in enumerate((model, h.reduce(model, 2).model))]
    masters(pair[0], model, scratch)
    row("Scenarios", "Jobs", "Scenarios a second", "Memory, MB")
    rates: dict[int, list[float]] = {1: [], 2: []}
    for extra, jobs in [(100, 1), *[(1500, 1), (1500, 2)] * 2]:
        result, taken, megabytes = command("verify", *pair, "--extra", extra, "--jobs", jobs, "--no-report")
        rates[jobs].append(len(result["scenarios"]) / taken)
        row(len(result["scenarios"]), jobs, rates[jobs][-1], round(megabytes))
    print(f"Two jobs over one, each at its best: {max(rates[2]) / max(rates[1]):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
