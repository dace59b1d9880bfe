import csv
import json
import os
import signal
import subprocess
import sys

import pytest

import hybrid2fmu as h
from tests.formats.files import write_dymola
from tests.samples import MODELS, ROOT, example, gosea_with, hostile_model, pumped, rod


def test_build_then_check_verify_and_the_closed_loop_example(cli, tmp_path):
    built = cli("build --order 5 -o out --json --junit junit.xml", MODELS / "oven.toml")
    assert (built["passed"], built["certified"], built["dwell_time"], built["orders"]) == (
        True,
        True,
        0,
        {"closed": 5, "vented": 5},
    )
    assert built["gramian_bound"] == pytest.approx(2 * sum(built["singular_values"]["closed"][5:]))
    assert built["error_bound"] == pytest.approx(sum(step["bound"] for step in built["steps"]))
    assert built["error_bound"] < 0.7 * built["gramian_bound"]
    assert built["observed_gain"] == max(scenario["gain"] for scenario in built["scenarios"])
    names = "certificate.npz original.fmu reduced.fmu reduced.json report.html traces.csv traces.png worst_case.csv"
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == names.split()
    assert "PASSED" in cli("check out/reduced.json out/certificate.npz", MODELS / "oven.toml").stdout
    assert cli("check out/reduced.json out/certificate.npz --json", MODELS / "gosea.toml", status=1)["passed"] is False
    again = "verify out/original.fmu out/reduced.fmu --scenario out/worst_case.csv --no-report"
    assert cli(f"{again} --json")["observed_gain"] == pytest.approx(built["observed_gain"])
    assert "FAILED" in cli(f"{again} --bound 1e-9", status=1).stdout
    study = subprocess.run(
        [sys.executable, ROOT / "examples" / "thermostat.py", "out"], capture_output=True, text=True, check=True
    )
    assert 0 < float(study.stdout.splitlines()[2].split()[-1]) < built["error_bound"]


def test_two_dymola_files_become_a_verified_fmu(cli, tmp_path, compiler):
    write_dymola(tmp_path / "cold.mat")
    write_dymola(tmp_path / "hot.mat", 2)
    assert "Mode hot from hot.mat" in cli("import cold.mat hot.mat -o plant.json").stderr
    options = "--order 1 -o out --backend c --fmi 3 --original-backend modelica --no-report --json"
    assert cli(f"build plant.json {options}")["passed"]
    assert (tmp_path / "out" / "original.mo").read_text().endswith("end cold;\n")


def test_reduce_by_mode_and_use_the_result_everywhere(cli, tmp_path):
    result = cli("reduce --order empty=3,loaded=5 -o small.json --certificate c.npz --json", MODELS / "hotplate.toml")
    assert result["orders"] == {"empty": 3, "loaded": 5}
    assert "Proven error bound" in cli("export small.json -o small.fmu").stderr
    assert cli("inspect small.json --json")["modes"]["loaded"]["states"] == 5
    assert cli("reduce small.json --tolerance 0.1 -o smaller.mat --json")["error_bound"] <= 0.1
    assert json.loads(cli("schema").stdout)["required"] == ["modes"]


def test_simulate_writes_a_row_for_each_row_with_names_as_text(cli, tmp_path):
    h.save(hostile_model(), tmp_path / "m.json")
    (tmp_path / "s.csv").write_text("time,x,event\n0,1,\n1,1,e0\n1,1,e0\n")
    cli("simulate m.json --scenario s.csv -o out.csv")
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["time", "after", "mode"]
    assert [row[2][:4] for row in rows] == ["'=q2", "'=q3", "'=q4"]
    assert "=q1" in cli("inspect m.json").stdout


def test_inspect_gives_the_bound_that_reduce_starts_from(cli, tmp_path):
    facts = cli("inspect --json", MODELS / "oven.toml")
    assert facts["bounds"]["4"] == pytest.approx(h.reduce(example("oven"), 4, refine=False).error_bound)
    h.save(gosea_with(1), tmp_path / "m.json")
    assert "Proved unstable" in cli("inspect m.json").stdout


