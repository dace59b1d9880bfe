"""Files that could be misread: each is read rightly, or ``import`` stops and names the option that decides."""

import json
from pathlib import Path

import fmpy
import h5py
import numpy as np
import pytest
from scipy import io, linalg, signal, sparse

import hybrid2fmu as h
from hybrid2fmu.si_units import base_unit, modelica_unit
from tests.samples import ROOT
from tests.tanks import tanks

pytestmark = pytest.mark.usefixtures("cli")
K = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]]) * 1000
PORTS = {"B": [[0.0], [0], [1]], "C": [[0.0, 0, 1]]}
LAG = {"A": [[-0.1]], "B": [[0.001]], "C": [[1]], "input_names": ["power"], "output_names": ["T"]}


def saved(name, **variables):
    Path(name).write_text(json.dumps(variables)) if name.endswith(".json") else io.savemat(name, variables)
    return name


def steady_gain(mode):
    return (mode.D - mode.C @ np.linalg.solve(*mode.explicit)).item()


@pytest.mark.parametrize("mass", ["1,1, 1,1, 50.\n3,1, 3,1, 2.\n", "3,1, 3,1, 2.\n"])
def test_rows_are_matched_by_their_labels(mass):
    Path("M.mtx").write_text(mass)
    Path("K.mtx").write_text("1,1, 1,1, 1e36\n2,1, 1,1, -100.\n2,1, 2,1, 200.\n3,1, 2,1, -100.\n3,1, 3,1, 100.\n")
    Path("B.csv").write_text("0\n0\n1\n"), Path("C.csv").write_text("0,0,1\n")
    (mode,) = h.import_model(["M.mtx", "K.mtx", "B.csv", "C.csv"], variables=["M=M", "K=K"]).modes.values()
    poles = linalg.eigvals(mode.A.toarray(), mode.E.toarray())
    assert np.abs(poles[np.isfinite(poles)]) == pytest.approx([5, 5])


@pytest.mark.parametrize("as_pages", [False, True])
def test_terms_of_a_sum_are_not_taken_for_modes(as_pages):
    terms = [np.diag([-1.0, 0, 0]), np.diag([0, 0, -1.0]), -K]
    cell = np.empty(3, object)
    cell[:] = terms
    file = saved("rod.mat", A=np.stack(terms, axis=2) if as_pages else cell, **PORTS)
    with pytest.raises(h.InputError, match=r"terms of a sum.*--pick 1-3") as refusal:
        h.import_model(file)
    advised = str(refusal.value).split('"')[1]
    assert pytest.approx(-K + 2.5 * terms[0]) == h.import_model(file, variables=[advised]).modes["rod"].A
    assert len(h.import_model(file, pick=["1-3"]).modes) == 3


def test_one_triangle_is_mirrored_if_the_mass_shows_it_and_else_asked_about(caplog):
    whole = saved("whole.mat", mass=np.triu(np.eye(3) + 0.1), stiffness=np.triu(K), damping=np.triu(K) / 99, **PORTS)
    assert steady_gain(h.import_model(whole).modes["whole"]) == pytest.approx(0.003) and "mirrored" in caplog.text
    lumped = saved("m.mat", mass=np.eye(3), stiffness=sparse.tril(K), damping=np.eye(3), **PORTS)
    heat = saved("heat.mat", E=np.triu(np.eye(3) + 0.1), A=-np.triu(K), **PORTS)
    for file in (lumped, heat):
        with pytest.raises(h.InputError, match=r"triangular.*--triangles mirror"):
            h.import_model(file)
        gains = [steady_gain(*h.import_model(file, triangles=one).modes.values()) for one in ("mirror", "keep")]
        assert gains == pytest.approx([0.003, 0.001])


def test_names_that_only_look_like_further_modes(caplog):
    A = np.diag([-1.0, -2, -3])
    assert list(h.import_model(saved("a.mat", A_fan_off=A, A_fan_on=2 * A, **PORTS)).modes) == ["fan_off", "fan_on"]
    assert len(h.import_model(saved("b.mat", sys={"A": A, "As": 2 * A} | PORTS)).modes) == 1
    assert "Not used, though named like a part of the model: sys.As" in caplog.text


@pytest.mark.parametrize("key", ["input_units", "output_units", "state_units"])
def test_modes_in_different_units_are_refused(key):
    def imported(*units):
        return h.import_model([saved(f"m{k}.json", **LAG, **{key: [unit]}) for k, unit in enumerate(units)])

    with pytest.raises(h.InputError, match="is in W in mode m0, and in kW in mode m1"):
        imported("W", "kW")
    assert len(imported("N.m", "Nm", "").modes) == 3


def test_a_deviation_is_in_kelvins_and_an_absolute_input_starts_at_its_operating_value(compiler):
    file = saved("room.json", **LAG, output_units=["degC"], x_op=[20], u_op=[200], y_op=[20])
    assert h.import_model(file).outputs[0].unit == "K"
    model = h.import_model(file, keep_operating_point=True)
    run = fmpy.simulate_fmu(str(h.export(model, "room.fmu", backend="c")), stop_time=100)
    assert (model.outputs[0].unit, run["T"][-1]) == ("degC", pytest.approx(20))


def test_a_discrete_real_input_of_an_fmu_is_an_input(tmp_path, compiler):
    model = h.import_model(tanks(tmp_path, compiler, variability="discrete"), parameters=[{"valve": 0}])
    assert pytest.approx(np.eye(2)) == model.modes["valve_0"].B


