import json
import tomllib

import jsonschema
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

import hybrid2fmu as h
from tests.samples import MODELS, ROOT, example, hostile_model, random_model, rod

SCHEMA = json.loads((ROOT / "hybrid2fmu" / "model.schema.json").read_text())
SMALL = """format = 1
name = "pöt"
inputs = [{ name = "power", unit = "°C" }]
[modes.on]
A = [[-1.0, 0.5], [0.5, -2]]
B = [[1.0], [0.0]]
C = [[0.0, 1.0]]
"""


def outline(model):
    keys = ("name", "description", "inputs", "outputs", "events", "initial_mode", "switched", "moore_outputs", "digest")
    return [getattr(model, key) for key in keys], model.reduction and model.reduction.as_dict()


@pytest.mark.parametrize("suffix", [".json", ".toml", ".mat"])
def test_round_trips(tmp_path, suffix, gosea_reduction):
    uneven = h.reduce(rod(20), {"fan0": 3, "fan1": 4}, refine=False).model
    best_effort = h.reduce(rod(20), 3, uncertified=True).model
    started = random_model(0, sizes=(3, 3), decades=9).replace(initial_state=[1, 1e-300, 1 / 3])
    apart = h.HybridModel("m", rod(20).modes, [])
    for model in (
        example("clutch"),
        hostile_model(),
        rod(20),
        uneven,
        best_effort,
        started,
        apart,
        gosea_reduction.model,
    ):
        h.save(model, tmp_path / f"m{suffix}")
        assert outline(h.load(tmp_path / f"m{suffix}")) == outline(model)
        if suffix == ".mat":
            assert outline(h.import_model(tmp_path / "m.mat")) == outline(model)
            assert loadmat(tmp_path / "m.mat")["A"].shape == (1, len(model.modes))
        else:
            jsonschema.validate(
                (json if suffix == ".json" else tomllib).loads((tmp_path / f"m{suffix}").read_text()), SCHEMA
            )


def test_the_schema_takes_the_examples_and_knows_the_readers_keys():
    from hybrid2fmu.formats.native import model_file

    for path in MODELS.glob("*.toml"):
        jsonschema.validate(tomllib.loads(path.read_text()), SCHEMA)
    assert set(SCHEMA["properties"]) == set(model_file.MODEL_KEYS)
    assert set(SCHEMA["$defs"]["mode"]["properties"]) == set(model_file.MODE_KEYS)
    assert not jsonschema.Draft202012Validator(SCHEMA).is_valid(tomllib.loads(SMALL + "F = 1"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "clean.toml").write_text(SMALL, encoding="utf-8")
    texts = {
        "m.toml": SMALL.replace("name =", "NAME ="),
        "m.json": json.dumps(tomllib.loads(SMALL), ensure_ascii=False, indent=1),
    }
    for name, text in texts.items():
        (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
        assert outline(h.load(tmp_path / name)) == outline(h.load(tmp_path / "clean.toml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnovelty = 1", "upgrade"),
        ("inputs", "inptus", "unknown key 'inptus'. Did you mean 'inputs'"),
        ("unit =", "units =", "inputs, item 1: unknown key"),
        ("C = [[0.0, 1.0]]", "", "modes.on: the key 'C' is missing"),
        ("[0.5, -2]", "[0.5]", "modes.on: A: row 2 has 1"),
        ("-2", "nan", "modes.on: A holds nan at row 2, column 2"),
        ("-2", "true", "row 2, column 2"),
        ("-2", '"1+2j"', "row 2, column 2"),
        ("[[1.0], [0.0]]", "[[1.0], 0.0]", "list of rows"),
        ("[[1.0], [0.0]]", '{ file = "gone.mat" }', "modes.on: B: gone.mat: no such file"),
        ("[[1.0], [0.0]]", "[" * 2000 + "]" * 2000, "nested"),
        ("[modes.on]", "[modes.on", "not valid TOML.*line 4"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_file_and_the_place(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(SMALL.replace(old, new), encoding="utf-8")
    with pytest.raises(h.InputError, match=f"m.toml: .*{message}"):
        h.load(tmp_path / "m.toml")


def test_a_repeated_json_key_is_not_dropped(tmp_path):
    (tmp_path / "m.json").write_text('{"modes": {"a": {}, "a": {}}}')
    with pytest.raises(h.InputError, match="given twice"):
        h.load(tmp_path / "m.json")


def test_references_into_every_kind_of_file(tmp_path):
    A, B = np.array([[-3, 1], [1, -4]]), np.array([[200], [1]], np.uint8)
    savemat(
        tmp_path / "d.mat", {"plant": {"A": sparse.csc_array(A), "B": B, "C": [[1, 2]]}, "pages": np.dstack([A, 2 * A])}
    )
    np.savez(tmp_path / "d.npz", B=B, C=np.array([1, 2]))
    (tmp_path / "c.csv").write_text("gain;gain\n1,0;2,0\n")
    (tmp_path / "m.toml").write_text(
        '[modes.whole]\nfile = "d.mat"\noutput = "w"\n'
        '[modes.parts]\nA = { file = "d.mat", variable = "pages(:,:,2)" }\n'
        'B = { file = "d.npz" }\nC = { file = "c.csv" }\nE = { file = "d.mat", variable = "plant.A" }\n'
    )
    whole, parts = h.load(tmp_path / "m.toml").modes.values()
    assert sparse.issparse(whole.A)
    assert (whole.A.toarray().tolist(), whole.B.tolist(), whole.output) == (A.tolist(), B.tolist(), "w")
    assert np.allclose(parts.explicit[0], 2 * np.eye(2))
    assert (parts.B.tolist(), parts.C.tolist()) == (B.tolist(), [[1, 2]])


def test_any_wrong_value_anywhere_is_bad_input_or_harmless(tmp_path, gosea_reduction):
    h.save(gosea_reduction.model.replace(inputs=[h.Signal("u", "m")]), tmp_path / "m.json")
    text, refused = (tmp_path / "m.json").read_text(), 0

    def places(node, path=()):
        keys = node if isinstance(node, dict) else range(min(1, len(node))) if isinstance(node, list) else ()
        for key in keys:
            yield (*path, key)
            yield from places(node[key], (*path, key)) if key not in ("q2", "q3", "q4") else ()

    for *path, last in places(json.loads(text)):
        for wrong in (None, True, -1, 10**400, "x", [], [[]], {}, {"file": 1}):
            node = document = json.loads(text)
            for key in path:
                node = node[key]
            node[last] = wrong
            (tmp_path / "m.json").write_text(json.dumps(document))
            try:
                h.load(tmp_path / "m.json")
            except h.InputError:
                refused += 1
    assert refused > 300


def test_files_of_format_1_still_open_and_check():
    folder = ROOT / "tests" / "released" / "format1"
    model, reduced = h.load(folder / "model.toml"), h.load(folder / "reduced.json")
    assert reduced.reduction.certified
    assert h.check(model, reduced, h.load_certificate(folder / "certificate.npz")).dwell_time == 2
