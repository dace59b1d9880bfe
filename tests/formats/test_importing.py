import json
import struct
import zipfile

import numpy as np
import pytest
from scipy import signal, sparse
from scipy.io import loadmat, mmread, savemat

import hybrid2fmu as h
from hybrid2fmu.formats.fmu.probe import Probe
from hybrid2fmu.formats.readers.data_files import read_variables
from tests.formats.files import NEW_MO, OLD_MO, PLAIN, A, B, C, D, cell, write_dymola, write_hdf5, write_market
from tests.samples import example, rod

DOUBLED = PLAIN | {"A": 2 * A}
STRUCTS = np.array([[tuple(PLAIN.values()), tuple(DOUBLED.values())]], dtype=[(key, object) for key in PLAIN])


def assert_modes(model, *scales):
    assert len(model.modes) == len(scales)
    for mode, scale in zip(model.modes.values(), scales, strict=True):
        assert [part.tolist() for part in (*mode.explicit, mode.C, mode.D)] == [
            x.tolist() for x in (scale * A, B, C, D)
        ]


@pytest.mark.parametrize(
    ("variables", "scales"),
    [
        (PLAIN, [1]),
        ({key.lower(): value for key, value in PLAIN.items()}, [1]),
        ({f"plant_{key}": value for key, value in PLAIN.items()} | {"bandwidth": 3.0, "data": np.eye(2)}, [1]),
        ({f"{key}lin": value for key, value in PLAIN.items()}, [1]),
        (PLAIN | {"A": sparse.csc_array(A), "B": B.astype(np.uint8), "C": C.astype(np.int16), "E": [], "Ts": 0}, [1]),
        (PLAIN | {"Ad": np.eye(2), "Bd": B, "Cd": C, "Ts": 0.1}, [1]),
        (PLAIN | {"a": 5.0, "e": 2.718}, [1]),
        ({"nx": 2, "ABCD": np.block([[A, B], [C, D]])}, [1]),
        ({"results": {"sys": PLAIN}}, [1]),
        ({"A_1": A, "A_2": 2 * A, "B": B, "C": C, "D": D}, [1, 2]),
        ({key: cell(PLAIN[key], DOUBLED[key]) for key in PLAIN}, [1, 2]),
        ({key: np.dstack([PLAIN[key], DOUBLED[key]]) for key in PLAIN}, [1, 2]),
        (PLAIN | {"A": np.dstack([A, 2 * A, 3 * A])}, [1, 2, 3]),
        ({"sys": STRUCTS}, [1, 2]),
        ({"sys": cell(PLAIN, DOUBLED)}, [1, 2]),
    ],
)
def test_matlab_layouts(tmp_path, variables, scales):
    savemat(tmp_path / "m.mat", variables, do_compression=len(scales) > 1)
    assert_modes(h.import_model(tmp_path / "m.mat"), *scales)


def test_other_kinds_of_file(tmp_path):
    savemat(tmp_path / "v4.mat", PLAIN | {"A": sparse.csc_array(A)}, format="4")
    write_hdf5(tmp_path / "v73.mat")
    np.savez_compressed(tmp_path / "m.npz", **PLAIN)
    (tmp_path / "m.json").write_text(json.dumps({key: value.tolist() for key, value in PLAIN.items()}))
    sparse.save_npz(tmp_path / "A.npz", sparse.csr_array(A))
    np.save(tmp_path / "B.npy", B.ravel())
    (tmp_path / "C.csv").write_text(",x1,x2\ny,3,4\n")
    (tmp_path / "D.txt").write_text("% feedthrough\n 5.0D-01\n")
    for names in ("v4.mat", "v73.mat", "m.npz", "m.json", "A.npz B.npy C.csv D.txt"):
        assert_modes(h.import_model([tmp_path / name for name in names.split()]), 1)
    assert_modes(h.import_model(write_market(tmp_path)), 1)
    assert h.import_model(tmp_path / "v73.mat").inputs[0].name == "heat"
    np.savez(tmp_path / "stack.npz", **{key: np.stack([PLAIN[key], DOUBLED[key]]) for key in PLAIN})
    assert_modes(h.import_model(tmp_path / "stack.npz"), 1, 2)


