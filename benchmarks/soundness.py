"""Reduce many seeded random models, and hold each bound against errors that are worked out independently.

    python benchmarks/soundness.py FIRST_SEED COUNT [peaks]

A quarter of the models are stiff, and a quarter have lossless resets. Each mode's error is evaluated in
40-digit arithmetic, and the error under switching is the largest gain over a few event sequences.
"""

import logging
import sys
from collections import Counter

import mpmath
import numpy as np
from scipy import linalg

import hybrid2fmu as h
from hybrid2fmu.model.frequency import time_scales
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.verification.scenarios.peak_search import closing_steps, worst_peak

KINDS = ("resets", "switched", "stiff", "lossless")


def random_model(seed: int) -> tuple[h.HybridModel, dict]:
    random, kind = np.random.default_rng(seed), KINDS[seed % 4]
    count = int(random.integers(1, 3) if kind == "stiff" else random.integers(2, 4))
    sizes = random.integers(3, 7, count) if kind == "resets" else np.full(count, random.integers(3, 7))
    decades = random.uniform(5, 11) if kind == "stiff" else random.uniform(0.5, 2.5)
    units = [10 ** random.uniform(-2, 2, size) for size in sizes]
    units = units if kind == "resets" else units[:1] * count
    shared = np.linalg.qr(random.normal(size=(sizes[0],) * 2))[0]
    modes, transitions = {}, []
    for number, (size, unit) in enumerate(zip(sizes, units, strict=True)):
        basis = shared if kind == "stiff" else np.linalg.qr(random.normal(size=(size, size)))[0]
        spin = random.normal(size=(size, size)) * random.choice([0, 1, 10])
        A = spin - spin.T - (basis * np.logspace(0, decades, size) * random.uniform(0.5, 2, size)) @ basis.T
        B, C = random.normal(size=(size, 2)), random.normal(size=(1, size))
        modes[f"m{number}"] = h.Mode(A * unit[:, None] / unit, B * unit[:, None], C / unit)
        target = (number + 1) % count
        M = random.normal(size=(sizes[target], size))
        M *= random.uniform(0.5, 1.3) / np.linalg.norm(M, 2)
        if kind == "lossless":
            swap, average = (
                np.eye(size)[random.permutation(size)],
                linalg.block_diag(np.full((2, 2), 0.5), np.eye(size - 2)),
            )
            M = (swap, average, np.diag(random.choice([1.0, -1, 0, 1], size)), np.eye(size))[random.integers(4)]
        transitions.append(h.Transition(f"m{number}", "next", f"m{target}", M * units[target][:, None] / unit))
    start = random.normal(size=sizes[0]) * units[0] if random.random() < 0.2 else None
    model = h.HybridModel(kind, modes, transitions if kind in ("resets", "lossless") else None, initial_state=start)
    options = {"order": int(random.integers(1, sizes.max())), "match_dc": bool(random.random() < 0.25)}
    options |= {"refine": (None, False)[int(random.random() < 0.4)], "solver": "iteration" if seed % 8 < 4 else "auto"}
    return model, options | {"dwell_time": 1.0 if kind == "resets" and random.random() < 0.25 else 0.0}


def mode_error(first: h.Mode, second: h.Mode) -> float:
    """The largest error found on a grid in doubles, evaluated again with 40 digits."""

    def rough(w: float) -> float:
        ours, theirs = (m.C @ np.linalg.solve(1j * w * np.eye(m.size) - m.A, m.B) + m.D for m in (first, second))
        return np.linalg.norm(ours - theirs)

    def precise(w: float) -> float:
        M = lambda matrix: mpmath.matrix(matrix.tolist())  # noqa: E731
        ours, theirs = (
            M(m.C) * (1j * w * mpmath.eye(m.size) - M(m.A)) ** -1 * M(m.B) + M(m.D) for m in (first, second)
        )
        return float(mpmath.mnorm(ours - theirs, "f"))

    poles = np.concatenate([np.linalg.eigvals(mode.A) for mode in (first, second)])
    grid = [*np.geomspace(abs(poles).min() / 10, abs(poles).max() * 10, 150), *abs(poles.imag)]
    return max(precise(0.0), precise(float(max(grid, key=rough))))


