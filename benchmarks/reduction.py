"""The whole ``reduce`` command on the benchmark models, beside python-control, pyMOR and plain Clarabel.

python-control and pyMOR reduce each mode alone, so they prove nothing about switching.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import control
import cvxpy as cp
import numpy as np
from measuring import command, data, fastest, row, seconds
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from scipy import sparse

import hybrid2fmu as h

ORDERS = {"platoon": 6, "contact24": 12, "rod60": 15, "cdplayer": 20, "contact200": 12, "iss": 40, "house": 40}
ORDERS |= {"rail371": 40, "rail1357": 80, "rail5177": 80}
ALSO_UNREFINED = ("rail1357", "rail5177")


def rail5177(folder: Path) -> Path:
    """The finest rail, with a second mode whose boundary cooling is ten times as strong."""
    (mode,) = h.import_model(data() / "data" / "rail" / "rail_5177.mat").modes.values()
    cooling = sparse.diags_array(np.minimum(mode.A.sum(axis=1), 0))  # conduction sums to zero in each row
    modes = {"air": mode, "spray": mode.replace(A=mode.A + 9 * cooling, B=10 * mode.B)}
    h.save(h.HybridModel("rail5177", modes), folder / "rail5177.toml")
    return folder / "rail5177.toml"


def with_control(model: h.HybridModel, order: int) -> float:
    systems = h.to_control(model).values()
    return seconds(lambda: [control.balred(system, order) for system in systems])


def with_pymor(model: h.HybridModel, order: int) -> float:
    def each() -> None:
        for mode in model.modes.values():
            A, E = (sparse.csc_matrix(part) if sparse.issparse(part) else part for part in (mode.A, mode.E))
            BTReductor(LTIModel.from_matrices(A, np.array(mode.B), np.array(mode.C), E=E)).reduce(order)

    return seconds(each)


def with_clarabel(model: h.HybridModel) -> None:
    """The two common Gramians of least trace, as one would first write it."""
    for side in ([m.explicit for m in model.modes.values()], [(m.explicit[0].T, m.C.T) for m in model.modes.values()]):
        P = cp.Variable((model.size, model.size), symmetric=True)
        constraints = [P >> 0, *(A @ P + P @ A.T + B @ B.T << 0 for A, B in side)]
        cp.Problem(cp.Minimize(cp.trace(P)), constraints).solve(solver="CLARABEL")


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")  # the peers warn of orders above the minimal one
    set_log_levels({"pymor": "ERROR"})
    row(
        "Model",
        "States",
        "Modes",
        "Order",
        "Time, s",
        "Memory, MB",
        "Bound",
        "Lower bound",
        "python-control, s",
        "pyMOR, s",
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            path = rail5177(Path(scratch)) if name == "rail5177" else data() / "models" / f"{name}.toml"
            model, order = h.load(path), ORDERS[name]
            files = ("-o", Path(scratch, "r.json"), "--certificate", Path(scratch, "c.npz"))
            peers = with_control(model, order) if model.size < 2000 else "not run", with_pymor(model, order)
            for flags in [(), ("--no-refine",)] if name in ALSO_UNREFINED else [()]:
                result, taken, megabytes = command("reduce", path, "--order", order, *flags, *files)
                label, bounds = " ".join([name, *flags]), (result["error_bound"], result["lower_bound"])
                row(label, model.size, len(model.modes), order, taken, round(megabytes), *bounds, *peers)
    if "rod60" in names:
        rod = h.load(data() / "models" / "rod60.toml")
        (ours,), plain = fastest([lambda: h.reduce(rod, 15)], 3), seconds(lambda: with_clarabel(rod))
        print(
            f"rod60 in process: {ours:.2f} s; plain cvxpy with Clarabel: {plain:.0f} s; {plain / ours:.0f} times faster"
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(ORDERS))
