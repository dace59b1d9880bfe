import json

import pytest

import hybrid2fmu as h
from hybrid2fmu.formats.readers.matrix_text import read_json, read_matrix, shared_decimal
from hybrid2fmu.formats.readers.variables import Damaged, Text
from hybrid2fmu.formats.tables.text import parse_document

A = [[-1, 0.5], [0, -2]]
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n"


def read(tmp_path, text):
    (tmp_path / "A.txt").write_text(text, encoding="utf-8")
    return read_matrix(tmp_path / "A.txt")


def write(tmp_path, **texts):
    for name, text in texts.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return [tmp_path / f"{name}.csv" for name in texts]


@pytest.mark.parametrize(
    "text",
    [
        "A = [-1 0.5\n      0 -2];\n",
        "% plant\n[-1, ...\n 0.5; 0, -2]  % rows\n",
        "A = [-1 0; 0.5 -2]';",
        "[[-1.   0.5]\n [ 0.\n  -2. ]]\n",
        "array([[-1. ,  0.5],\n       [ 0. , -2. ]], dtype=float32)",
        "Float64[-1.0 0.5; 0.0 -2.0]",
        "{{-1, 0.5}, {0, -2}}",
        "2\u00d72 Matrix{Float64}:\n -1.0   0.5\n  0.0  -2.0\n",
        "A =\n\n   -1.0000    0.5000\n         0   -2.0000\n",
        "\u20131,0.5\n0,\u22122\n",
        "-1.0D+00 5.0D-01\n0.0000-100 -2.0D+00\n",
        "\uff0d\uff11,\uff10\uff0e\uff15\n0,-2\n",
        "2 states\n-1;0,5\n0;-2\n",
        "Run,7\nv,w\n-1,0.5\n0,-2\n",
        "Mode 1\n-1 0.5\n0 -2\n",
        "2026-01-05\nu [1/s],v [1/s]\n-1,0.5\n0,-2\n",
        ",0,1\n0,-1,0.5\n1,0,-2\n",
        "index,0,1\n0,-1,0.5\n1,0,-2\n",
        '"V1" "V2"\n"1" -1 0.5\n"2" 0 -2\n',
        '"","V1","V2"\n"1",-1,0.5\n"2",0,-2\n',
    ],
)
def test_matrices_as_tools_print_them(tmp_path, text):
    variables = read(tmp_path, text)
    assert variables["A"].tolist() == A
    assert " row_names" not in variables


@pytest.mark.parametrize("header", ["state,v,w", ",v,w", "v,w"])
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_labels(tmp_path, header, delimiter):
    variables = read(tmp_path, f"{header}\nx1,-1,0.5\nx2,0,-2\n".replace(",", delimiter))
    assert variables.pop("A").tolist() == A
    assert variables == {" row_names": Text(("x1", "x2")), " column_names": Text(("v", "w"))}


def test_spaces_in_labels_and_a_row_of_totals(tmp_path, caplog):
    assert read(tmp_path, "state name,v\nx 1,5\nx 2,6\n")["A"].tolist() == [[5], [6]]
    assert not caplog.text
    assert read(tmp_path, "state,v\nx,5\nTotal,5\n")["A"].tolist() == [[5], [5]]
    assert "'Total' is read as part of the matrix" in caplog.text


def test_several_statements(tmp_path):
    variables = read(tmp_path, "A = [-1]; B = [1; 2]\nTs = 0.1;\n")
    assert {name: value.tolist() for name, value in variables.items()} == {"A": [[-1]], "B": [[1], [2]], "Ts": [[0.1]]}


def test_fortran_drops_the_e_of_long_exponents(tmp_path):
    assert read(tmp_path, "0.1234-100 -2.0D+00\n")["A"].tolist() == [[1.234e-101, -2]]
    assert read(tmp_path, MARKET + "1 1 1\n1 1 0.1234-100\n")["A"][0, 0] == 1.234e-101


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/2,1/2\n0,1\n", "line 1, column 1: '1/2' is a fraction"),
        ("#REF!,0\n0,1\n", "line 1, column 1: .* error value"),
        ("50%;50%\n0;1\n", "line 1, column 1: .* percentage"),
        ("***** *****\n0 1\n", "line 1, column 1: .* overflowed"),
        ("NA\n1\n", "line 1, column 1: .* missing"),
        ("k,0\n0,1\n", "line 1, column 1: 'k' is not a number"),
        ("1+2i,3i\n0,1\n", "complex"),
        ("0,1,2\n1.0,0.0,0.0\n", "a header that numbers the columns"),
        ("1,5\n3\n", "ambiguous"),
        ("A =\n 1.0e+03 *\n 1 2\n 3 4\n", "factor"),
        ("A = [1 2; 3]", "row 2 has 1 numbers"),
        ("A = [1 2; 3 4] * 2", "nothing is evaluated"),
        ("A = [1 2; 3 4];\nA(1,1) = 5;", "line 2"),
        ("[1 - 2]", "'-' is not a number"),
        ("[1,5 2,5]", "ambiguous"),
        ("[[1 2] [3 4]]", "list of rows"),
        ("[[1. 2. ... 3.]\n [1. 2. ... 3.]]", "leaves entries out"),
        (MARKET + "2 2 4\n1 1 -3\n2 1 1\n1 2 1\n2 2 -3\n", r"\(2, 1\) and \(1, 2\) are both given"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
    ],
)
def test_doubtful_text_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(h.InputError, match=message):
        read(tmp_path, text)


def test_files_settle_the_decimal_mark_together(tmp_path):
    a, b, c, d, e = write(tmp_path, A="-1;0,5\n0;-2\n", B="1,5\n3,25\n", C="1;0\n", D="0.5\n", E="1,0\n0,-1\n")
    assert shared_decimal([a, b, c, tmp_path / "absent.csv"]) == ","
    assert read_matrix(b, ",")["B"].tolist() == [[1.5], [3.25]]
    assert read_matrix(e, ",")["E"].tolist() == [[1, 0], [0, -1]]
    assert read_matrix(b, shared_decimal([b, e]))["B"].tolist() == [[1, 5], [3, 25]]
    with pytest.raises(h.InputError, match=r"A\.csv has decimal commas, and .*D\.csv"):
        shared_decimal([a, d])
    with pytest.raises(h.InputError, match=r"B\.csv is ambiguous"):
        shared_decimal([b, c])


def test_json_keeps_damage_and_booleans(tmp_path):
    document = {"A": [[1], [1, 2]], "D": [[2.5, None]], "E": "2.5", "dt": True, "Ts": None, "names": ["1", "b"]}
    (tmp_path / "m.json").write_text(json.dumps(document))
    variables = read_json(tmp_path / "m.json")
    assert variables.pop("dt").tolist() == [[1]]
    assert variables == {
        "A": Damaged("row 2 has 2 entries and row 1 has 1"),
        "D": Damaged("row 1, column 2 is null, not a number"),
        "E": Damaged("'2.5' is text, not a number"),
        "Ts": None,
        "names": [Text(("1",)), Text(("b",))],
    }


def test_no_break_spaces_count_only_inside_strings():
    text = "# it's\na~=~[1,~2]\nb~= \"x\\\"~y\"\nc = '''~'\n~'''~\n".replace("~", "\u00a0")
    assert parse_document(text, ".toml") == {"a": [1, 2], "b": 'x"\u00a0y', "c": "\u00a0'\n\u00a0"}
