"""CalculiX's and Nastran's matrices, and ports by name."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import hybrid2fmu as h
from hybrid2fmu.formats.readers.deck import Deck
from tests.samples import ROOT
from tests.solids import HEIGHT, LENGTH, STEPS, WIDTH, exported_bar

needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not on the path")
PORTS = {"loads": {"push": "2.1"}, "probes": {"sag": "1.1"}}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def steady_gain(mode):
    return -mode.C @ np.linalg.solve(mode.A.toarray(), mode.B)


def springs(stem="two", dof="2.1\n1.1\n", sti="1 1 1.0e+00\n1 2 -1.0e+00\n2 2 3.0e+00\n"):
    """Node 2 hangs on node 1 by a spring of 1, and that on the ground by one of 2."""
    for suffix, text in (("dof", dof), ("sti", sti), ("mas", "1 1 1.0e+00\n1 2 0.0e+00\n2 2 1.0e+00\n")):
        Path(f"{stem}.{suffix}").write_text(text)
    return f"{stem}.sti"


def test_rows_go_by_their_nodes_and_several_exports_are_modes():
    other = springs("stiff", "1.1\n2.1\n", "1 1 5.0e+00\n1 2 -1.0e+00\n2 2 1.0e+00\n")
    model = h.import_model([springs(), "two.mas", "two.dof", other], damping=(0.02, 1, 10), **PORTS)
    assert {name: steady_gain(mode).item() for name, mode in model.modes.items()} == pytest.approx(
        {"two": 0.5, "stiff": 0.25}
    )
    assert [signal.name for signal in model.inputs + model.outputs] == ["push", "sag"]


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"sti": "1 1 1.0e+00\n1 2 -1.0e+00\n"}, PORTS, "cut short"),
        ({"sti": "1 1 1.0e+00\n1 2 -1.0e+00\n2 2 3.0"}, PORTS, "middle of a number"),
        ({"sti": "1 1 1.0e+00\n1 2 x\n"}, PORTS, "line 2 of two.sti"),
        ({"dof": "1.1\n1.1\n"}, PORTS, "twice"),
        ({}, {}, "no inputs or outputs"),
        ({}, PORTS | {"loads": {"push": "9.1"}}, "9.1 is held"),
        ({}, PORTS | {"loads": {"push": "TIP.1"}}, "--mesh"),
        ({}, PORTS | {"loads": {"push": "2"}}, "NODE.DOF"),
        ({}, PORTS | {"damping": (0.01, -1, 5)}, "above zero"),
    ],
)
def test_refusals(files, options, message):
    with pytest.raises(h.InputError, match=message):
        h.import_model(springs(**files), **options)


def test_no_damping_is_told_of(caplog):
    h.import_model(springs(), **PORTS)
    assert "--damping 0.01@" in caplog.text


def test_sets_in_all_their_spellings():
    Path("more.inp").write_text("*Nset, nset=Even, generate\n2, 6, 2\n")
    Path("deck.inp").write_text(
        "** a remark\n*NODE, NSET=Nall\n1, 0, 0, 0\n2, 1., 0, 0\n*INCLUDE, INPUT=more.inp\n"
        "*NSET,NSET=both\nnall, EVEN,\n9\n*NSET,NSET=BOTH\n11\n*NODE PRINT, NSET=Nall\nU\n"
    )
    assert Deck(Path("deck.inp")).node_sets == {"NALL": [1, 2], "EVEN": [2, 4, 6], "BOTH": [1, 2, 4, 6, 9, 11]}


def test_ports_of_abaqus_matrices():
    Path("job_STIF1.mtx").write_text("1,1,1,1,1e36\n2,1,1,1,-2.0\n2,1,2,1,3.0\n3,1,2,1,-1.0\n3,1,3,1,1.0\n")
    Path("job_MASS1.mtx").write_text("1,1,1,1,1.0\n2,1,2,1,1.0\n3,1,3,1,1.0\n")
    Path("job.inp").write_text("*Nset, nset=all\n1, 2, 3\n")
    ports = {"loads": {"push": "3.1"}, "probes": {"mean": "ALL.1"}, "mesh": "job.inp"}
    model = h.import_model(["job_STIF1.mtx", "job_MASS1.mtx"], damping=(0.01, 1, 2), **ports)
    assert steady_gain(*model.modes.values()).item() == pytest.approx((0 + 0.5 + 1.5) / 3)


@needs_ccx
def test_a_bar_has_the_frequencies_that_calculix_prints(tmp_path):
    deck = exported_bar(tmp_path, 8, 2, 2)
    printed = exported_bar(tmp_path, 8, 2, 2, "frequencies").with_suffix(".dat").read_text()
    first = float(re.search(r"^ +1 +\S+ +\S+ +(\S+)", printed, re.MULTILINE)[1])
    ports = {"loads": {"push": "TIP.3"}, "probes": {"sag": "END.3"}}
    (mode,) = h.import_model(deck.with_suffix(".sti"), mesh=deck, damping=(0.01, first, 2000), **ports).modes.values()
    pole = min(linalg.eigvals(mode.explicit[0]), key=abs)
    assert (abs(pole) / 2 / np.pi, -pole.real / abs(pole)) == pytest.approx((first, 0.01), rel=1e-5)


@needs_ccx
@pytest.mark.parametrize("times", ["1., 1.", "0.25, 5.", "2., 9., 1e-5, 0.5", ""])
def test_a_heated_bar_has_the_resistance_of_its_length(tmp_path, monkeypatch, times):
    """CalculiX adds the capacity over its time increment to the conductivity."""
    monkeypatch.setitem(STEPS, "heat", STEPS["heat"].replace("\n1., 1.", f"\n{times}".rstrip()))
    deck = exported_bar(tmp_path, 6, 1, 1, "heat")
    model = h.import_model(deck.with_suffix(".con"), mesh=deck, loads={"heat": "END.0"}, probes={"warm": "END.11"})
    assert steady_gain(*model.modes.values()).item() == pytest.approx(LENGTH / (200 * WIDTH * HEIGHT))
    deck.unlink()
    with pytest.raises(h.InputError, match=r"heat\.inp must lie beside it"):
        h.import_model(deck.with_suffix(".con"))


@needs_ccx
def test_the_example_in_the_docs_goes_from_a_deck_to_an_fmu(cli, tmp_path, compiler):
    exported_bar(tmp_path, 6, 1, 1, name="bar")
    for line in re.findall(
        "^hybrid2fmu (.*bar.*)$", (ROOT / "docs/finite-elements.md").read_text("utf-8"), re.MULTILINE
    ):
        told = cli(f"{line} --json")
    assert told["certified"]
    assert told["passed"]


def test_nastran_punch_files_name_their_rows():
    Path("part.pch").write_text(
        "DMIG,KAAX,0,6,2,0\nDMIG,KAAX,7,3,,7,3,3.0\nDMIG,KAAX,9,3,,7,3,-1.0,,\n,9,3,1.0\n"
        "DMIG,MAAX,0,6,2,0\nDMIG,MAAX,7,3,,7,3,1.0\nDMIG,MAAX,9,3,,9,3,1.0\n"
    )
    model = h.import_model("part.pch", loads={"push": "9.3"}, probes={"sag": "7.3"}, damping=(0.01, 1, 2))
    assert steady_gain(*model.modes.values()).item() == pytest.approx(0.5)


def test_nastran_output4_files_go_by_row(shared):
    op4 = pytest.importorskip("pyyeti.nastran.op4")
    file = shared / "data/field/nastran/inboard.op4"
    (mode,) = h.import_model(file, loads={"push": "25"}, probes={"sag": "26"}, damping=(0.02, 5, 50)).modes.values()
    assert -mode.A[32:, :32].toarray() == pytest.approx(op4.read(str(file))["kxx"])
    assert (mode.B[32 + 24, 0], mode.C[0, 25]) == (1, 1)