def switching_gain(model: h.HybridModel, reduced: h.HybridModel, record: h.ReductionRecord, seed: int) -> float:
    """The exact worst gain over all held inputs and the start, for one random event sequence."""
    random, rows, step = np.random.default_rng(seed), 40, 10 ** np.random.default_rng(seed).uniform(-2, -0.3)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    gap = max(int(np.ceil(record.dwell_time / step)), random.integers(1, 8))
    events = [random.choice(model.events) if model.events and row % gap == 0 else "" for row in range(rows)]
    outputs = []
    for one in (model, reduced):
        name, samples = one.initial_mode, []
        # A column for each held input, of unit energy, and one for the start.
        states = np.pad(one.initial_state[:, None] / np.sqrt(record.initial_energy or 1), ((0, 0), (2 * rows, 0)))
        for row, event in enumerate(events):
            if move := one.table.get((name, event)):
                name, states = move.target, move.matrix(len(states)) @ states
            mode, held = one.modes[name], np.eye(2, 2 * rows + 1, 2 * row) / np.sqrt(step)
            generator = np.pad(np.hstack([mode.A, mode.B]), ((0, 2), (0, 0)))
            points = linalg.expm(generator * step * np.append((nodes + 1) / 2, 1)[:, None, None]) @ np.vstack(
                [states, held]
            )
            samples.append((np.hstack([mode.C, mode.D]) @ points[:-1])[:, 0] * np.sqrt(weights * step / 2)[:, None])
            states = points[-1, : mode.size]
        outputs.append(np.vstack(samples))
    return np.linalg.norm(outputs[0] - outputs[1], 2)


def peak_share(model: h.HybridModel, reduced: h.HybridModel, record: h.ReductionRecord, seed: int) -> float:
    """The largest share of a peak bound that the search of ``verify`` reaches."""
    poles = np.concatenate([np.linalg.eigvals(mode.A) for mode in model.modes.values()])
    ranges, bounds = np.transpose(list(record.input_ranges.values())), np.array(list(record.peak_bounds.values()))
    steps = closing_steps(*time_scales(poles), np.inf)
    return worst_peak(ErrorSystem(model, reduced), ranges, bounds, steps, record.dwell_time, seed, 25)[0]


def main(first: int, count: int, has_ranges: bool = False) -> None:
    logging.disable(logging.WARNING)
    mpmath.mp.dps = 40
    tally, closest = Counter(), 0.0
    for seed in range(first, first + count):
        model, options = random_model(seed)
        if has_ranges:
            ends = np.sort(np.random.default_rng(seed).normal(size=(2, 2)) * [[1], [10]]).tolist()
            model = model.replace(inputs=[h.Signal(f"u{k}", min=low, max=high) for k, (low, high) in enumerate(ends)])
        try:
            reduction = h.reduce(model, **options)
        except h.CertificationError as refusal:
            tally[model.name, f"refused, {refusal.cause}"] += 1
            print(f"seed {seed}: {str(refusal)[:150]}", flush=True)
            continue
        record = h.check(model, reduction.model, reduction.certificate)
        if has_ranges:
            share = peak_share(model, reduction.model, record, seed) if record.peak_bounds else 0.0
            closest, outcome = max(closest, share), "proved" if share <= 1 else f"FALSE PEAK BOUND at seed {seed}"
            tally[model.name, outcome if record.peak_bounds else "no peak bound"] += 1
            continue
        error = max(mode_error(model.modes[name], reduction.model.modes[name]) for name in model.reachable)
        if model.name != "stiff":  # there, the simulation's own round-off is larger than the error
            error = max(error, switching_gain(model, reduction.model, record, seed) - 1e-12)
        closest = max(closest, error / (record.error_bound or 1))
        tally[model.name, "proved" if error <= record.error_bound else f"FALSE BOUND at seed {seed}"] += 1
    for (kind, outcome), number in sorted(tally.items()):
        print(f"{kind}: {outcome}: {number}")
    print(f"The closest error was {closest:.9f} of its bound.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), "peaks" in sys.argv)
