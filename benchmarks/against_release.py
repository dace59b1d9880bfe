"""The README's ``build`` beside that of an earlier release, and best effort on two models that are hard to prove.

python -m benchmarks.against_release FOLDER

FOLDER is a checkout of that release. Both run in this environment, by turns.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import hybrid2fmu as h
from benchmarks.measuring import data, fastest, row
from tests import solids

ROOT = Path(__file__).parent.parent


def build(checkout: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        words = ["build", ROOT / "models" / "battery.toml", "--order", "30", "--backend", "c", "-o", "out"]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        line = [sys.executable, "-m", "hybrid2fmu", *words]
        subprocess.run(line, cwd=scratch, env=environment, check=True, capture_output=True)


def main(release: Path) -> None:
    then, now = fastest([partial(build, release), partial(build, ROOT)], 2)
    print(f"The README's build: {now:.1f} s, against {then:.1f} s. That is {now / then:.2f} times.")
    row("Model", "States", "Order", "Tested error over gain", "Proved", "Time, s")
    for model in (solids.chip(data() / "data" / "field" / "T2DAL_BCI.mat"), solids.duct(40, 24, 16)):
        start = time.perf_counter()
        found = h.reduce(model, best_effort=True)
        share, taken = 0.01 * found.tested_error / found.tolerance, time.perf_counter() - start
        row(model.name, model.size, found.model.size, f"{share:.2%}", found.record.certified, taken)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