@pytest.mark.parametrize(
    "text", ["-1.5,2\n0.25,-3", "T\n\n-1,5;2\n0,25;-3", "-1,5\t2\n0,25\t-3", " -1.5  2\n .25 -3", "-1.5, 2\n0.25, -3"]
)
def test_delimited_matrices(tmp_path, text):
    (tmp_path / "A.csv").write_text(text)
    assert read_variables(tmp_path / "A.csv")["A"].tolist() == A.tolist()


def test_an_empty_cell_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "A.csv").write_text(",2.5,0\n1,2,3\n4,5,6\n")
    with pytest.raises(h.InputError, match="line 1, column 1: the cell is empty"):
        read_variables(tmp_path / "A.csv")


def test_dymola_and_openmodelica_keep_names_and_say_what_is_dropped(tmp_path, caplog):
    write_dymola(tmp_path / "dslin.mat", 2)
    (tmp_path / "new.mo").write_text(NEW_MO)
    (tmp_path / "old.mo").write_text(OLD_MO)
    model = h.import_model([tmp_path / name for name in ("old.mo", "dslin.mat", "new.mo")])
    assert_modes(model, 1, 2, 1)
    assert (model.switched, model.events) == (True, ("old", "dslin", "new"))
    assert model.inputs + model.outputs == (h.Signal("valve_opening", "", "valve.opening"), h.Signal("T_1", "", "T[1]"))
    assert caplog.text.count("operating point") == 2


def test_inputs_are_matched_by_name_across_files(tmp_path):
    for name, inputs in (("a", "pq"), ("b", "qp"), ("c", "pr")):
        write_dymola(tmp_path / f"{name}.mat", inputs=inputs)
    assert h.import_model([tmp_path / "a.mat", tmp_path / "b.mat"]).modes["b"].D.tolist() == [[1, 0.5]]
    with pytest.raises(h.InputError, match="not those of the first mode"):
        h.import_model([tmp_path / "a.mat", tmp_path / "c.mat"])
    assert_modes(h.import_model([tmp_path / "a.mat", tmp_path / "c.mat"], inputs=["p"]), 1, 1)


def test_options_choose_where_the_guess_cannot(tmp_path):
    savemat(tmp_path / "m.mat", {"full": cell(PLAIN, DOUBLED), "small": {"A": -1, "B": 1, "C": 1}, "K": -A, "F": B})
    with pytest.raises(h.InputError, match=r"ambiguous.*--variable"):
        h.import_model(tmp_path / "m.mat")
    picked = h.import_model(tmp_path / "m.mat", variables=["full"], pick=[2], modes=["hot"])
    assert_modes(picked, 2)
    assert picked.initial_mode == "hot"
    named = h.import_model(tmp_path / "m.mat", variables=["A=-K", "B=F"], states_as_outputs=True, outputs=["x2"])
    assert (named.modes["m"].A.tolist(), named.modes["m"].C.tolist()) == (A.tolist(), [[0, 1]])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (PLAIN | {"Ts": 0.01}, "discrete-time"),
        ({"sys": PLAIN | {"Ts": -1}}, "discrete-time"),
        (PLAIN | {"A": 1j * A}, "complex"),
        ({"A": A, "B": B}, "--states-as-outputs"),
        ({"A": cell(A, A, A), "B": cell(B, B), "C": C}, "B has 2 modes"),
        (PLAIN | {"A": np.zeros((2, 2, 1001))}, "over the limit"),
        ({"A": cell(A, np.zeros((0, 0)), A), "B": B, "C": C}, "--pick among the others: 1,3"),
        ({"K": A}, "no state-space matrices"),
    ],
)
def test_refusals(tmp_path, variables, message):
    savemat(tmp_path / "m.mat", variables)
    with pytest.raises(h.InputError, match=f"m.mat.*{message}"):
        h.import_model(tmp_path / "m.mat")


