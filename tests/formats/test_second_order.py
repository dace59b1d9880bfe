"""Second-order models, in model files and by ``import``."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import loadmat, savemat
from scipy.sparse.linalg import eigs, spsolve

import hybrid2fmu as h
from hybrid2fmu.formats.foreign.account import Account
from hybrid2fmu.model.matrices import dense

M, V, K = np.array([[2, 0.1], [0.1, 3]]), np.array([[0.3, -0.1], [0, 0.2]]), np.array([[50.0, -20], [-20, 20]])
B, C = np.array([[0.0], [1]]), np.array([[1.0, 2]])
S = 0.3 + 2j
MOTION = np.linalg.solve(S * S * M + S * V + K, B)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loaded(**mode):
    Path("m.json").write_text(json.dumps({"modes": {"m": mode}}, default=np.ndarray.tolist))
    return h.load("m.json").modes["m"]


def response(mode, s=S):
    return mode.C @ spsolve(sparse.csc_array(s * mode.E - mode.A), mode.B).reshape(mode.B.shape) + mode.D


def test_the_first_order_form_only_moves_entries():
    mode = loaded(M=M, K=K, damping=V, B=[0, 1], C=C, C_velocity=[3, 0], D=5, offset=[7, 8], output_offset=1)
    assert_allclose(response(mode), (C + S * np.array([3, 0])) @ MOTION + 5)
    assert np.array_equal(mode.A[2:], np.hstack([-K, -V]))
    assert np.array_equal(mode.E[2:, 2:], M)
    assert (mode.offset.tolist(), mode.output_offset.tolist()) == ([0, 0, 7, 8], [1])
    assert_allclose(response(loaded(M=M, K=K, damping=V, B=B, C_velocity=C)), S * C @ MOTION)


def test_rayleigh_damping_has_its_ratio_at_both_frequencies():
    omegas = 2 * np.pi * np.array([1.5, 40])
    mode = loaded(M=np.eye(2), K=np.diag(omegas**2), damping={"ratio": 0.02, "at_hz": [1.5, 40]}, B=B, C=C)
    poles = np.linalg.eigvals(mode.A)
    assert_allclose(-poles.real / abs(poles), 0.02)


@pytest.mark.parametrize(("b", "c"), [(B, [9, 1, 2]), ([9, 0, 1], C)])
def test_fixed_nodes_go(caplog, b, c):
    mass, stiffness = (np.pad(matrix, (1, 0), constant_values=4) for matrix in (M, K))
    stiffness[0, 0] = 1e36
    assert_allclose(response(loaded(M=mass, K=stiffness, damping=V, B=b, C=c)), C @ MOTION)
    assert "1 of 3 degrees of freedom are fixed" in caplog.text
    with pytest.raises(h.InputError, match=r"B has 4 rows\. Give 3 or 2"):
        loaded(M=mass, K=stiffness, B=np.ones((4, 1)), C=c)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": K}, "Remove A"),
        ({"K": None}, "'K' is missing"),
        ({"M": np.eye(3)}, "M has 3 rows"),
        ({"C_velocity": K}, "number of rows"),
        ({"damping": {"ratio": -1, "at_hz": [1, 2]}}, "damping: ratio"),
        ({"damping": {"ratio": 0.1, "at_hz": [0, 2]}}, "two positive"),
        ({"K": 1e31 * K}, "every diagonal entry"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(h.InputError, match=message):
        loaded(**{"M": M, "K": K, "B": B, "C": C} | changes)


@pytest.mark.parametrize(
    ("variables", "options", "damping", "outputs"),
    [
        ({"M": M, "D": V, "K": K, "B": B, "C": C}, {}, "D", C),
        ({"M": M, "E": V, "K": K, "B": B, "C": C}, {}, "E", C),
        ({"M": M, "D": V, "K": K, "B": B, "C": np.eye(2)}, {}, "D", np.eye(2)),
        ({"M": M, "C": V, "K": K, "F": B, "Cp": C, "Cv": C}, {}, "C", (1 + S) * C),
        ({"M": M, "C": V, "K": K, "B": B, "L": C}, {"variables": ["C=L"]}, "C", C),
        ({"M": M, "C": V, "K": K, "B": B}, {"states_as_outputs": True}, "C", np.vstack([np.eye(2), S * np.eye(2)])),
        ({"beam": {"mass": M, "damping": V, "stiffness": K, "B": B, "C": C}}, {}, "beam.damping", C),
        ({"X": M, "Y": V, "Z": K, "B": B, "C": C}, {"variables": ["M=X", "damping=Y", "K=Z"]}, "Y", C),
    ],
)
def test_import_says_which_matrix_is_the_damping(variables, options, damping, outputs):
    savemat("m.mat", variables)
    account = Account()
    assert_allclose(response(h.import_model("m.mat", account=account, **options).modes["m"]), outputs @ MOTION)
    assert (account.taken["m"]["damping"], account.unused) == (damping, {})


def test_sums_and_ports_at_every_degree_of_freedom():
    savemat("m.mat", {"own": M - np.eye(2), "added": np.eye(2), "G": K, "D": V})
    names, account = ["M=own+added", "K=G"], Account()
    with pytest.raises(h.InputError, match="B=identity"):
        h.import_model("m.mat", variables=names)
    model = h.import_model("m.mat", variables=[*names, "B=identity", "C=identity"], inputs=[2], account=account)
    assert_allclose(response(model.modes["m"]), MOTION)
    assert not account.unused


def test_a_whole_mode_may_get_other_damping():
    savemat("m.mat", {"M": M, "D": V, "K": K, "B": B, "C": C})
    assert_allclose(response(loaded(file="m.mat")), C @ MOTION)
    assert not loaded(file="m.mat", damping={"ratio": 0, "at_hz": [1, 2]}).A[2:, 2:].any()


def test_what_is_ambiguous_is_asked():
    for extra, message, remedy in (({}, "no damping matrix", "none"), ({"D": V, "E": V}, "could each be", "E")):
        savemat("m.mat", {"M": M, "K": K, "B": B, "C": C} | extra)
        with pytest.raises(h.InputError, match=f"{message}.*--variable damping="):
            h.import_model("m.mat")
        assert h.import_model("m.mat", variables=[f"damping={remedy}"]).size == 4


def test_an_abaqus_pair_and_its_remedy(caplog):
    def write(name, matrix, nodes=(3, 7)):
        entries = (f"{nodes[i]},1, {nodes[j]},1, {matrix[i, j]}\n" for i in range(2) for j in range(i + 1))
        Path(name).write_text("".join(entries))
        return name

    files = [write("job_MASS1.mtx", M), write("job_STIF1.mtx", K)]
    with pytest.raises(h.InputError, match=r"B\.csv.*C\.csv"):
        h.import_model(files)
    np.savetxt("B.csv", B), np.savetxt("C.csv", C, delimiter=",")
    (mode,) = h.import_model([*files, "B.csv", "C.csv"]).modes.values()
    assert_allclose(response(mode), C @ np.linalg.solve(S * S * M + K, B))
    assert sparse.issparse(mode.A)
    assert "no damping" in caplog.text
    with pytest.raises(h.InputError, match="other degrees of freedom"):
        h.import_model([write("job_MASS1.mtx", M, (3, 8)), files[1], "B.csv", "C.csv"])


def test_the_boom(shared):
    folder = (shared / "data/field/boom").resolve()
    file = loadmat(folder / "second_order.mat")
    (mode,) = h.import_model(folder / "second_order.mat").modes.values()
    stiffness = dense(S * S * file["M"] + S * file["D"] + file["K"])
    assert_allclose(response(mode), file["C"] @ np.linalg.solve(stiffness, dense(file["B"])), rtol=1e-5, atol=1e-12)
    parts = {key: {"file": str(folder / f"MatrixExport_{name}2.mtx")} for key, name in (("M", "MASS"), ("K", "STIF"))}
    ports = {key: {"file": str(folder / "second_order.mat")} for key in "BC"}
    mode = loaded(**parts, **ports, damping={"ratio": 0.01, "at_hz": [1.4, 100]})
    poles = eigs(mode.A.tocsc(), 8, mode.E.tocsc(), sigma=0, v0=np.ones(1200), return_eigenvectors=False)
    assert_allclose(np.sort(abs(poles))[::2] / (2 * np.pi), [1.4139, 1.8725, 28.630, 37.645], rtol=1e-4)
