"""Each tool's files, as that tool saves them."""

import h5py
import numpy as np
import pytest
from matio.utils.matclass import MatlabOpaque
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import hybrid2fmu as h
from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.data_files import read_variables
from hybrid2fmu.formats.readers.variables import Opaque, Text
from hybrid2fmu.model.matrices import dense
from tests.formats import writers
from tests.formats.files import NEW_MO, PLAIN, A, cell
from tests.samples import ROOT

TANK = {"A": [[-1, 0.5], [0, -2]], "B": [[1], [3]], "C": [[1, 0]]}
CASES = dict.fromkeys(["ascii-mat", "hdf5-matrices", "octave-hdf5-mat", "octave-text-mat"], TANK)
CASES |= {"openmodelica-python-dump": TANK, "openfast-lin": {"A": [[0, 1], [-4, -0.1]], "B": [[0], [1]], "C": [[1, 0]]}}
VERSIONS = pytest.mark.parametrize("version", ["v7", "v7.3"])


@pytest.fixture
def read(tmp_path):
    return lambda name, text: read_variables(*writers.text_file(tmp_path / name, text))


@pytest.mark.parametrize("case", CASES)
def test_sample_files(case):
    (mode,) = h.import_model(sorted((ROOT / "tests/cases/files" / case).iterdir())).modes.values()
    assert {key: dense(getattr(mode, key)).tolist() for key in "ABC"} == CASES[case]


@VERSIONS
def test_an_ss_object_has_its_public_properties(tmp_path, version):
    names = np.array([["wärme"]], np.dtypes.StringDType())
    system = writers.ss(PLAIN | {"E": 2 * A}, 0.1, 3.0, InputName_=names, OutputName_=cell("T"), TimeUnit_="hours")
    found = read_variables(*writers.objects(tmp_path / "m.mat", {"sys": system}, version))["sys"]
    assert_array_equal(found["E"], 2 * A)
    assert (found["Ts"].item(), found["InputDelay"].item()) == (0.1, 3)
    assert [found[key].rows for key in ("InputName", "OutputName", "TimeUnit")] == [("wärme",), ("T",), ("hours",)]


@VERSIONS
def test_an_ss_array_gives_a_mode_each(tmp_path, version):
    data = np.array([[writers.ss_data(PLAIN | {"A": k * A}) for k in (1, 2, 3)]], object)
    system = MatlabOpaque({"Data_": data}, "ss")  # mat-io cannot write an array of objects here, so this is a cell
    model = h.import_model(writers.objects(tmp_path / "m.mat", {"sys": system}, version))
    assert_array_equal([dense(mode.A) for mode in model.modes.values()], [A, 2 * A, 3 * A])


@pytest.mark.parametrize(("marks", "cause"), [({"Ts": 0.1}, "discrete"), ({"delay": 2.0}, "(?i)delay")])
def test_the_marks_of_an_ss_object_count(tmp_path, marks, cause):
    with pytest.raises(InputError, match=cause):
        h.import_model(writers.objects(tmp_path / "m.mat", {"sys": writers.ss(PLAIN, **marks)}))


def test_a_workspace_with_an_object_of_its_matrices_is_one_mode(tmp_path):
    model = h.import_model(writers.objects(tmp_path / "m.mat", PLAIN | {"sys": writers.ss(PLAIN)}))
    assert_array_equal([dense(mode.A) for mode in model.modes.values()], [A])


def test_an_empty_offset_of_an_ss_object_is_zero(tmp_path):
    data = writers.ss_data(PLAIN)
    data.properties["Offsets"] = {
        "dx": np.ones((2, 1)),
        "x": np.ones((2, 1)),
        "u": np.ones((1, 1)),
        "y": np.zeros((0, 0)),
    }
    files = writers.objects(tmp_path / "m.mat", {"sys": MatlabOpaque({"Data_": data}, "ss")})
    mode = h.import_model(files, keep_operating_point=True).modes["m"]
    assert (mode.offset.tolist(), mode.output_offset.tolist()) == ([0, -1], [-0.5])


