"""Time and memory of ``reduce`` and ``check`` on large sparse models, beside one sparse factorisation of each.

Names on the command line select rows: rooms, anemometer, plate10000, plate100000, or a plate of any other size.
"""

import multiprocessing
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measuring import command, data, row, seconds
from scipy import sparse
from scipy.sparse.linalg import splu

import hybrid2fmu as h

ROWS = ("rooms", "anemometer", "plate10000", "plate100000")

# Boxes are (left, right, bottom, top) in the unit square. A later region covers an earlier one.
FLUID = (0.1, 0.9, 0.2, 0.7)
REGIONS = (  # box, conductivity, capacity
    ((0.0, 1.0, 0.0, 1.0), 0.1, 0.1),  # the housing
    ((0.0, 1.0, 0.0, 0.2), 100.0, 10.0),  # the base
    (FLUID, 1.0, 1.0),
    ((0.0, 1.0, 0.7, 0.8), 0.01, 0.01),  # the insulation
    ((0.0, 1.0, 0.8, 1.0), 10.0, 100.0),  # the lid
    ((0.4, 0.5, 0.7, 0.8), 10.0, 10.0),  # a bridge through the insulation
)
HEATERS = ((0.2, 0.3, 0.1, 0.2), (0.6, 0.7, 0.3, 0.4), (0.7, 0.8, 0.8, 0.9))
MOVED_HEATER = (0.3, 0.4, 0.3, 0.4)
SENSORS = ((0.7, 0.8, 0.0, 0.1), (0.2, 0.3, 0.5, 0.6), (0.7, 0.8, 0.5, 0.6), (0.1, 0.2, 0.9, 1.0))
COOLING = 5.0
SPEED = 100.0


def plate(states: int) -> h.HybridModel:
    """Heat in a square of linear triangles with consistent mass, cooled on its edge, with about this many nodes.

    The fluid in its middle is still, or turns in one roll, or in two, where one heater also moves. The cell Peclet
    number is at most 1/2: the flow is the same from 10,000 states on, and slower on coarser meshes.
    """
    side = max(round(states**0.5), 11)
    size, spacing = side**2, 1 / (side - 1)
    y, x = spacing * np.array(np.divmod(np.arange(size), side))
    grid = np.arange(size).reshape(side, side)
    a, b, c, d = (part.ravel() for part in (grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]))
    corners, area = np.vstack([np.c_[a, b, c], np.c_[a, c, d]]), spacing**2 / 2
    dx = (np.roll(y[corners], -1, axis=1) - np.roll(y[corners], 1, axis=1)) / (2 * area)
    dy = (np.roll(x[corners], 1, axis=1) - np.roll(x[corners], -1, axis=1)) / (2 * area)
    middle_x, middle_y = x[corners].mean(axis=1), y[corners].mean(axis=1)

    def inside(box: tuple[float, ...]) -> np.ndarray:
        return (box[0] < middle_x) & (middle_x < box[1]) & (box[2] < middle_y) & (middle_y < box[3])

    def assembled(nodes: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
        rows, columns, entries = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :], blocks)
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))

    def means(boxes: tuple[tuple[float, ...], ...]) -> np.ndarray:
        counts = np.array([np.bincount(corners[inside(box)].ravel(), minlength=size) for box in boxes])
        return counts / counts.sum(axis=1, keepdims=True)

    def convection(rolls: int) -> sparse.csr_array:
        """The curl of a stream function that is linear on each triangle has no divergence at all."""
        left, right, bottom, top = FLUID
        stream = np.sin(rolls * np.pi * (x - left) / (right - left)) * np.sin(np.pi * (y - bottom) / (top - bottom))
        stream[corners[~inside(FLUID)]] = 0
        u, v = (dy * stream[corners]).sum(axis=1), -(dx * stream[corners]).sum(axis=1)
        scale = min(SPEED, 1 / spacing) / np.hypot(u, v).max()
        return assembled(corners, (scale * area / 3 * (u[:, None] * dx + v[:, None] * dy))[:, None, :])

    conductivity, capacity = np.empty((2, len(corners), 1, 1))
    for box, *constants in REGIONS:
        conductivity[inside(box)], capacity[inside(box)] = constants
    edges = np.vstack([np.c_[line[:-1], line[1:]] for line in (grid[0], grid[-1], grid[:, 0], grid[:, -1])])
    E = assembled(corners, capacity * area / 12 * (1 + np.eye(3)))
    A = -assembled(corners, conductivity * area * (dx[:, :, None] * dx[:, None] + dy[:, :, None] * dy[:, None]))
    A -= assembled(edges, COOLING * spacing / 6 * (1 + np.eye(2)))
    B, moved, C = means(HEATERS).T, means((HEATERS[0], MOVED_HEATER, HEATERS[2])).T, means(SENSORS)
    modes = {
        "still": h.Mode(A, B, C, E=E),
        "one_roll": h.Mode(A - convection(1), B, C, E=E),
        "two_rolls": h.Mode(A - convection(2), moved, C, E=E),
    }
    return h.HybridModel(f"plate{states}", modes)


def factorisation(path: Path) -> tuple[int, float, float]:
    """The states, the seconds that SuperLU takes for the last mode's E − A, and this process's peak MB after it."""
    mode = list(h.load(path).modes.values())[-1]
    matrix = sparse.csc_array(mode.E - mode.A)
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    taken = seconds(lambda: splu(matrix, **options))
    # Unlike getrusage, this peak does not start from the parent's size.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return mode.size, taken, int(peak) / 1024


def model_file(name: str, scratch: Path) -> Path:
    if not name.startswith("plate"):
        return data() / "models" / f"{name}.toml"
    h.save(plate(int(name.removeprefix("plate"))), scratch / f"{name}.toml")
    return scratch / f"{name}.toml"


def main(names: list[str], scratch: Path) -> None:
    if unknown := [name for name in names if name not in ROWS and not re.fullmatch(r"plate\d+", name)]:
        sys.exit(f"There is no row {unknown[0]!r}. Use one of {', '.join(ROWS)}, or a plate of another size.")
    titles = "Model, States, Order, Bound over gain (%), Time (s), Memory (MB), Check (s), SuperLU (s), SuperLU (MB)"
    row(*titles.split(", "))
    reduced, certificate = scratch / "reduced.json", scratch / "certificate.npz"
    for name in names:
        path = model_file(name, scratch)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            states, peer_seconds, peer_megabytes = fresh.submit(factorisation, path).result()
        peer = peer_seconds, round(peer_megabytes)
        result, taken, megabytes = command("reduce", path, "-o", reduced, "--certificate", certificate)
        if not result.get("certified"):
            row(name, states, "none", result["error"], taken, round(megabytes), "not run", *peer)
            continue
        checked, check_seconds, _ = command("check", path, reduced, certificate)
        assert checked["passed"], checked
        # The default goal is 1 % of a gain that reduce works out, and tells in a note.
        gain = float(re.search(r"1 % of [^,]+, ([\d.e+-]*\d)", " ".join(result["notes"]))[1])
        share = 100 * result["error_bound"] / gain
        row(name, states, max(result["orders"].values()), share, taken, round(megabytes), check_seconds, *peer)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1:] or list(ROWS), Path(folder))
