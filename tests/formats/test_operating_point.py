"""Offsets in model files, and operating points by ``import``."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import loadmat, savemat

import hybrid2fmu as h
from hybrid2fmu.formats.foreign.azimuths import averaged, revolutions
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.formats.native.embedded import MATRICES, MODEL, embed
from tests.formats.files import NEW_MO, PLAIN, A, B, C, D, cell, write_dymola

FREQUENCIES = np.geomspace(1e-3, 10, 300)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loaded(tmp_path, **mode):
    (tmp_path / "m.json").write_text(json.dumps({"modes": {"m": mode}}, default=np.ndarray.tolist))
    return h.load("m.json").modes["m"]


@pytest.mark.parametrize("name", ["m.json", "m.toml", "m.mat", "embedded"])
def test_offsets_are_saved_bit_for_bit(tmp_path, name):
    model = h.HybridModel(
        "m", {"a": h.Mode(A, B, C, offset=[0.1, 1 / 3], output_offset=[293.15]), "b": h.Mode(A, B, C)}
    )
    if name == "embedded":
        members, name = embed(model), "hybrid_model.json"
        (tmp_path / name).write_text(members[MODEL])
        (tmp_path / "matrices.npz").write_bytes(members[MATRICES])
    else:
        h.save(model, name)
    again = h.load(name)
    assert (again.digest, again.modes["a"].offset.tolist()) == (model.digest, [0.1, 1 / 3])


def test_offsets_come_from_files_and_follow_their_states(tmp_path):
    savemat("f.mat", PLAIN | {"f": [[60], [120]], "TimeUnit": "min", "StateName": cell("p", "q")})
    mode = loaded(tmp_path, file="f.mat", offset={"file": "f.mat", "variable": "f"}, output_offset=7, states=["q", "p"])
    assert (mode.offset.tolist(), mode.output_offset.tolist()) == ([2, 1], [7])
    with pytest.raises(h.InputError, match=r"modes\.m.*offset has 3 entries\. Give 2"):
        loaded(tmp_path, **PLAIN, offset=[1, 2, 3])


def test_objects_warn_of_offsets_and_lose_algebraic_equations(caplog):
    mode = h.Mode([[-1, 1], [0, -2]], [0, 4], [1, 0], E=np.diag([1, 0]), offset=[1, 0])
    system = h.to_scipy(h.HybridModel("m", {"m": mode}))["m"]
    assert_allclose(system.C @ np.linalg.solve(np.eye(len(system.A)) - system.A, system.B) + system.D, [[1]])
    assert "no offsets" in caplog.text


def test_large_matrices_stay_sparse(tmp_path):
    model = h.HybridModel("m", {"m": h.Mode(-sparse.identity(3000), np.ones(3000), np.ones(3000))})
    for name in ("m.json", "m.mat"):
        h.save(model, name)
        assert (tmp_path / name).stat().st_size < 1e5
        assert h.load(name).digest == model.digest
    assert sparse.issparse(loadmat("m.mat")["A"][0, 0])
    h.save(h.HybridModel("m", {"m": h.Mode(-sparse.identity(200), np.ones(200), np.ones(200))}), "small.json")
    assert [path.name for path in tmp_path.glob("*.npz")] == ["m.matrices.npz"]


def assert_equations(mode, file, origin, states, inputs, outputs):
    """The mode agrees with the file where what was left out is at its operating value."""
    random = np.random.default_rng(0)
    x, u = np.array(file["x_op"]), np.array(file["u_op"])
    x[states] += random.normal(size=len(states))
    u[inputs] = u[inputs] * 1.1 + 0.1
    dx, du, ours = x - file["x_op"], u - file["u_op"], (x - origin)[states]
    slope, y = file["xdot_op"] + file["A"] @ dx + file["B"] @ du, file["y_op"] + file["C"] @ dx + file["D"] @ du
    assert_allclose(mode.A @ ours + mode.B @ u[inputs] + mode.offset, slope[states], atol=1e-11)
    assert_allclose(mode.C @ ours + mode.D @ u[inputs] + mode.output_offset, y[outputs], atol=1e-11)


def test_operating_points_share_one_origin(caplog):
    random = np.random.default_rng(1)
    shapes = {"A": (3, 3), "B": (3, 2), "C": (2, 3), "D": (2, 2), "x_op": 3, "xdot_op": 3, "u_op": 2, "y_op": 2}
    files = [{key: random.normal(size=shape) for key, shape in shapes.items()} for _ in range(2)]
    np.savez("a.npz", **files[0], state_names=["p", "q", "r"])
    turned = {key: files[1][key][::-1] for key in ("B", "x_op", "xdot_op")}
    turned |= {"A": files[1]["A"][::-1, ::-1], "C": files[1]["C"][:, ::-1], "state_names": ["r", "q", "p"]}
    np.savez("b.npz", **files[1] | turned)
    for dropped in ("p", 1):
        options = {"inputs": [2], "outputs": [2, 1], "drop_states": [dropped], "keep_operating_point": True}
        model = h.import_model(["a.npz", "b.npz"], **options)
        for mode, file in zip(model.modes.values(), files, strict=True):
            assert mode.states == ("q", "r")
            assert_equations(mode, file, files[0]["x_op"], [1, 2], [1], [1, 0])
    assert "is dropped" not in caplog.text
    model = h.import_model("a.npz", states_as_outputs=True, drop_states=["q"], keep_operating_point=True)
    assert model.modes["a"].output_offset.tolist() == files[0]["x_op"][[0, 2]].tolist()
    assert not h.import_model("a.npz").has_offsets


def test_matlab_offsets_in_minutes():
    savemat("m.mat", PLAIN | {"TimeUnit": "min", "Offsets": {"x": [5, 6], "dx": [60, 0], "u": 60, "y": 3}})
    mode = h.import_model("m.mat", keep_operating_point=True).modes["m"]
    assert_allclose([*mode.offset, *mode.output_offset], [1 - 1, -2, 3 - 30])


def test_a_missing_output_point_is_said(tmp_path, caplog):
    (tmp_path / "m.mo").write_text(NEW_MO)
    assert h.import_model("m.mo", keep_operating_point=True).modes["m"].output_offset.tolist() == [4.5]
    assert "no y_op" in caplog.text


def test_refusals_and_their_remedies(tmp_path):
    write_dymola("dslin.mat")
    with pytest.raises(h.InputError, match=r"no operating point.*x_op\.csv"):
        h.import_model("dslin.mat", keep_operating_point=True)
    for name, content in (("x_op", "1\n2\n"), ("u_op", "2\n"), ("y_op", "9\n")):
        (tmp_path / f"{name}.csv").write_text(content)
    mode = h.import_model(["dslin.mat", "x_op.csv", "u_op.csv", "y_op.csv"], keep_operating_point=True).modes["dslin"]
    assert (mode.offset.tolist(), mode.output_offset.tolist()) == ([-2, -4], [9 - 2 * D.item()])
    for extra, options, message in (
        ({"u_op": [1, 2]}, {"keep_operating_point": True}, "u_op has 2 entries"),
        ({"E": 2 * np.eye(2), "xdot_op": [1, 2]}, {"keep_operating_point": True}, "x' or E x'"),
        ({"Offsets": {"f": 1}}, {}, "form that is not read"),
        ({}, {"drop_states": ["1-2"]}, "no state is left"),
        ({}, {"drop_states": [3]}, "--drop-states.*no state 3"),
    ):
        savemat("m.mat", PLAIN | extra)
        with pytest.raises(h.InputError, match=message):
            h.import_model("m.mat", **options)


def turbine(wind, azimuth, speed=1.0, x=(0, 0), **facts):
    facts |= {"wind_speed": wind, "azimuth": azimuth, "rotor_speed": speed}
    point, lists = {"x_op": np.array(x, float)}, {"state_units": ["rad", "deg"]}
    return System({"A": A * (1 + azimuth)}, "f", lists=lists, operating_point=point, facts=facts)


def test_only_samples_of_one_revolution_are_averaged(caplog):
    systems = [
        turbine(9, 0),
        turbine(0, 0),
        turbine(9, 3),
        turbine(0, 3),
        turbine(0, 1, 2),
        turbine(5, 1),
        turbine(5, 1),
    ]
    files = ["a.lin", "slow.1.lin", "b.lin", "slow.2.lin", "fast.1.lin", "c.1.lin", "c.2.lin"]
    assert revolutions(systems, files) == [[0, 2], [1, 3], [4], [5], [6]]
    mean = averaged([turbine(9, 2, x=(0.5, 359)), turbine(9, 0, x=(4.7, 1)), turbine(9, 4, x=(2.6, 3))])
    assert_allclose(mean.matrices["A"], 3 * A)
    assert_allclose(mean.operating_point["x_op"], [4.7, 1])
    assert not re.search("evenly|rotating", caplog.text)
    averaged([turbine(9, 0, rotating_states=3), turbine(9, 1)])
    assert re.search("(?s)not spread evenly.*rotating frame", caplog.text)
    with pytest.raises(h.InputError, match="cannot be averaged"):
        averaged([turbine(9, 0), turbine(9, 3, x=[0])])


def lin_file(path):
    """Read without the product's reader."""
    lines = path.read_text().splitlines()
    found = {}
    tables = {"x": "continuous states", "xdot": "continuous state derivatives", "u": "inputs", "y": "outputs"}
    for (key, title), count in zip(tables.items(), (106, 106, 10, 108), strict=True):
        start = lines.index(f"Order of {title}:") + 3
        found[f"{key}_op"] = np.array([float(line.split()[1]) for line in lines[start : start + count]])
    for at, line in enumerate(lines):
        if title := re.match(r"([ABCD]): +(\d+) x", line):
            found[title[1]] = np.loadtxt(lines[at + 1 : at + 1 + int(title[2])])
    return found


def test_the_floating_turbine(shared, cli):
    paths = sorted((shared / "data/field/openfast").resolve().glob("*.lin"))
    options = "--inputs 1,8,9 --outputs 8,24,61 --drop-states 5 --keep-operating-point"
    assert "averaged over azimuth" in cli(f"import {' '.join(map(str, paths))} {options} -o m.json").stderr
    model = h.load("m.json")
    assert list(model.modes) == ["wind_9", "wind_15", "wind_21"]
    files = list(map(lin_file, paths))
    means = [{key: np.mean([one[key] for one in files[at : at + 3]], axis=0) for key in files[0]} for at in (0, 3, 6)]
    for mode, mean, gain in zip(model.modes.values(), means, (1.45, 1.89, 2.13), strict=True):
        assert_equations(mode, mean, means[0]["x_op"], [k for k in range(106) if k != 4], [0, 7, 8], [7, 23, 60])
        responses = (mode.C @ np.linalg.solve(1j * w * np.eye(105) - mode.A, mode.B) + mode.D for w in FREQUENCIES)
        assert max(np.linalg.norm(G * [1, 1e6, np.pi / 180], 2) for G in responses) == pytest.approx(gain, rel=0.025)