def test_other_model_classes_stay_closed(tmp_path):
    system = MatlabOpaque({"Data_": writers.ss_data(PLAIN)}, "genss")
    assert read_variables(*writers.objects(tmp_path / "m.mat", {"sys": system})) == {"sys": Opaque("genss")}


@VERSIONS
def test_the_size_limit_holds_inside_objects(tmp_path, monkeypatch, version):
    (path,) = writers.objects(tmp_path / "m.mat", {"p": MatlabOpaque({"A": np.zeros((400, 400))}, "Plant")}, version)
    monkeypatch.setattr(limits, "ENTRIES", 150_000)
    with pytest.raises(InputError, match="over the limit"):
        read_variables(path)


def test_public_objects(shared):
    model = h.import_model([shared / "data/formats/NREL5MW_linearised_4to25.mat"])
    assert (len(model.modes), len(model.inputs), len(model.outputs)) == (22, 9, 39)
    topology = read_variables(shared / "data/field/HybridDickson.mat")["conv"]["topology"]
    assert (topology["As"].shape, topology["stateLabels"][4]) == ((5, 5, 6), Text(("I_L",)))


def test_public_openfast_file(shared):
    found = read_variables(shared / "data/field/openfast/lin_02.1.lin")
    assert (found["A"].shape, found["D"].shape) == ((106, 106), (108, 10))
    assert found["state_names"].rows[4:6] == ("DOF_GeAz", "der(DOF_Sg)")
    assert (found["output_names"].rows[7], found["output_units"].rows[7]) == ("GenSpeed", "rpm")
    assert (found["y_op"][7], found["xdot_op"][0], found["azimuth"].item()) == (5.959, -1.121e-4, 0.0086)


def test_public_abaqus_files_give_the_published_frequencies(shared):
    folder = shared / "data/field/boom"
    M, K = (dense(read_variables(folder / f"{n}.mtx")[n]) for n in ("MatrixExport_MASS2", "MatrixExport_STIF2"))
    free = np.ix_(*[np.diag(K) < 1e30] * 2)
    assert K[0, 0] == 1e36
    assert_allclose(K[free], dense(loadmat(folder / "second_order.mat")["K"]))
    slowest = np.sort(np.linalg.eigvals(np.linalg.solve(K[free], M[free])).real)[:-3:-1]
    assert_allclose(slowest**-0.5 / (2 * np.pi), [1.4139, 1.8725], rtol=1e-4)


def test_openfast_names_units_and_point(tmp_path, read):
    text = writers.lin(tmp_path / "m.lin", PLAIN)[0].read_text().replace("ED c2", "HD c1")
    found = read("renamed.txt", text.replace("-1.50000000000000000e+00", "-1.500-101"))
    assert (found["state_names"].rows, found["input_names"].rows) == (("ED c1", "HD c1"), ("i1",))
    assert (found["output_units"].rows, found["x_op"].tolist()) == (("m/s",), [1.5, 2.5])
    assert (found["A"][0, 0], found["wind_speed"].item()) == (-1.5e-101, 9)
    for old, new, cause in [
        ("discrete states:  0", "discrete states:  2", "discrete-time"),
        ("-1.50000000000000000e+00", "*********", "not a plain number"),
        ("B: 2 x 1", "B: 1 x 2", "does not fit"),
        ("continuous states:   2", "continuous states:   90000", "over the limit"),
    ]:
        with pytest.raises(InputError, match=cause):
            read("m.lin", text.replace(old, new))


def test_abaqus_nodes_are_sorted_and_a_triangle_is_mirrored(read):
    found = read("K.mtx", "10,1, 10,1, 1.0e+36\n10,1, 2,3, -4.0\n2,3, 2,3, 5.0\n-1,1, -1,1, 7.0\n")
    assert found[" row_names"] == Text(("-1.1", "2.3", "10.1"))
    assert dense(found["K"]).tolist() == [[7, 0, 0], [0, 5, -4], [0, -4, 1e36]]
    assert dense(read("K.mtx", "1 1 1.0\n1 2 2.0\n2 1 3.0\n")["K"]).tolist() == [[1, 2], [3, 0]]