def test_no_certificate_exits_3_and_spoils_nothing_and_uncertified_says_so(cli, tmp_path):
    h.save(pumped(), tmp_path / "m.json")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "reduced.json").write_text("earlier")
    refusal = cli("build m.json --order 2 -o out --json", status=3)
    assert (refusal["certified"], refusal["cause"]) == (False, "unstable")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["growing.csv", "reduced.json"]
    assert (tmp_path / "out" / "reduced.json").read_text() == "earlier"
    cli(f"simulate m.json --scenario {refusal['scenario']} -o grown.csv")
    built = cli("build m.json --order 2 -o out --uncertified --json")
    assert (built["certified"], built["error_bound"], built["passed"]) == (False, None, None)
    assert "UNCERTIFIED" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "--bound" in cli("verify out/original.fmu out/reduced.fmu", status=2).stderr


@pytest.mark.parametrize(
    "line",
    [
        "reduce gone.toml -o r.json",
        "reduce m.json -o r.json --order two",
        "reduce m.json -o r.json --order q1=1,q1=2",
        "reduce m.json -o r.json --order 2 --tolerance 1",
        "reduce m.json -o r.json --dwell-time -1",
        "reduce m.json -o r.txt",
        "reduce m.json -o m.json",
        "reduce m.json -o r.json --certificate m.json/c.npz",
        "build m.json -o out --fmi 3",
        "build m.json -o out --scenario m.json",
        "build m.json -o out --bound nan",
        "build m.json -o m.json",
        "check m.json m.json m.json",
        "verify m.json m.json",
        "import m.json -o i.json --variable Q=1",
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, tmp_path, line):
    h.save(example("gosea"), tmp_path / "m.json")
    assert cli(line, status=2).stderr.startswith("error: ")
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]


def test_help_imports_no_solver_and_check_needs_none():
    folder = ROOT / "tests" / "released" / "format1"
    for words, absent in (
        (["--help"], ("numpy", "scipy", "cvxpy", "fmpy")),
        (
            ["check", *(folder / name for name in ("model.toml", "reduced.json", "certificate.npz"))],
            ("cvxpy", "clarabel", "hybrid2fmu.reduction"),
        ),
    ):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "hybrid2fmu", *words], capture_output=True, text=True, check=True
        )
        assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & set(absent)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("options", ["--no-refine --extra 100000", "--solver clarabel"])
def test_ctrl_c_ends_long_work_cleanly(tmp_path, options):
    h.save(rod(50), tmp_path / "m.json")
    command = [sys.executable, "-m", "hybrid2fmu", "build", "m.json", "--order", "5", "-o", "out", *options.split()]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        assert any("Scenario" in line or "Clarabel" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        told = process.communicate(timeout=120)[1]
    assert (process.returncode, told.splitlines()[-1]) == (130, "Interrupted. No file was left half written.")
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]


def test_a_baseline_of_the_papers_method_keeps_build_to_that_method(cli):
    line = "build --tolerance 1e-4 -o out --no-report --json --scenario " + str(MODELS / "oven_bake.csv")
    then = cli(f"{line} --method paper --record-baseline b.zip", MODELS / "oven.toml")
    assert cli(f"{line} --baseline b.zip", MODELS / "oven.toml")["orders"] == then["orders"]
    now = cli(f"{line} --baseline b.zip --method auto --rtol 1e-6", MODELS / "oven.toml", status=1)
    assert now["orders"]["closed"] < then["orders"]["closed"]
    assert f"--method paper --order {then['orders']['closed']} to restore" in now["problems"][0]


def test_inspect_states_the_initial_energy(cli, tmp_path):
    h.save(example("gosea").replace(initial_state=[1, 2]), tmp_path / "m.json")
    assert cli("inspect m.json --json")["initial_energy"] > 0
    assert "sqrt(||u||^2 + " in cli("inspect m.json").stdout
