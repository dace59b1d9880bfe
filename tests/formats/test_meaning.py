"""What a file's variables mean: the same in ``import``, in a model file, and in Python."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

import hybrid2fmu as h
from hybrid2fmu.formats.foreign.account import Account
from tests.formats.files import write
from tests.samples import ROOT

A, B, C = np.array([[-1, 0.5], [0, -2]]), np.array([[1.0], [3]]), np.array([[1.0, 0]])
M = np.diag([10.0, 20])
PLANT = {"A": A, "B": B, "C": C}
TURNED = {"A": A[::-1, ::-1], "B": B[::-1], "C": C[:, ::-1]}
KINDS = ["mat", "npz", "json"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def case(name):
    shutil.copytree(ROOT / "tests/cases/files" / name, ".", dirs_exist_ok=True)


def text(name, content):
    Path(name).write_text(content, encoding="utf-8")
    return name


def whole(*files, top=""):
    modes = (f'[modes.m{number}]\nfile = "{file}"\n' for number, file in enumerate(files))
    return h.load(text("model.toml", top + "\n" + "".join(modes)))


def by_matrix(file):
    lines = (f'{key} = {{ file = "{file}", variable = "{key}" }}\n' for key in "ABC")
    return h.load(text("model.toml", "[modes.m]\n" + "".join(lines)))


WAYS = [h.import_model, whole, by_matrix]


def assert_plant(model, scale=1, D=0, E=None):
    for mode in model.modes.values():
        assert [mode.A.tolist(), mode.B.tolist()] == [(A / scale).tolist(), (B / scale).tolist()]
        assert (mode.C.tolist(), mode.D.tolist()) == (C.tolist(), [[D]])
        assert mode.E is None if E is None else np.array_equal(mode.E, E)


def test_files_that_are_not_used_are_named_and_the_remedy_works(cli):
    case("given-file-ignored")
    line = "import A.csv B.csv C.csv D_matrix.csv M.csv -o out.json"
    result = cli(line)
    assert "M.csv is not used" in result.stderr
    assert "A = A.csv, B = B.csv, C = C.csv, D = zero, E = identity" in result.stderr
    assert cli(f"{line} --json")["unused"] == {"D_matrix.csv": ["D_matrix"], "M.csv": ["M"]}
    told = cli(f"{line} --variable D=D_matrix --variable E=M --json")
    assert (told["unused"], told["taken"]["mode1"]["E"]) == ({}, "M.csv")
    assert_plant(h.load("out.json"), D=2.5, E=M)


@pytest.mark.parametrize("kind", KINDS)
def test_variables_that_are_not_used_are_named(kind, caplog):
    file, account = write(f"m.{kind}", PLANT | {"gain": 3.0, "M": M, "Ts": 0}), Account()
    assert_plant(h.import_model(file, account=account))
    assert account.unused == {file: ["gain", "M"]}
    assert account.taken == {"m": {"file": file, "A": "A", "B": "B", "C": "C", "D": "zero", "E": "identity"}}
    whole(file)
    assert caplog.text.count("named like a part of the model: M.") == 2


def test_fields_and_modes_that_are_not_used_are_named():
    file, account = write("m.json", {"sys": [PLANT | {"rpm": 1}, PLANT | {"rpm": 2}]}), Account()
    h.import_model(file, pick=[2], account=account)
    assert account.unused == {file: ["sys{1}", "sys{2}.rpm"]}


def test_a_file_of_one_matrix_completes_a_system():
    assert_plant(h.import_model([write("m.npz", PLANT), text("D.csv", "2.5\n")]), D=2.5)


@pytest.mark.parametrize("read", [h.import_model, whole])
@pytest.mark.parametrize(("name", "E"), [("comsol-mass-read-as-C", M), ("workspace-vector-e", None)])
def test_exact_names_win(read, name, E):
    case(name)
    assert_plant(read("m.mat"), E=E)


def test_comsol_names_in_other_forms():
    comsol = {"MA": A, "MB": B, "C": C}
    assert_plant(h.import_model(write("m.mat", {"str": comsol | {"MC": M}})), E=M)
    assert_plant(h.import_model(write("m.npz", PLANT | {"MA": M @ A, "MB": M @ B, "Mc": M})))
    assert_plant(h.import_model(write("m.npz", {"MA": A, "MB": B, "MC": C})))
    with pytest.raises(h.InputError, match="Mc is missing"):
        h.import_model(write("m.json", comsol))


@pytest.mark.parametrize(
    ("variables", "message", "option", "D"),
    [
        (PLANT | {"d": 0.3}, "D=d or --variable D=none", "D=d", 0.3),
        (PLANT | {"e": M}, "E=e or --variable E=none", "E=none", 0),
        (PLANT | {"E": B}, "E is 2x1.*E=none", "E=none", 0),
        ({"A_hot": A, "B_hot": B, "c_hot": 2 * C, "C": C}, "C=c_hot or --variable C=C", "C=C", 0),
    ],
)
def test_two_readings_stop_and_the_remedy_works(variables, message, option, D):
    with pytest.raises(h.InputError, match=message):
        h.import_model(write("m.npz", variables))
    assert_plant(h.import_model("m.npz", variables=[option]), D=D)
    with pytest.raises(h.InputError, match="In a model file"):
        whole("m.npz")


@pytest.mark.parametrize("read", [h.import_model, whole])
def test_a_bad_matrix_is_never_zero(read):
    case("json-bad-D-or-E-dropped")
    with pytest.raises(h.InputError, match="D is not a"):
        read("m.json")
    for key, value in (("D", "2.5"), ("E", [[1, None], [0, 1]]), ("D", [[1], [2, 3]]), ("D", {"data": [1]})):
        with pytest.raises(h.InputError, match=f"{key} is not a"):
            read(write("m.json", PLANT | {key: value}))


def test_a_zero_beside_a_file_takes_the_place_of_its_feedthrough():
    write("m.npz", PLANT | {"D": 2.5})
    assert_plant(h.load(text("model.toml", '[modes.m]\nfile = "m.npz"\nD = 0\n')))


def test_files_given_together_share_their_decimal_mark():
    files = [text("A.csv", "-1;0,5\n0;-2\n"), text("B.csv", "1,0\n3,0\n"), text("C.csv", "1;0\n")]
    assert_plant(h.import_model(files))
    lines = (f'{key} = {{ file = "{key}.csv" }}\n' for key in "ABC")
    assert_plant(h.load(text("model.toml", "[modes.m]\n" + "".join(lines))))


def test_flat_vectors_in_a_model_file():
    case("toml-flat-vector")
    assert_plant(h.load("m.toml"))


@pytest.mark.parametrize("read", [h.import_model, whole])
@pytest.mark.parametrize(
    ("name", "file", "message"),
    [("input-delay-dropped", "m.mat", "delay, by sys.InputDelay"), ("json-dt-true", "m.json", "discrete-time, by dt")],
)
def test_delays_and_discrete_time_are_refused(read, name, file, message):
    case(name)
    with pytest.raises(h.InputError, match=message):
        read(file)


@pytest.mark.parametrize("read", WAYS)
@pytest.mark.parametrize("kind", KINDS)
def test_what_a_file_says_counts(read, kind, caplog):
    for key, value, message in (
        ("output_delay", [0, 0.2], "delay"),
        ("discrete", True, "discrete-time"),
        ("continuous", False, "discrete-time"),
        ("time_domain", "discrete", "discrete-time"),
        ("TimeUnit", "months", "fixed length"),
    ):
        with pytest.raises(h.InputError, match=message):
            read(write(f"m.{kind}", PLANT | {key: value}))
    model = read(write(f"m.{kind}", PLANT | {"TimeUnit": "minutes", "x0": [4, 5], "discrete": False, "InputDelay": 0}))
    assert_plant(model, scale=60)
    assert model.initial_state.tolist() == [4, 5]
    assert not caplog.text
    assert not read(write(f"m.{kind}", PLANT | {"x0": [4, 5], "u0": 1})).initial_state.any()
    assert "operating point (x_op, u_op) is dropped" in caplog.text


def test_marks_outside_the_struct_count():
    for variables in ({"dt": 0.1, "sys": PLANT}, PLANT | {"meta": {"sample_time": 0.1}}):
        with pytest.raises(h.InputError, match="discrete-time"):
            h.import_model(write("m.json", variables))
    assert_plant(h.import_model(write("m.json", {"dt": 0.1, "sys": PLANT | {"Ts": 0}})))
    assert_plant(h.import_model(write("m.json", PLANT | {"dt": None, "ts": [0.4, 0.6]})))


def test_one_unit_of_time_for_a_and_b():
    write("m.npz", PLANT | {"TimeUnit": "hours"})
    with pytest.raises(h.InputError, match="differ in their unit of time"):
        h.load(text("model.toml", '[modes.m]\nfile = "m.npz"\nB = [1, 3]\n'))


def test_objects_mean_what_files_do():
    plant = SimpleNamespace(**PLANT, D=0, E=M, time_unit="h", x0=[4, 5], state_labels=["p", "q"])
    turned = SimpleNamespace(**TURNED, D=0, E=M[::-1, ::-1], time_unit="h", state_labels=["q", "p"])
    model = h.from_state_space([plant, turned])
    assert_plant(model, scale=3600, E=M)
    assert model.initial_state.tolist() == [4, 5]
    with pytest.raises(h.InputError, match="delay"):
        h.from_state_space(SimpleNamespace(**PLANT, D=0, input_delay=1))


def test_named_states_in_another_order():
    case("named-states-in-other-order")
    for model in (h.import_model(["a.mo", "b.mo"]), whole("a.mo", "b.mo")):
        assert_plant(model)
        assert [mode.states for mode in model.modes.values()] == [("wall.T", "air.T")] * 2
    steps = 'transitions = [{ from = "m0", event = "go", to = "m1" }]'
    assert whole("a.mo", "b.mo", top=steps).transitions[0].matrix(2).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("read", [lambda *files: h.import_model(files), whole])
@pytest.mark.parametrize("kind", KINDS)
def test_names_are_matched_across_files(read, kind, caplog):
    two = {"B": np.hstack([B, 2 * B]), "input_names": ["f", "g"]}
    first = write(f"a.{kind}", PLANT | two | {"state_names": ["p", "q"]})
    turned = {"B": two["B"][::-1, ::-1], "input_names": ["g", "f"], "state_names": ["q", "p"]}
    for mode in read(first, write(f"b.{kind}", TURNED | turned)).modes.values():
        assert (mode.A.tolist(), mode.B.tolist(), mode.C.tolist()) == (A.tolist(), two["B"].tolist(), C.tolist())
    with pytest.raises(h.InputError, match=r"differ in their names \(p, r\) and in their order"):
        read(first, write(f"b.{kind}", PLANT | two | {"state_names": ["q", "r"]}))
    read(first, write(f"b.{kind}", PLANT | two | {"state_names": ["p", "r"]}))
    assert "differ in their names (q, r), and are matched by position" in caplog.text


def test_each_set_of_matrices_has_its_own_names():
    sets = {f"{key}_a": part for key, part in PLANT.items()} | {f"{key}_b": part for key, part in TURNED.items()}
    assert_plant(h.import_model(write("m.json", sets | {"states_a": ["p", "q"], "state_names_b": ["q", "p"]})))


def test_matrices_named_one_by_one_keep_their_names_and_say_what_is_left(caplog):
    sets = {f"{key}_hot": part for key, part in PLANT.items()} | {f"{key}_icy": part for key, part in TURNED.items()}
    write("m.json", sets | {"hot_states": ["p", "q"], "icy_states": ["q", "p"], "E": M})
    entry = '{0} = {{ file = "m.json", variable = "{0}_{1}" }}\n'
    modes = (f"[modes.{mode}]\n" + "".join(entry.format(key, mode) for key in "ABC") for mode in ("hot", "icy"))
    assert_plant(h.load(text("model.toml", "".join(modes))))
    assert "named like a part of the model: E." in caplog.text
    write("b.json", TURNED | {"states": ["q", "p"]})
    assert_plant(h.load(text("model.toml", '[modes.m]\nfile = "b.json"\nstates = ["p", "q"]\n')))


def test_a_model_file_that_lists_the_files_inputs_orders_them():
    file = write("m.json", PLANT | {"B": np.hstack([B, 2 * B]), "input_names": ["f", "g"]})
    assert whole(file, top='inputs = ["g", "f"]').modes["m0"].B[0].tolist() == [2, 1]
    assert whole(file, top='inputs = ["v", "w"]').modes["m0"].B[0].tolist() == [1, 2]


def test_rows_and_columns_are_matched_by_their_headings():
    files = [text("A.csv", ",p,q\nq,0,-2\np,-1,0.5\n"), text("B.csv", ",f\nq,3\np,1\n"), text("C.csv", ",q,p\nT,0,1\n")]
    lines = (f'{key} = {{ file = "{key}.csv" }}\n' for key in "ABC")
    assert_plant(h.load(text("model.toml", "[modes.m]\n" + "".join(lines))))
    model = h.import_model(files)
    assert_plant(model)
    assert [signal.name for signal in model.inputs + model.outputs] == ["f", "T"]


@pytest.mark.parametrize("suffix", ["json", "toml", "mat"])
def test_names_of_states_are_saved_with_the_resets_that_they_imply(suffix):
    modes = {"a": h.Mode(**PLANT, states=["p", "q"]), "b": h.Mode(**TURNED, states=["q", "p"])}
    model = h.HybridModel("m", modes)
    h.save(model, f"m.{suffix}")
    assert h.load(f"m.{suffix}").modes["b"].states == ("q", "p")
    by_position = h.HybridModel("m", {"a": h.Mode(**PLANT), "b": h.Mode(**TURNED)})
    assert h.load(f"m.{suffix}").digest == model.digest != by_position.digest
    assert modes["a"].replace(A=2 * A).states == ("p", "q")
    assert modes["a"].replace(A=[[-1]], B=[1], C=[1]).states is None


@pytest.mark.parametrize("kind", KINDS)
def test_refusals_name_the_true_cause(kind):
    for variables, message in (
        ({"M": M, "D": M / 10, "K": -A}, "second-order model with no B"),
        ({"M": M, "C": M / 10, "K": -A - A.T, "B": B}, "no C"),
        ({"num": [1], "den": [1, 2]}, "transfer function"),
        ({"Ad": -A / 4, "Bd": B, "Cd": C}, "marked discrete-time, by the name Ad"),
    ):
        with pytest.raises(h.InputError, match=message) as caught:
            h.import_model(write(f"m.{kind}", variables))
        assert "A=K" not in str(caught.value)


def test_the_remedies_of_refusals_work():
    for name, matrix in (("M", M), ("K", -A), ("B", B), ("C", C)):
        mmwrite(f"{name}.mtx", sparse.coo_array(matrix))
    files = [f"{name}.mtx" for name in "MKBC"]
    with pytest.raises(h.InputError, match="--variable A=-K --variable E=M"):
        h.import_model(files)
    (mode,) = h.import_model(files, variables=["A=-K", "E=M"]).modes.values()
    assert np.allclose(mode.explicit[0], np.linalg.solve(M, A))
    assert_plant(h.import_model(write("m.npz", {"Ad": A, "Bd": B, "Cd": C}), variables=["A=Ad", "B=Bd", "C=Cd"]))
    with pytest.raises(h.InputError, match="second-order"):
        h.import_model(write("m.npz", {"M": M, "C": M / 10, "K": -A, "B": B}), variables=["A=-K", "E=M"])


@pytest.mark.parametrize(("poles", "advice"), [([0.9, 0.5], "discrete-time"), ([3.0, 2.0], "Check the signs")])
def test_an_unstable_model_gets_the_advice_that_fits(poles, advice):
    with pytest.raises(h.CertificationError, match=advice) as caught:
        h.reduce(h.HybridModel("m", {"m": h.Mode(np.diag(poles), B, [1, 1])}), 1)
    assert ("signs" in str(caught.value)) == ("signs" in advice)
