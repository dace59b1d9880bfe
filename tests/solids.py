"""Finite-element models for the tests and the benchmarks."""

import subprocess
from functools import reduce

import numpy as np
from scipy import sparse

import hybrid2fmu as h

LENGTH, WIDTH, HEIGHT = 0.6, 0.12, 0.05
STEPS = {
    "structure": "*BOUNDARY\nROOT, 1, 3\n*STEP\n*FREQUENCY, SOLVER=MATRIXSTORAGE\n1",
    "frequencies": "*BOUNDARY\nROOT, 1, 3\n*STEP\n*FREQUENCY\n2",
    "free": "*STEP\n*FREQUENCY, SOLVER=MATRIXSTORAGE\n1",
    "heat": "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nALL, 0\n*BOUNDARY\nROOT, 11, 11\n"
    "*STEP\n*HEAT TRANSFER, SOLVER=MATRIXSTORAGE\n1., 1.",
}


def exported_bar(folder, nx, ny, nz, job="structure", modulus=70e9, name=None):
    """The deck of an aluminium bar that is held at x = 0, after CalculiX has run it."""
    number = np.arange(1, (nx + 1) * (ny + 1) * (nz + 1) + 1).reshape(nx + 1, ny + 1, nz + 1)
    text = "*NODE, NSET=ALL\n"
    for (i, j, k), node in np.ndenumerate(number):
        text += f"{node}, {LENGTH * i / nx:.9g}, {WIDTH * j / ny:.9g}, {HEIGHT * k / nz:.9g}\n"
    text += "*ELEMENT, TYPE=C3D8, ELSET=BAR\n"
    for element, (i, j, k) in enumerate(np.ndindex(nx, ny, nz), 1):
        corners = [number[i + a, j + b, k + c] for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
        text += ", ".join(map(str, [element, *corners])) + "\n"
    for label, nodes in (("ROOT", number[0]), ("END", number[-1]), ("TIP", number[-1, :1, -1])):
        text += f"*NSET, NSET={label}, GENERATE\n{nodes.min()}, {nodes.max()}\n"
    text += (
        f"*MATERIAL, NAME=AL\n*ELASTIC\n{modulus:g}, 0.33\n*DENSITY\n2700\n*CONDUCTIVITY\n200\n*SPECIFIC HEAT\n900\n"
    )
    deck = folder / f"{name or job}.inp"
    deck.write_text(f"{text}*SOLID SECTION, ELSET=BAR, MATERIAL=AL\n{STEPS[job]}\n*END STEP\n")
    subprocess.run(["ccx", deck.stem], cwd=folder, check=True, capture_output=True)
    return deck


def _line(count, length):
    """The mass and the stiffness of linear elements."""
    step, ends = length / (count - 1), np.r_[1, np.full(count - 2, 2.0), 1]
    beside = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(count, count))
    return step / 6 * (2 * sparse.diags_array(ends) + beside), (sparse.diags_array(ends) - beside) / step


def _product(factors):
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))


def cooled_block(*counts, films=(50.0, 2000.0)):
    """Aluminium with two heated spots and three probes, on this many nodes each way. A fan cools one face."""
    lines = [_line(count, 0.004 * count * 50 / counts[0]) for count in counts]
    masses = [mass for mass, _ in lines]
    conduction = sum(_product([line[axis == k] for k, line in enumerate(lines)]) for axis in range(len(lines)))
    face = _product([*masses[:-1], sparse.diags_array(np.eye(1, counts[-1]).ravel())])
    places = np.meshgrid(*(np.linspace(0, 1, count) for count in counts), indexing="ij")

    def spot(*centre):
        weights = np.exp(-sum((place - at) ** 2 for place, at in zip(places, centre, strict=False)) / 0.01).ravel()
        return weights / weights.sum()

    B = np.column_stack([spot(0.2, 0.7, 1), spot(0.8, 0.4, 0.9)])
    C = np.vstack([B.T, spot(0.5, 0.5, 0.2)])
    E = 2.43e6 * _product(masses)
    return h.HybridModel(
        "block", {f"film{k}": h.Mode(-200 * conduction - film * face, B, C, E=E) for k, film in enumerate(films)}
    )


def girder(nodes, dashpots=(0.0,), springs=(1.0,), is_free=False):
    """A chain of masses with Rayleigh damping. The modes differ in a dashpot to the ground, or in their stiffness."""
    M, K = (sparse.csr_array(part) for part in _line(nodes, 1.0))
    K = 1e4 * (K if is_free else K + sparse.diags_array(nodes * np.eye(1, nodes).ravel()))
    one, modes = sparse.eye_array(nodes), {}
    B, C = np.eye(2 * nodes, 1, 1 - 2 * nodes), np.eye(1, 2 * nodes, nodes - 1)
    for dashpot in dashpots:
        for spring in springs:
            D = 4 * M + 2e-4 * K + sparse.diags_array(dashpot * np.eye(1, nodes, nodes // 2).ravel())
            A = sparse.block_array([[None, one], [-spring * K, -D]], format="csr")
            modes[f"mode{len(modes) + 1}"] = h.Mode(A, B, C, E=sparse.block_diag([one, M], "csr"))
    return h.HybridModel("girder", modes)


def duct(*shape):
    """Sound in a duct with one open end, under about 1 % of Rayleigh damping, with this many cells each way."""
    index = np.arange(np.prod(shape)).reshape(shape)

    def patch(*where):
        column = np.zeros(index.size)
        column[index[where].ravel()] = 1
        return column / column.sum()

    K = sparse.diags_array(6e8 * (patch(0) > 0))
    for axis, count in enumerate(shape):
        a, b = index.take(range(count - 1), axis).ravel(), index.take(range(1, count), axis).ravel()
        W = sparse.coo_array((np.full(len(a), 3e8), (a, b)), shape=K.shape)
        K = K + sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T
    M, one = sparse.diags_array(1 + 0.3 * np.sin(np.indices(shape)[0].ravel() / 5)), sparse.eye_array(index.size)
    (length, width, height), near = shape, slice(2, 6)
    inner = 5 * length // 8, slice(width - 10, width - 6), slice(height - 7, height - 3)
    ports = np.array([patch(-1, near, near), patch(*inner)])
    A = sparse.block_array([[None, one], [-K, -12 * M - 2e-6 * K]], format="csr")
    B, C = np.append(0 * ports[0], ports[0]), 1e10 * np.hstack([ports, 0 * ports])
    return h.HybridModel("duct", {"run": h.Mode(A, B, C, E=sparse.block_diag([one, M], "csr"))})


def chip(file):
    """The published chip, with its three film coefficients as parameters."""
    films = dict.fromkeys(("top", "bottom", "side"), (10, 1e4))
    matrix = "A=sys.A{4}-top*sys.A{1}-bottom*sys.A{2}-side*sys.A{3}"
    return h.import_model(file, variables=[matrix], ranges=films)
