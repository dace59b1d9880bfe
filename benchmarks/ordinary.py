"""Textbook switched plants with default options: the order that 1 % takes, and the time. Run it with ``python -m``.

Arguments are files to import. With none, the plants of ``tests/plants.py`` are used.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hybrid2fmu as h
from benchmarks.measuring import row
from tests.plants import OTHER_KINDS


def models(files: list[str]) -> Iterator[tuple[str, h.HybridModel]]:
    if files:
        return ((Path(file).stem, h.import_model(file)) for file in files)
    return ((make.__name__, make(np.random.default_rng(0))) for make in OTHER_KINDS)


def main(files: list[str]) -> None:
    row("Model", "States", "Modes", "Order", "Last step", "Solver", "Time, s")
    for name, model in models(files):
        start = time.perf_counter()
        try:
            reduction = h.reduce(model)
        except h.CertificationError as refusal:
            row(name, model.size, len(model.modes), "refused", refusal.cause, "", time.perf_counter() - start)
            continue
        taken, record = time.perf_counter() - start, h.check(model, reduction.model, reduction.certificate)
        last = record.steps[-1]["kind"]
        row(name, model.size, len(model.modes), reduction.model.size, last, reduction.record.solver, taken)


if __name__ == "__main__":
    main(sys.argv[1:])