def test_declared_sizes_and_nesting_are_refused_before_they_are_allocated(tmp_path):
    savemat(tmp_path / "wide.mat", {"A": A})
    raw = (tmp_path / "wide.mat").read_bytes()
    (tmp_path / "wide.mat").write_bytes(raw.replace(struct.pack("<ii", 2, 2), struct.pack("<ii", 10**9, 10**9), 1))
    deep = A
    for _ in range(40):
        deep = cell(deep)
    savemat(tmp_path / "deep.mat", {"A": deep})
    (tmp_path / "wide.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n2000000000 2000000000 1\n1 1 1\n"
    )
    (tmp_path / "wide.mo").write_text(NEW_MO.replace("n = 2", "n = 999999999"))
    with zipfile.ZipFile(tmp_path / "wide.npz", "w") as archive, archive.open("A.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    for name in ("wide.mat", "deep.mat", "wide.mtx", "wide.mo", "wide.npz"):
        with pytest.raises(h.InputError, match="over the limit"):
            h.import_model(tmp_path / name)


def test_nothing_is_unpickled_run_or_unpacked_outside(tmp_path):
    np.savez(tmp_path / "m.npz", A=np.array([{}], object))
    (tmp_path / "m.mo").write_text(NEW_MO.replace("0.25", "sin(1)"))
    with zipfile.ZipFile(tmp_path / "m.fmu", "w") as archive:
        archive.writestr("../outside.txt", "x")
    for name, message in (("m.npz", "pickled"), ("m.mo", "not evaluated"), ("m.fmu", "outside its folder")):
        with pytest.raises(h.InputError, match=message):
            h.import_model(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["cells.mat", "packed.mat", "v4.mat", "v73.mat", "m.npz", "m.mo", "m.A", "m.C", "A.csv", "m.json", "s.csv"]
)
def test_damaged_files_are_read_or_refused_and_never_crash(tmp_path, name):
    for file, packed in (("cells.mat", False), ("packed.mat", True)):
        savemat(tmp_path / file, {"sys": cell(PLAIN | {"A": sparse.csc_array(A), "name": "a"})}, do_compression=packed)
    write_dymola(tmp_path / "v4.mat")
    write_hdf5(tmp_path / "v73.mat")
    write_market(tmp_path)
    np.savez(tmp_path / "m.npz", **PLAIN)
    texts = {"m.mo": NEW_MO, "A.csv": "a;b\n1,5;2\n3;4\n", "s.csv": "Time [s];power;event\n0;1,5;open\n1;2;\n"}
    for file, text in (texts | {"m.json": json.dumps({key: x.tolist() for key, x in PLAIN.items()})}).items():
        (tmp_path / file).write_text(text)
    sound, random, refused = (tmp_path / name).read_bytes(), np.random.default_rng(0), 0
    for turn in range(150):
        raw = bytearray(sound[: random.integers(len(sound))] if turn % 5 == 0 else sound)
        for at in random.integers(len(sound), size=2 * bool(turn % 5)):
            raw[at] = random.choice([0, 1, 9, 44, 45, 57, 127, 255, random.integers(256)])
        (tmp_path / name).write_bytes(raw)
        try:
            h.load_scenario(tmp_path / name, example("oven")) if name == "s.csv" else h.import_model(tmp_path / name)
        except h.InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("target", ["c2", "c3"])
@pytest.mark.parametrize("is_exact", [True, False])
def test_an_fmu_is_linearised_for_each_set_of_parameters(fmu_of, monkeypatch, target, is_exact):
    built = Probe.__init__

    def init(self, *arguments):
        built(self, *arguments)
        self.has_derivatives = is_exact

    monkeypatch.setattr(Probe, "__init__", init)
    oven = example("oven")
    model = h.import_model(fmu_of(oven, target), parameters=[{"event_open": 0}, {"event_open": 1, "power": 5}])
    assert [(one.name, one.unit) for one in model.inputs + model.outputs] == [
        ("power", "W"),
        ("air", "K"),
        ("core", "K"),
    ]
    for found, known in zip(model.modes.values(), oven.modes.values(), strict=True):
        assert np.allclose(np.hstack(found.explicit), np.hstack(known.explicit), rtol=1e-8, atol=1e-12)
        assert np.allclose(found.C, known.C)
    with pytest.raises(h.InputError, match="Model Exchange"):
        h.import_model(fmu_of(oven))


def test_scipy_objects():
    model = h.from_state_space([signal.StateSpace(A, B, C, D), signal.StateSpace(2 * A, B, C, D)])
    assert_modes(h.from_state_space(h.to_scipy(model)), 1, 2)
    with pytest.raises(h.InputError, match="discrete-time"):
        h.from_state_space(signal.StateSpace(A, B, C, D, dt=True))


def test_python_control_objects():
    control = pytest.importorskip("control")
    model = h.from_state_space({"only": control.ss(A, B, C, D, inputs=["force"])})
    assert_modes(model, 1)
    assert h.to_control(model)["only"].input_labels == ["force"]
    assert np.allclose(
        control.dcgain(h.to_control(rod(5))["fan0"]),
        -rod(5).modes["fan0"].C @ np.linalg.solve(*rod(5).modes["fan0"].explicit),
    )


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("formats/FOWT_1p6_LPV.mat", (12, 6, 4, 5)),
        ("formats/abcd_mimo.mat", (1, 3, 2, 2)),
        ("formats/simple_test_linearized_model.mo", (1, 2, 1, 1)),
        ("rail/rail_5177.mat", (1, 5177, 7, 6)),
        ("formats/Gen1Lin_trajectory_not_a_linear_model.mat", "result file"),
        ("formats/NREL5MW_linearised_4to25.mat", (22, 30, 9, 39)),
        ("field/openfast/lin_02.1.lin", (1, 106, 10, 108)),
        ("field/boom/second_order.mat", (1, 1200, 2, 2)),
        ("field/grid.mat", (2, 52, 4, 4)),
        ("field/heli.mat", "--states-as-outputs"),
        ("formats/dslin_OpenIPSL.mat", "no C"),
        ("formats/testSyncBuck.mat", "no C"),
        ("platoon.json", "no C"),
        ("formats/matjl_cell.mat", "no state-space"),
        ("rail/ODE_unit_matrices_371.mat", "no state-space"),
        ("slicot/MNA_1.mat", "no C"),
        ("slicot/Orr-Som.mat", "complex"),
    ],
)
def test_public_files(shared, name, outcome):
    if isinstance(outcome, str):
        with pytest.raises(h.InputError, match=outcome):
            h.import_model(shared / "data" / name)
    else:
        model = h.import_model(shared / "data" / name)
        assert (len(model.modes), model.size, len(model.inputs), len(model.outputs)) == outcome


