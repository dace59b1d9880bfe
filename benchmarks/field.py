"""Public models as they were published, through ``import``, ``build --backend c`` and ``check``."""

import sys
import tempfile
from pathlib import Path

from measuring import command, data, row

TURBINE = "--inputs 1,8,9 --outputs 8,24,61 --drop-states 5 --keep-operating-point"
CASES = {
    "bips98_606.mat": ("", "--tolerance 2.02"),
    "dae_150.mat": ("", "--tolerance 0.01414"),
    "boom/second_order.mat": ("", "--tolerance 1.2e-5"),
    "grid.mat": ("", "--order 26 --horizon 10"),
    "heli.mat": ("--states-as-outputs", ""),
    "openfast/*.lin": (TURBINE, "--dwell-time auto"),
}


def main(names: list[str]) -> None:
    row("Files", "Equations", "States kept", "Bound", "Largest gain found", "Passed", "Time, s")
    for name in names:
        importing, reducing = (options.split() for options in CASES[name])
        with tempfile.TemporaryDirectory() as scratch:
            model, out = Path(scratch, "model.toml"), Path(scratch, "out")
            runs = [command("import", *sorted((data() / "data" / "field").glob(name)), *importing, "-o", model)]
            runs.append(command("build", model, *reducing, "--backend", "c", "-o", out))
            runs.append(command("check", model, out / "reduced.json", out / "certificate.npz"))
        imported, built, checked = (run[0] for run in runs)
        if "error" in built:
            row(name, built["error"])
            continue
        sizes = max(imported["modes"].values()), max(built["orders"].values())
        passed = built["passed"] and checked["passed"]
        row(name, *sizes, built["error_bound"], built["observed_gain"], passed, sum(run[1] for run in runs))


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
