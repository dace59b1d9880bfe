"""A vibrating bar and a switched heat model in three dimensions, beside pyMOR. It needs CalculiX's ``ccx``.

Usage: python benchmarks/solids.py [bar|block|plate] [SHARE_OF_THE_SIZE ...]

Each tool runs in a process of its own, so that its peak memory is its own.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import sparse

import hybrid2fmu as h

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.solids import cooled_block, exported_bar


def bar(share):
    side = share ** (1 / 3)
    with tempfile.TemporaryDirectory() as folder:
        deck = exported_bar(Path(folder), *(max(2, round(count * side)) for count in (50, 10, 5)))
        ports = {"loads": {"push": "TIP.3"}, "probes": {"sag": "END.3"}}
        return h.import_model(deck.with_suffix(".sti"), mesh=deck, damping=(0.01, 117, 2000), **ports)


def block(share):
    return cooled_block(*(round(count * share ** (1 / 3)) for count in (50, 40, 25)))


def plate(share):
    return cooled_block(*(round(1000 * share**0.5),) * 2)


def ours(model):
    reduction = h.reduce(model)
    return reduction.model.size, f"proved {reduction.error_bound:.3g}"


def theirs(model, order):
    """Balanced truncation of one mode. For the bar, the second-order kind of Reis and Stykel."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel, SecondOrderModel
    from pymor.reductors.bt import BTReductor
    from pymor.reductors.sobt import SOBTpReductor

    set_log_levels({"pymor": "ERROR"})
    mode = model.modes[model.initial_mode]
    A, E, half = sparse.csc_matrix(mode.A), sparse.csc_matrix(mode.E), mode.size // 2
    if len(model.modes) > 1:
        BTReductor(LTIModel.from_matrices(A, np.array(mode.B), np.array(mode.C), E=E)).reduce(order)
    else:
        parts = E[half:, half:], -A[half:, half:], -A[half:, :half], np.array(mode.B[half:]), np.array(mode.C[:, :half])
        SOBTpReductor(SecondOrderModel.from_matrices(*parts)).reduce(max(order // 2, 1))
    return order, "one mode, no proof"


def measured(tool, *arguments):
    began = time.perf_counter()
    result = tool(*arguments)
    return *result, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(name="bar", *shares):
    for share in map(float, shares or (0.1, 1)):
        model, order = {"bar": bar, "block": block, "plate": plate}[name](share), ()
        for label, tool in (("hybrid2fmu", ours), ("pyMOR", theirs)):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                size, claim, seconds, memory = pool.submit(measured, tool, model, *order).result()
            order = (size,)
            print(
                f"{name}, {model.size:,} to {size} states: {label} {seconds:.1f} s, {memory:.2f} GB, {claim}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