def test_public_files_give_the_right_numbers(shared):
    data = shared / "data"
    dymola, plain = (h.import_model(data / f"house/{name}.mat").modes[name] for name in ("dslinOld", "ssm_Old"))
    assert np.array_equal(dymola.A, plain.A)
    assert np.array_equal(dymola.C, plain.C)
    # The plain file's authors merged each zone's convective and radiative heat input into one.
    merged = np.hstack([0.6 * dymola.B[:, :6] + 0.4 * dymola.B[:, 6:12], dymola.B[:, 12:]])
    assert np.allclose(merged, plain.B, rtol=1e-14, atol=0)
    (rail,) = h.import_model(data / "formats/rail_1357_c60.A").modes.values()
    assert all(abs(mmread(data / f"formats/rail_1357_c60.{key}") - getattr(rail, key)).max() == 0 for key in "ABCE")
    turbine = h.import_model(data / "formats/FOWT_1p6_LPV.mat")
    assert np.array_equal(turbine.modes["mode7"].B, loadmat(data / "formats/FOWT_1p6_LPV.mat")["B_cell"][6, 0])
    assert read_variables(data / "formats/matjl_array.mat")["a2x2"].tolist() == [[1, 3], [4, 2]]
    assert read_variables(data / "formats/matjl_sparse.mat")["sparse_eye"].trace() == 20
    assert [item["a"].item() for item in read_variables(data / "formats/matjl_struct.mat")["s2"]] == [1, 2]
