"""How far the largest peak bound is above the worst mode's L1 gain, for inputs from −1 to 1, and what it costs."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
from measuring import data, fastest, row

import hybrid2fmu as h

CASES = {"platoon": 6, "rod60": 15, "cdplayer": 20, "house": 40, "rail371": 40}


def l1_gain(full: h.Mode, small: h.Mode) -> float:
    """The largest integral of the sizes of an output's impulse responses, from the modal forms of both."""
    parts = []
    for sign, mode in ((1, full), (-1, small)):
        poles, vectors = np.linalg.eig(mode.explicit[0])
        parts.append((poles, sign * mode.C @ vectors, np.linalg.solve(vectors, mode.explicit[1])))
    poles, C, B = (np.concatenate(own, axis) for own, axis in zip(zip(*parts, strict=True), (0, 1, 0), strict=True))
    times = np.append(0, np.geomspace(1e-3 / np.abs(poles).max(), 30 / -poles.real.max(), 20_000))
    waves = np.exp(np.outer(times, poles))
    sizes = [np.trapezoid(np.abs((waves @ (c[:, None] * B)).real).sum(axis=1), times) for c in C]
    return float((sizes + np.abs(full.D - small.D).sum(axis=1)).max())


def main(names: list[str]) -> None:
    row("Model", "Order", "Largest peak bound", "Over the L1 gain", "Time, s", "Over that with no ranges")
    for name in names:
        model = h.load(data() / "models" / f"{name}.toml")
        ranged = model.replace(inputs=[replace(u, min=-1, max=1) for u in model.inputs])
        plain, taken = fastest([partial(h.reduce, one, CASES[name]) for one in (model, ranged)], 3)
        reduction = h.reduce(ranged, CASES[name])
        assert reduction.record.peak_bounds, reduction.notes
        largest = max(reduction.record.peak_bounds.values())
        least = max(l1_gain(mode, reduction.model.modes[key]) for key, mode in model.modes.items())
        row(name, CASES[name], largest, largest / least, taken, taken / plain)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
