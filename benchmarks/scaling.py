"""Time and memory of ``reduce`` against the number of states and of modes, and of ``simulate`` against rows."""

import tempfile
from pathlib import Path

import numpy as np
from measuring import command, dense_mode, row, seconds
from scipy import linalg, sparse

import hybrid2fmu as h


def dense(size: int, modes: int) -> h.HybridModel:
    """A ring of different dense modes, joined by dense contracting resets."""
    random = np.random.default_rng(0)
    resets = (0.6 * np.linalg.qr(random.normal(size=(size, size)))[0] for _ in range(modes))
    steps = [h.Transition(f"m{k}", "next", f"m{(k + 1) % modes}", reset) for k, reset in enumerate(resets)]
    return h.HybridModel("dense", {f"m{k}": dense_mode(size, k) for k in range(modes)}, steps)


def plate(size: int, modes: int) -> h.HybridModel:
    """A square plate whose modes each cool another patch of one edge."""
    side = round(size**0.5)
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) * side**2
    B, C = np.ones(side**2) / side, np.eye(1, side**2, side**2 // 2 + side // 2)
    patches = np.array_split(np.arange(side), modes) if modes <= side else [[k % side] for k in range(modes)]
    cooling = (np.isin(np.arange(side**2), patch) * (5 + k % 3) * float(side) for k, patch in enumerate(patches))
    A = sparse.kronsum(line, line)
    return h.HybridModel(
        "plate", {f"m{k}": h.Mode(A - sparse.diags_array(more), B, C) for k, more in enumerate(cooling)}
    )


def main(scratch: Path) -> None:
    row("Model", "States", "Modes", "Time, s", "Memory, MB", "Time over SciPy's two Lyapunov solves for each mode")
    cases = [(dense, size, 2) for size in (100, 300, 1000)] + [(dense, 100, modes) for modes in (10, 50)]
    cases += [(plate, size, 2) for size in (900, 4900, 19600)] + [(plate, 900, modes) for modes in (10, 50)]
    for make, size, modes in cases:
        model = make(size, modes)
        h.save(model, scratch / "m.toml")
        result, taken, megabytes = command(
            "reduce", scratch / "m.toml", "--order", 20, "--no-refine", "-o", scratch / "r.json"
        )
        assert result["certified"], result
        ratio: object = "not run"
        if size <= 1000:
            A, B = model.modes["m0"].explicit
            ratio = taken / (2 * modes * seconds(lambda A=A, B=B: linalg.solve_continuous_lyapunov(A, -B @ B.T)))
        row(make.__name__, size, modes, taken, round(megabytes), ratio)
    row("Scenario rows", "Time, s", "Memory, MB")
    oven = Path(__file__).parent.parent / "models" / "oven.toml"
    for rows in (100_000, 1_000_000):
        events = np.resize(["open", *[""] * 99, "close", *[""] * 99], rows).tolist()
        h.save_scenario(
            h.Scenario(np.arange(rows) / 10, np.sin(np.arange(rows)), events), scratch / "s.csv", h.load(oven)
        )
        _, taken, megabytes = command("simulate", oven, "--scenario", scratch / "s.csv", "-o", scratch / "y.csv")
        row(rows, taken, round(megabytes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
