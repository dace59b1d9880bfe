"""An output folder holds one build, and the user's own files."""

import shutil

import pytest

import hybrid2fmu as h
from tests.equations import wall
from tests.samples import MODELS, pumped

GOSEA = MODELS / "gosea.toml"
BUILD = "build --no-refine --scenario run.csv -o out"
ONE_BUILD = {"certificate.npz", "original.fmu", "reduced.fmu", "reduced.json"}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "run.csv").write_text(f"time,{h.load(GOSEA).inputs[0].name},Q\n0,1,1\n1,1,1\n")
    return tmp_path / "out"


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_nothing_of_an_earlier_build_stays_beside_a_new_one(cli, out):
    h.save(pumped(), "unstable.json")
    cli("build unstable.json --order 2 -o out", status=3)
    cli(f"{BUILD} --order 2 --backend modelica --junit out/junit.xml", GOSEA)
    cli("verify out/original.fmu out/reduced.fmu --scenario run.csv")
    shutil.copy(out / "original.fmu", out / "projected.fmu")
    assert len(contents(out)) == 17
    cli(f"{BUILD} --order 1 --no-report --bound 1e-6", GOSEA, status=1)
    assert contents(out).keys() == ONE_BUILD


def test_the_users_files_are_neither_removed_nor_overwritten(cli, out, compiler):
    cli(f"{BUILD} --order 2 --no-report", GOSEA)
    shutil.copy(out / "reduced.fmu", out / "kept.fmu")
    shutil.copy(wall(out.parent / "plant.fmu", compiler, {"Q": ""}, "Q"), out / "projected.fmu")
    h.save(h.load(GOSEA), out / "original.json")
    for name in ("report.html", "reduced.mo", "my_package.mo", "traces.png", "results.xml", "notes.txt"):
        (out / name).write_text("mine")
    for name in ("worst_case.csv", "growing.csv", "traces.csv"):
        (out / name).write_text("time,u\n0,1\n1,1\n")
    own = {name: content for name, content in contents(out).items() if name not in ONE_BUILD}
    cli(f"{BUILD} --order 1 --no-report", GOSEA)
    assert "report.html is not from an earlier build" in cli(f"{BUILD} --order 1", GOSEA, status=2).stderr
    assert own.items() <= contents(out).items()


def test_a_plants_linear_model_goes_with_its_build_unless_the_next_one_reads_it(cli, out, compiler):
    plant = wall(out.parent / "plant.fmu", compiler, {"Q": 'min="0" max="9"'}, "Q")
    for source in (plant, "out/original.json"):
        cli(f"{BUILD} --no-report", source)
        assert contents(out).keys() == {*ONE_BUILD, "original.json"}
    cli(f"{BUILD} --order 2 --no-report", GOSEA)
    assert contents(out).keys() == ONE_BUILD
