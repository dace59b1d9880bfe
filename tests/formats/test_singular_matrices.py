"""Ansys's and Nastran's files, and the empty, held and massless rows that real matrices have."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.io import mmwrite, savemat
from scipy.sparse.linalg import spsolve

import hybrid2fmu as h
from hybrid2fmu.formats.readers.data_files import read_variables
from hybrid2fmu.formats.readers.nastran_punch import read_punch
from hybrid2fmu.model.frequency import Response

PORTS = {"loads": {"push": "3.UX"}, "probes": {"sag": "3.1"}}
SPRINGS, MAPPING = np.array([[200.0, -100], [-100, 100]]), " Matrix Eqn Node DOF\n 1 7 {0}\n 2 3 {0}\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gain(model):
    (mode,) = model.modes.values()
    return -(mode.C @ spsolve(sparse.csc_array(mode.A), mode.B[:, 0])).item()


def harwell_boeing(name, role, matrix):
    """As HBMAT writes it: the lower triangle, and then a right-hand side."""
    half = sparse.csc_array(np.tril(matrix))
    lines = [f"{role} matrix from ANSYS FULL file", "".join(f"{count:14}" for count in (9, 3, half.nnz, half.nnz, 2))]
    lines += ["RSA" + " " * 11 + f"{2:14}{2:14}{half.nnz:14}{0:14}", "(I14)  (I14)  (d25.15)  (d25.15)", "F  1  2"]
    lines += [f"{index + 1:14}" for index in (*half.indptr, *half.indices)]
    lines += [f"{value:25.15E}".replace("E", "D") for value in (*half.data, 0, 0)]
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def test_ansys_files_have_their_ports_by_node():
    Path("K.mapping").write_text(MAPPING.format("UX"))
    files = [harwell_boeing("one.matrix", "Stiffness", SPRINGS), harwell_boeing("two.matrix", "Mass", np.eye(2))]
    assert gain(h.import_model([*files, "K.mapping"], damping=(0.02, 1, 3), **PORTS)) == pytest.approx(0.02)
    for name, matrix in (("K.mtx", SPRINGS), ("M.mtx", np.eye(2))):
        mmwrite(name, sparse.coo_array(matrix))
    assert gain(h.import_model(["K.mtx", "M.mtx", "K.mapping"], damping=(0.02, 1, 3), **PORTS)) == pytest.approx(0.02)


def test_ansys_calls_a_heat_capacity_the_damping():
    Path("K.mapping").write_text(MAPPING.format("TEMP"))
    files = [harwell_boeing("K.matrix", "Stiffness", SPRINGS), harwell_boeing("C.matrix", "Damping", 5 * np.eye(2))]
    model = h.import_model([*files, "K.mapping"], loads={"heat": "7.TEMP"}, probes={"warm": "3.11"})
    assert gain(model) == pytest.approx(0.01) and model.size == 2


PUNCH = "".join(
    f"DMIG    {name}           0       6       2       0\n"
    + "".join(
        f"DMIG*   {name}{grid:28}{1:16}\n" + "".join(f"*{row:23}{1:16}{value:16.9E}\n" for row, value in column)
        for grid, column in columns.items()
    )
    for name, columns in {"MAAX": {7: [(7, 1)], 3: [(3, 1)]}, "KAAX": {7: [(7, 200)], 3: [(7, -100), (3, 100)]}}.items()
)


@pytest.mark.parametrize("kind", ["punch", "harwell-boeing"])
def test_a_file_that_is_cut_anywhere_is_refused_or_right(kind):
    Path("K.mapping").write_text(MAPPING.format("UX"))
    files = [
        harwell_boeing("K.matrix", "Stiffness", SPRINGS),
        harwell_boeing("M.matrix", "Mass", np.eye(2)),
        "K.mapping",
    ]
    files, whole = (["part.pch"], PUNCH) if kind == "punch" else (files, Path(files[0]).read_text())
    found = []
    for length in range(len(whole) // 2, len(whole) + 1):
        Path(files[0]).write_text(whole[:length])
        try:
            found.append(gain(h.import_model(files, damping=(0.02, 1, 3), **PORTS)))
        except h.InputError:
            continue
    assert found and found == pytest.approx([0.02] * len(found))


@pytest.mark.parametrize(
    ("name", "whole"),
    [
        ("job_STIF1.mtx", "3,1, 3,1, 1.00e+02\n7,1, 3,1, -1.00e+02\n7,1, 7,1, 2.00e+02\n"),
        ("K.mtx", "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 100\n2 1 -100\n2 2 200\n"),
        ("K.csv", "100,-100\n-100,200\n"),
    ],
)
def test_a_matrix_that_is_cut_in_its_last_row_is_refused_or_warned_of(name, whole, caplog):
    for length in range(whole.index("-1"), len(whole) + 1):
        Path(name).write_text(whole[:length])
        caplog.clear()
        try:
            matrix = sparse.csr_array(read_variables(Path(name))[Path(name).stem]).toarray()
        except h.InputError:
            continue
        # A file that has lost whole rows does not fit the other matrices.
        if matrix.shape == (2, 2) and "cut short" not in caplog.text:
            assert matrix.tolist() == [[100, -100], [-100, 200]]
    assert matrix.tolist() == [[100, -100], [-100, 200]] and not caplog.text


def test_a_punch_file_stays_sparse():
    columns = (f"DMIG,KAAX,{k},1,,{k},1,2.,,\n,{k - 1},1,-1.\n" for k in range(2, 5001))
    Path("long.pch").write_text("DMIG,KAAX,0,6,2,0\nDMIG,KAAX,1,1,,1,1,2.\n" + "".join(columns))
    tracemalloc.start()
    K, peak = read_punch(Path("long.pch"))["KAAX"], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert K.sum() == 2 and peak < 8 * 5000**2 / 10


def test_a_published_punch_file_is_read_as_pyyeti_reads_it(shared):
    bulk, file = pytest.importorskip("pyyeti.nastran.bulk"), shared / "data/field/nastran/matrix_factory.pch"
    ours, theirs = read_punch(file), bulk.rddmig(str(file), square=True)
    for name in ("PATRN", "IDENT", "RANDM"):
        assert ours[name].toarray() == pytest.approx(theirs[name.lower()].to_numpy())


def test_abaqus_damping_has_only_the_rows_of_its_dashpots():
    Path("job_STIF1.mtx").write_text("7,1,7,1,200.\n7,1,3,1,-100.\n3,1,3,1,100.\n")
    Path("job_MASS1.mtx").write_text("7,1,7,1,1.\n3,1,3,1,1.\n")
    Path("job_DMPV1.mtx").write_text("7,1,7,1,4.\n")
    (mode,) = h.import_model(["job_STIF1.mtx", "job_MASS1.mtx", "job_DMPV1.mtx"], **PORTS).modes.values()
    assert mode.A.toarray()[2:, 2:].tolist() == [[0, 0], [0, -4]]


def structure(K, M, row, **options):
    savemat("part.mat", {"stiffness": sparse.csc_array(K), "mass": sparse.csc_array(M)})
    return h.import_model("part.mat", loads={"f": str(row)}, probes={"y": str(row)}, damping=(0.02, 1, 3), **options)


def test_empty_and_dirichlet_rows_of_a_structure_are_removed():
    K, M = linalg.block_diag(SPRINGS, 0, 1), np.diag([1.0, 1, 0, 0])
    K[0, 3] = -100
    assert (model := structure(K, M, 2)).size == 4 and gain(model) == pytest.approx(0.02)
    with pytest.raises(h.InputError, match="a load acts on row 3, which has neither stiffness nor mass"):
        structure(K, M, 3)


def test_a_motion_with_neither_mass_nor_stiffness_is_called_so():
    loose = np.array([[1.0, -1], [-1, 1]])
    with pytest.raises(h.InputError, match="neither mass nor stiffness"):
        structure(linalg.block_diag(SPRINGS, loose), linalg.block_diag(np.eye(2), loose), 2)


def test_a_large_structure_with_massless_rotations_keeps_its_response_and_its_sparsity():
    nodes, element = 400, 1e7 * np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    K, M = sparse.lil_array(sparse.diags_array(np.tile([1e6, 0], nodes))), sparse.diags_array(np.tile([1e3, 0], nodes))
    for k in range(0, 2 * nodes - 2, 2):
        K[k : k + 4, k : k + 4] += element
    (mode,) = structure(K, M, 1).modes.values()
    assert not mode.is_singular and mode.E.nnz < 5 * mode.size
    for rate in (0.0, 30.0, 300.0):
        damping = 0.02 / (4 * np.pi) * (12 * np.pi**2 * M + K)
        exact = spsolve(sparse.csc_array(K + 1j * rate * damping - rate**2 * M), np.eye(2 * nodes, 1))[0]
        assert Response(mode)(rate).item() == pytest.approx(exact, rel=1e-5)


def test_dirichlet_rows_of_a_heat_model_leave_it_to_the_sparse_route():
    count, ones = 52, np.ones(51)
    k = sparse.diags_array([-ones, np.r_[1, 2 * ones[1:], 1], -ones], offsets=[-1, 0, 1]) * 51
    m = sparse.diags_array([ones, np.r_[2, 4 * ones[1:], 2], ones], offsets=[-1, 0, 1]) / 306
    K, M, free = (
        sparse.kron(k, m) + sparse.kron(m, k),
        sparse.kron(m, m),
        sparse.diags_array(1.0 * (np.arange(count**2) >= count)),
    )
    parts = {"A": free - sparse.eye_array(count**2) - free @ K, "E": free @ M, "C": np.eye(1, count**2, count**2 - 1)}
    savemat("plate.mat", parts | {"B": free @ M @ np.ones((count**2, 1))})
    reduction = h.reduce(h.import_model("plate.mat"))
    assert reduction.projected is not None and gain(reduction.model) == pytest.approx(0.5, rel=0.01)


def test_the_published_bridge_gets_a_model_within_one_percent(shared):
    ports = {"loads": {"push": "3171.UY"}, "probes": {"sag": "3171.UY"}}
    model = h.import_model(sorted((shared / "data/field/bridge").iterdir()), damping=(0.01, 0.834, 1.514), **ports)
    full, small = (Response(*one.modes.values()) for one in (model, h.reduce(model, best_effort=True).model))
    rates = 2 * np.pi * np.array([0, 0.8339, 0.9025, 1.5136, 4])
    assert max(abs(full(rate) - small(rate)) for rate in rates) < 0.01 * abs(full(rates[1]))
