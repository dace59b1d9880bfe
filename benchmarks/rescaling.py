"""Reduce seeded random models in units from 1e-9 to 1e9, and hold each claim against a simulation.

python -m benchmarks.rescaling FIRST_SEED COUNT
"""

import logging
import sys
from collections import Counter

import numpy as np

from tests.rescaling import trial


def main(first: int, count: int) -> None:
    logging.disable(logging.WARNING)
    tally, closest, drifts = Counter(), 0.0, []
    for seed in range(first, first + count):
        found = trial(seed)
        outcome = f"refused, {found.refusal.cause}" if found.refusal else "true" if found.share <= 1 else "FALSE"
        if found.share > 1 or found.drift > 2 or (found.refusal and found.kind != "coupled poles"):
            print(
                f"seed {seed}, {found.kind}: {found.share:.3g}, {found.drift:.3g}. {found.refusal or ''}"[:240],
                flush=True,
            )
        tally[found.kind, outcome] += 1
        closest, drifts = max(closest, found.share), drifts + [found.drift] * bool(found.drift != 1)
    for (kind, outcome), number in sorted(tally.items()):
        print(f"{kind}: {outcome}: {number}")
    print(f"The closest error was {closest:.4f} of its claim.")
    print(
        "The units moved a bound by these factors (median, 95 %, most):", np.percentile(drifts, [50, 95, 100]).round(3)
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]))
