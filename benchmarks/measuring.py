"""What the benchmarks share: the data folder, timers, and models to measure on."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hybrid2fmu as h


def data() -> Path:
    """The folder of benchmark models. Without it the benchmark is skipped."""
    if not os.environ.get("HYBRID2FMU_DATA"):
        print("Skipped: HYBRID2FMU_DATA does not name the folder of benchmark data.")
        sys.exit(0)
    return Path(os.environ["HYBRID2FMU_DATA"])


def seconds(call: Callable[[], object]) -> float:
    """How long one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fastest(calls: Sequence[Callable[[], object]], repeats: int = 5) -> list[float]:
    """The least time of each call. They take turns, so that a busy machine slows all alike."""
    return np.min([[seconds(call) for call in calls] for _ in range(repeats)], axis=0).tolist()


def command(*words: object) -> tuple[dict[str, Any], float, float]:
    """The JSON of a whole hybrid2fmu command, its seconds, and the peak MB of its largest process."""
    # A child's peak starts from its parent's size, so a small process stands between.
    between = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); subprocess.run(sys.argv[1:]);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    line = [sys.executable, "-c", between, sys.executable, "-m", "hybrid2fmu", *map(str, words), "--json"]
    result, figures = subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()
    taken, megabytes = map(float, figures.split())
    return json.loads(result), taken, megabytes


def dense_mode(size: int, seed: int = 0) -> h.Mode:
    """A stable mode with a dense A that is not symmetric, one input and one output."""
    random = np.random.default_rng(seed)
    spin = random.normal(size=(size, size)) / size**0.5
    return h.Mode(
        spin - spin.T - np.diag(np.geomspace(0.3, 30, size)), random.normal(size=size), random.normal(size=size)
    )


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
