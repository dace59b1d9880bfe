"""A verdict on the user's own FMU says what was tried, and is about that FMU."""

import fmpy
import pytest

import hybrid2fmu as h
from tests.equations import plant_fmu, wall

AMBIENT = {"T_amb": 'unit="K" start="293.15"'}
POWER = {"Q": 'unit="W" min="0" max="100"'}
THERMOSTAT = {
    "heat": "Q + on * 10 * (293.15 - x[0])",
    "more": "z[0] = x[0] - (on ? 308.15 : 313.15);",
    "event": "on = x[0] > (on ? 308.15 : 313.15);",
    "indicators": 1,
}
BUILD = "build --backend c --no-refine -o out"


@pytest.fixture
def walled(tmp_path, compiler, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    return lambda *arguments, **options: wall(tmp_path / "Wall.fmu", compiler, *arguments, **options)


def summary(result):
    lines = result.stdout.split("\n\n")[-1].splitlines()
    return {title: text.strip() for title, _, text in (line.partition(":") for line in lines)}


def test_a_linear_plant_passes_and_every_bound_is_labelled(cli, walled, tmp_path):
    told = summary(cli(BUILD, walled(AMBIENT | POWER, "Q", "T_amb", kinds=("me", "cs"))))
    assert list(told)[:4] == ["Error", "Inputs", "Runs", "States"] and told["Tested"].endswith("passed")
    assert "Q from 0 to 100 W" in told["Inputs"] and "linear from -2.9e+09 to 2.9e+10" in told["Inputs"]
    assert "against the linear model" in told["Bound"] and "both run as Co-Simulation" in told["Speed"]
    label = "against the linear model of Wall.fmu"
    assert label in fmpy.read_model_description("out/reduced.fmu").description
    assert label in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert label in cli("check out/original.json out/reduced.json out/certificate.npz --json")["statement"]


@pytest.mark.parametrize(
    ("heat", "options"),
    [
        ("0.002 * u * u", {}),
        ("fmin(u, 3e4)", {}),
        ("fmax(u, 0)", {}),
        ("u * (T_amb - 293.15)", {}),
        ("u + on * 10 * (293.15 - x[0])", {key: THERMOSTAT[key] for key in ("more", "event", "indicators")}),
    ],
    ids=["square", "distant limit", "diode", "product", "thermostat"],
)
def test_an_input_with_no_range_in_which_the_plant_is_not_linear_stops_the_build(cli, walled, tmp_path, heat, options):
    plant = walled({"u": ""} | AMBIENT, heat, "T_amb", **options)
    error = cli(f"{BUILD} --range T_amb=283:303 --json", plant, status=2)["error"]
    assert error.endswith("--range u=LOW:HIGH")
    assert not (tmp_path / "out").exists()


def test_a_failed_build_gives_the_error_against_the_plant_and_marks_its_fmu(cli, walled):
    """With Co-Simulation alone the plant cannot be explored, so the square is lost."""
    plant = walled({"current": 'unit="A"'} | AMBIENT, "0.002 * current * current", "T_amb", kinds=("cs",))
    told = cli(f"{BUILD} --range current=0:200 --range T_amb=283:303 --no-report --json", plant, status=1)
    assert told["plant_errors"]["T_hot"] == pytest.approx(0.002 * 200**2 * 0.8, rel=0.01)
    assert told["tested_ranges"] == {"current": [0, 200], "T_amb": [283, 303]}
    assert "against the linear model" in told["statement"]
    assert fmpy.read_model_description("out/reduced.fmu").description.startswith("FAILED its tests against Wall.fmu")
    assert "FAILED its tests" in cli("export out/reduced.json --backend modelica -o again.mo").stderr


def test_a_plant_that_starts_at_an_unstable_point_is_linearised_where_it_operates(cli, walled, fmu_of):
    latch = walled(AMBIENT, "10 * x[4]", "T_amb", "dx[4] = 1000 * x[4] * (1 - x[4] * x[4]);", [1e-3])
    assert cli(f"{BUILD} --no-report --json", latch)["plant_errors"]["T_hot"] < 0.1
    at_the_start = h.reduce(h.import_model(latch, keep_operating_point=True), 4, refine=False).model
    told = h.verify(latch, fmu_of(at_the_start, "c2")).as_dict()
    assert "The linear model diverges and Wall.fmu does not" in told["problems"][0]
    assert told["longest_run"] > 1000


def test_a_plant_that_diverges_itself_passes(cli, tmp_path, compiler):
    equations = "dx[0] = x[0] + u; dx[1] = u - 3 * x[1]; dx[2] = u - 50 * x[2]; y = x[0] + x[1] + x[2];"
    plant = plant_fmu(tmp_path / "Rod.fmu", compiler, {"u": ""}, {"y": ""}, [0, 0, 0], equations)
    assert summary(cli(f"{BUILD} --order 2 --no-report", plant))["Runs"].endswith("the plant itself diverges")


def test_runs_last_until_a_plant_settles_that_is_slower_than_its_linear_model(cli, tmp_path, compiler):
    """At the start x[1] has a time constant of 1 s. Once x[0] has risen, it drifts off with one of 200 s."""
    equations = """dx[0] = u - x[0]; dx[1] = (x[0] * x[0] - x[1]) / (1 + 199 * tanh(1e3 * x[0] * x[0]));
        dx[2] = u - 20 * x[2]; y = x[0] + 0.2 * x[1] + x[2];"""
    plant = plant_fmu(tmp_path / "Slow.fmu", compiler, {"u": 'min="0" max="1"'}, {"y": ""}, [0, 0, 0], equations)
    told = cli(f"{BUILD} --no-report --json", plant, status=1)
    assert told["longest_run"] > 1000 and 0.05 < told["plant_errors"]["y"] < 0.2
    assert told["problems"][0].startswith("The equations of x[2] are not linear")


@pytest.mark.parametrize(("top", "words"), [(12, "no test fired 1"), (100, "the tests fired all")])
def test_the_summary_says_which_events_of_the_plant_were_tested(cli, walled, top, words):
    told = summary(cli(f"{BUILD} --range Q=0:{top} --no-report", walled(POWER, **THERMOSTAT)))
    assert words in told["Events"] and "both run as Model Exchange" in told["Speed"]
    assert "under equal events" in told["Bound"] and told["Tested"].endswith("passed")


def test_fmus_that_share_no_kind_of_run_get_no_speed_up(cli, walled):
    result = cli("build --no-refine --no-report -o out", walled(POWER, "Q"))
    assert "Speed" not in summary(result) and "no speed-up to give" in result.stderr


def test_verify_asks_for_a_range_too_unless_it_only_measures(walled, fmu_of):
    plant = walled({"current": ""}, "0.002 * current * current + 0.1 * current")
    linear = h.import_model(plant, keep_operating_point=True)
    small = fmu_of(h.reduce(linear, 2, refine=False).model)
    with pytest.raises(h.InputError, match="--range current="):
        h.verify(plant, small)
    assert h.verify(plant, small, measure=True).as_dict()["tested_ranges"] == {"current": [-0.1, 0.1]}
