"""What a file says about itself wins over the position of its entries."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg
from scipy.io import savemat

import hybrid2fmu as h

MASSES = """parameters = [{ name = "k", min = 0, max = 30 }]
[modes.run]
M = [[1, 0], [0, 1]]
K = [[2, -1], [-1, 1]]
damping = { ratio = 0.02, at_hz = [0.1, 0.3] }
B = [0, 1]
C = [0, 1]
"""


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gain(mode):
    return -(mode.C @ np.linalg.solve(*mode.explicit)).item()


@pytest.mark.parametrize("is_cell", [False, True])
def test_each_index_of_an_array_is_one_parameter(is_cell):
    A = np.empty((3, 2), object)
    for (i, j), _ in np.ndenumerate(A):
        A[i, j] = np.array([[-1.0 - i, 0], [1, -10 - 10 * j]])
    pages = A if is_cell else np.array(A.tolist()).transpose(2, 3, 0, 1)
    savemat("grid.mat", {"A": pages, "B": [[1.0], [0]], "C": [[0, 1.0]]})
    p, q = {"p": [1, 2, 3]}, {"q": [10, 20]}
    for at, values in ((p | q, [3, 10]), (q | p, [10, 3])):
        assert gain(h.import_model("grid.mat", at=at).at(values).modes["run"]) == pytest.approx(1 / 30)
    with pytest.raises(h.InputError, match="an array of 3 x 2, and --at gives 2 x 3 x 2"):
        h.import_model("grid.mat", at=q | p | {"r": [0, 1]})


def test_the_python_api_keeps_each_named_state_over_a_transition():
    first = h.Mode([[-2, 1], [1, -1]], [1, 0], [0, 1], states=["wall", "air"])
    second = h.Mode([[-1, 1], [1, -2]], [0, 1], [1, 0], states=["air", "wall"])
    run = h.Scenario([0, 1, 1], [1, 1, 1], ["", "", "b"])
    for steps, is_kept in ((None, True), ([h.Transition("a", "b", "b", np.eye(2))], False)):
        model = h.HybridModel("room", {"a": first, "b": second}, steps).replace(name="again")
        before, after = h.simulate(model, run).outputs[1:, 0]
        assert (after == pytest.approx(before)) == is_kept
    with pytest.raises(h.InputError, match="differ in their names"):
        h.HybridModel("room", {"a": first, "b": second.replace(states=["air", "roof"])})


def test_a_damping_beside_m_and_k_is_no_feedthrough():
    K = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-K, -0.1 * K]])
    savemat("chain.mat", {"A": A, "B": np.eye(6)[:, [3]], "C": np.eye(6)[[0]], "M": np.eye(3), "D": 0.1 * K, "K": K})
    assert gain(*h.import_model("chain.mat").modes.values()) == pytest.approx(0.75)


def test_a_continuous_model_stays_so_whatever_python_controls_default_is(monkeypatch):
    control = pytest.importorskip("control")
    monkeypatch.setitem(control.config.defaults, "control.default_dt", 0.1)
    assert h.to_control(h.HybridModel("lag", {"a": h.Mode([[-1]], [1], [1])}))["a"].dt == 0


def test_rayleighs_damping_follows_the_terms_of_the_stiffness():
    Path("m.toml").write_text(MASSES + "[modes.run.per.k]\nK = [[1, 0], [0, 0]]\n")
    pole = max(linalg.eigvals(h.load("m.toml").at([30]).modes["run"].explicit[0]), key=abs)
    low, high = 0.2 * np.pi, 0.6 * np.pi
    assert -pole.real / abs(pole) == pytest.approx(0.02 / (low + high) * (low * high / abs(pole) + abs(pole)))


@pytest.mark.parametrize(("key", "known"), [("B", 5), ("C", 5), ("offset", 2)])
def test_a_term_of_a_second_order_mode_has_an_entry_for_each_degree_of_freedom(key, known):
    Path("m.toml").write_text(MASSES + f"[modes.run.per.k]\n{key} = [1, 0]\n")
    mode = h.load("m.toml").at([3]).modes["run"]
    assert gain(mode) == pytest.approx(known) and mode.offset.tolist() == [0, 0, 3 * (key == "offset"), 0]


def test_our_own_mat_file_keeps_its_parameters_or_is_refused():
    Path("m.toml").write_text(MASSES + "[modes.run.per.k]\nK = [[1, 0], [0, 0]]\n")
    h.save(h.load("m.toml"), "m.mat")
    assert [one.name for one in h.import_model("m.mat", drop_states=[1]).parameters] == ["k"]
    with pytest.raises(h.InputError, match="would turn into modes"):
        h.import_model("m.mat", outputs=[1])


def test_a_wind_speed_that_overflowed_its_field_is_left_out():
    counts = "".join(f"   Number of {what}: 1\n" for what in ("continuous states", "inputs", "outputs"))
    parts = "".join(f"{letter}: 1 x 1\n {value}\n" for letter, value in zip("ABCD", (-1, 3, 3, 0), strict=True))
    Path("run.1.lin").write_text(f"Linearized model: x\n   Wind Speed: ********** m/s\n{counts}{parts}")
    assert gain(*h.import_model("run.1.lin").modes.values()) == 9