def test_octave_text_types(read):
    def entry(name, kind, *lines):
        return "\n".join([f"# name: {name}", f"# type: {kind}", *lines, "", ""])

    word = entry("<cell-element>", "sq_string", "# elements: 1", "# length: 9", "# name: x")
    found = read(
        "workspace",
        entry("f", "function handle", "@<anonymous>", "@(x) A * x", "# length: 1", entry("A", "scalar", "9"))
        + entry("s", "scalar struct", "# ndims: 2", " 1 1", "# length: 2")
        + entry("A", "sparse matrix", "# nnz: 1", "# rows: 2", "# columns: 2", "1 2 7")
        + entry("names", "cell", "# rows: 1", "# columns: 1", word)
        + entry("E", "diagonal matrix", "# rows: 2", "# columns: 2", "3", "4")
        + entry("P", "matrix", "# ndims: 3", " 1 2 2", " 1", " 2", " 3", " 4")
        + entry("t", "double_range", "# base, limit, increment", "0 1 0.5")
        + entry("z", "global complex scalar", "(1,-2)"),
    )
    assert list(found) == ["f", "s", "E", "P", "t", "z"]
    assert (dense(found["s"]["A"]).tolist(), found["s"]["names"]) == ([[0, 7], [0, 0]], [Text(("# name: x",))])
    assert (dense(found["E"]).tolist(), found["P"][:, :, 1].tolist()) == ([[3, 0], [0, 4]], [[3, 4]])
    assert (found["t"].tolist(), found["z"].item()) == ([[0, 0.5, 1]], 1 - 2j)


def test_hdf5_attributes_order_and_links(tmp_path):
    (path,) = writers.hdf5(tmp_path / "m.h5", PLAIN)
    with h5py.File(path, "a") as file:
        file["A"].attrs["dt"] = 0.1
    with pytest.raises(InputError, match="discrete"):
        h.import_model([path])
    with h5py.File(path, "a") as file:
        file["other"] = h5py.ExternalLink("other.h5", "A")
    with pytest.raises(InputError, match="links to other data"):
        read_variables(path)
    with pytest.raises(InputError, match="transposed"):
        read_variables(*writers.hdf5(path, {key: matrix.T for key, matrix in PLAIN.items()}))


def test_openmodelica_gives_its_point_and_state_names(read):
    assert read("m.mo", NEW_MO)["x_op"].tolist() == [1.5, 0]
    found = read_variables(ROOT / "tests/cases/files/openmodelica-python-dump/linearized_model.py")
    assert (found["state_names"].rows, found["u_op"].tolist()) == (("a", "b"), [0])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("K.mtx", "1 1 1.0\n2 1 2.0\n", "half of a symmetric"),
        ("K.mtx", "2 2 1\n1 1 2.0\n", "MatrixMarket"),
        ("K.mtx", "1,1,1,1,2.0\n1,1,1,1,2.0\n", "twice"),
        ("K.mtx", "999999999 999999999 1.0\n", "over the limit"),
        ("m.mat", "# name: A\n# type: matrix\n# rows: 99999\n# columns: 99999\n", "over the limit"),
        ("m.mat", "# name: A\n# type: matrix\n# rows: 1\n# columns: 1\n 1\n 2\n", "belongs to no variable"),
        ("m.mat", "Octave-1-L\0", "save -v7"),
        ("m.mat", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("m.py", "def linearized_model():\n    A = [[1]]\n    A[0][0] = 2\n", "line 3"),
        ("m.py", "A = [[1]]\n", "never run"),
    ],
)
def test_refusals_name_the_cause(read, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(name, text)