@pytest.mark.parametrize("name", ["start", "matrix", "cell"])
def test_an_empty_value_of_octave_is_not_read_as_its_size(name):
    model = h.import_model(ROOT / "tests" / "cases" / "reading" / f"empty_{name}.mat")
    assert model.size == 2 and not model.initial_state.any()


def test_an_improper_transfer_function_is_refused_by_name():
    with pytest.raises(h.InputError, match="pid: it has no state-space form"):
        h.from_state_space({"pid": signal.lti([0.1, 2, 1], [1, 0])})


def test_sample_times_go_with_the_modes_and_may_differ_by_round_off():
    found = h.from_state_space({"a": signal.dlti([1], [1, -0.5], dt=0.3), "b": signal.dlti([1], [1, 0], dt=3 * 0.1)})
    model = h.HybridModel("plant", found.modes, [h.Transition("a", "go", "b")])
    assert h.simulate(model, h.Scenario([0, 30], [1, 1])).outputs[-1] == pytest.approx(2)
    with pytest.raises(h.InputError, match="mode 'c' is continuous"):
        h.HybridModel("plant", {**found.modes, "c": h.Mode([[-1]], [1], [1])})


def test_zeros_and_poles_keep_their_response():
    low_pass = signal.dlti(*signal.butter(6, 0.002, output="zpk"), dt=0.001)
    assert h.simulate(h.from_state_space(low_pass), h.Scenario([0, 20], [1, 1])).outputs[-1] == pytest.approx(1)
    zeros, poles = np.array([-1e-4, 2j, -2j]), np.array([-1e-3, -3e-4, -1 + 1j, -1 - 1j, -1e-5])
    (mode,) = h.from_state_space(signal.lti(zeros, poles, 3e-16)).modes.values()
    for s in (0, 1e-4j, 3j):
        found = mode.C @ np.linalg.solve(s * np.eye(5) - mode.A, mode.B)
        assert found.item() == pytest.approx(3e-16 * np.prod(s - zeros) / np.prod(s - poles), rel=1e-9, abs=0)


def test_the_units_of_openfast():
    torque = {"kg": 1, "m": 2, "s": -2}
    assert [base_unit(one) for one in ("Nm", "N-m", "kN-m")] == [torque, torque, torque | {"factor": 1000}]
    assert base_unit("rpm") == {"rad": 1, "s": -1, "factor": pytest.approx(np.pi / 30)}
    assert [modelica_unit(one) for one in ("Nm", "kN-m", "rpm")] == ["N.m", "kN.m", "rev/min"]


@pytest.mark.parametrize("is_split", [False, True])
def test_tables_in_json_are_matched_by_their_labels(is_split):
    def write(name, rows, columns, entries):
        table = {column: dict(zip(rows, own, strict=True)) for column, *own in zip(columns, *entries, strict=True)}
        Path(name).write_text(json.dumps({"columns": columns, "index": rows, "data": entries} if is_split else table))
        return name

    files = [
        write("A.json", ["p", "q"], ["p", "q"], [[-1, 0], [0, -4]]),
        write("B.json", ["q", "p"], ["force"], [[8], [1]]),
        write("C.json", ["sum"], ["p", "q"], [[1, 1]]),
    ]
    (mode,) = h.import_model(files).modes.values()
    assert steady_gain(mode) == pytest.approx(3)


@pytest.mark.parametrize("kind", ["csr", "csc", None])
def test_a_sparse_group_in_hdf5_must_say_how_it_is_stored(kind):
    A = sparse.csr_array([[-1.0, 3.0], [0.0, -2.0]]).asformat(kind)
    with h5py.File("model.h5", "w") as file:
        for part in ("data", "indices", "indptr"):
            file[f"A/{part}"] = getattr(A, part)
        file["A"].attrs.update({"shape": A.shape} | ({"encoding-type": f"{kind}_matrix"} if kind else {}))
        file["B"], file["C"] = [[0.0], [1.0]], [[1.0, 0.0]]
    if kind is None:
        with pytest.raises(h.InputError, match="by rows or by columns"):
            h.import_model("model.h5")
    else:
        assert steady_gain(*h.import_model("model.h5").modes.values()) == pytest.approx(1.5)


def old_object(name, **fields):
    record = np.empty((1, 1), [(key, object) for key in fields])
    for key, value in fields.items():
        record[0, 0][key] = value
    return io.matlab.MatlabObject(record, name)


def cell(*items):
    column = np.empty((len(items), 1), object)
    for row, item in enumerate(items):
        column[row, 0] = item if isinstance(item, str) else np.array(item, float, ndmin=2)
    return column


@pytest.mark.parametrize("delay", [0.0, 0.3])
def test_an_ss_object_of_an_old_matlab(delay):
    lti = old_object("lti", ioDelay=delay, InputDelay=0.0, OutputDelay=0.0, Ts=0.0, InputName=cell("force"))
    matrices = {"a": cell(-2, -4), "b": cell(1, 1), "c": cell(6, 6), "e": cell(*[np.zeros((0, 0))] * 2)}
    file = saved("old.mat", plant=old_object("ss", **matrices, d=np.array([[[0.0, 1.0]]]), lti=lti))
    if delay:
        with pytest.raises(h.InputError, match="has a delay"):
            h.import_model(file)
        return
    model = h.import_model(file)
    assert [(mode.A.item(), mode.D.item()) for mode in model.modes.values()] == [(-2, 0), (-4, 1)]
    assert model.inputs[0].name == "force"
