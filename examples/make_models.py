"""Write the matrices of the battery and the tower in ``models/``. Run it from the root of the checkout."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import savemat

CELLS, ACROSS, UP = 6, 5, 9
"""Each cell's cross-section is a grid of so many nodes, above one row of cold plate and one of coolant."""


def battery() -> dict[str, object]:
    """Heat capacities in J/K and conductances in W/K. Temperatures are above the coolant's supply."""
    width = CELLS * ACROSS
    grid = np.arange((UP + 2) * width).reshape(UP + 2, width)
    coolant, plate, cells, size = grid[0], grid[1], grid[2:], grid.size
    capacity = np.full(size, 1000 / (ACROSS * UP))
    capacity[plate], capacity[coolant] = 12.0, 10.0

    def joined(first: np.ndarray, second: np.ndarray, conductance: np.ndarray | float) -> sparse.csr_array:
        ends = sparse.csr_array(np.eye(size)[first.ravel()] - np.eye(size)[second.ravel()])
        return -ends.T @ sparse.diags_array(np.broadcast_to(conductance, first.shape).ravel()) @ ends

    is_gap = np.arange(1, width) % ACROSS == 0
    still = joined(cells[:, :-1], cells[:, 1:], np.where(is_gap, 0.1, 0.35)) + joined(cells[:-1], cells[1:], 1.2)
    still += joined(plate, cells[0], 0.8) + joined(plate[:-1], plate[1:], 6.0) + joined(coolant, plate, 1.5)
    to_air = np.zeros(size)
    to_air[cells[-1]] += 0.08
    to_air[cells[:, [0, -1]]] += 0.04
    along = np.zeros((size, size))  # each coolant node takes in that before it, and passes its own on
    along[coolant, coolant], along[coolant[1:], coolant[:-1]] = -1, 1
    heat = np.isin(np.arange(size), cells) / cells.size
    arrays: dict[str, object] = {"E": sparse.diags_array(capacity).tocsr(), "B": np.column_stack([heat, to_air])}
    arrays["C"] = np.eye(size)[[cells[UP - 2, -ACROSS - 3], cells[-1, 2], plate[-1]]]
    for name, flow in (("quiet", 6.0), ("boost", 25.0)):
        arrays[f"A_{name}"] = sparse.csr_array(still - sparse.diags_array(to_air) + flow * sparse.csr_array(along))
    return arrays


def tower(brace: float) -> dict[str, object]:
    """Thirty floors of 20 t, with wind on them all, and the sway at the top. The brace stiffens the lower half."""
    floors, mass = 30, 2e4
    storeys = np.eye(floors) - np.eye(floors, k=-1)
    plain = 1e8 * storeys.T @ storeys
    stiffness = storeys.T @ np.diag(1e8 * np.where(np.arange(floors) < floors / 2, brace, 1)) @ storeys
    damping, top = 0.5 * mass * np.eye(floors) + 1e-2 * plain, np.eye(floors)[-1]
    names = {"InputName": "wind", "InputUnit": "kN", "OutputName": "sway", "OutputUnit": "mm"}
    return names | {
        "A": np.block([[np.zeros((floors, floors)), np.eye(floors)], [-stiffness / mass, -damping / mass]]),
        "B": np.append(0 * top, np.full(floors, 1e3 / floors / mass))[:, None],
        "C": np.append(1e3 * top, 0 * top)[None],
    }


if __name__ == "__main__":
    savemat(Path("models", "battery.mat"), battery(), do_compression=True)
    for name, factor in (("free", 1.0), ("braced", 3.0)):
        savemat(Path("models", f"tower_{name}.mat"), tower(factor), do_compression=True)
