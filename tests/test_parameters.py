"""Parameters, from the file to the exports. The exact answers are stepped here with SciPy's exponential."""

import zipfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import fmpy
import numpy as np
import pytest
from scipy import io, linalg
from scipy.interpolate import RegularGridInterpolator

import hybrid2fmu as h
from hybrid2fmu import limits
from hybrid2fmu.simulation.plan import plan_for
from hybrid2fmu.verification.running.master import Master
from hybrid2fmu.verification.setup.fmu_file import read_fmu
from tests import openmodelica
from tests.exporters.drivers import instance
from tests.samples import ROOT
from tests.tanks import tanks

LAG = """
inputs = ["u"]
parameters = [{ name = "k", unit = "1/s", min = 1, max = 3, start = 2 }]
[modes.run]
A = [[-1.0]]
B = [[1.0]]
C = [[1.0]]
"""
TERMS = "[modes.run.per.k]\nA = [[-2.0]]\noutput_offset = [0.5]\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loaded(text):
    Path("m.toml").write_text(text)
    return h.load("m.toml")


def points(*values):
    return "".join(f"[[modes.run.points]]\nat = {{ k = {k} }}\nA = [[{-(k**2)}]]\n" for k in values)


def random_model(seed, sample_time=None, size=5):
    """Two modes, each with a grid of 3 x 2 corners that differ in every matrix."""
    random = np.random.default_rng(seed)
    E, base = np.diag(random.uniform(0.5, 2, size)), np.diag(2.0 ** np.arange(size))
    B, C = random.normal(size=(size, 1)), random.normal(size=(2, size))

    def corner():
        turn, loss = random.normal(size=(2, size, size))
        A = 0.3 * (turn - turn.T) - base - 0.1 * loss @ loss.T
        A = E @ linalg.expm(np.linalg.solve(E, A) * sample_time) if sample_time else A
        ports = B + 0.1 * random.normal(size=B.shape), C + 0.1 * random.normal(size=C.shape), random.normal(size=(2, 1))
        return h.Mode(A, *ports, E=E, offset=0.1 * random.normal(size=size), output_offset=random.normal(size=2))

    grids = {name: [corner() for _ in range(6)] for name in "ab"}
    return h.HybridModel(
        "blend",
        {name: own[0].replace(corners=own) for name, own in grids.items()},
        inputs=[h.Signal("u", min=-1, max=2)],
        parameters=[h.Parameter("p", -1, 4, between=[0.5]), h.Parameter("q", 10, 20, start=12)],
        sample_time=sample_time,
    )


def random_run(seed, step=0.125, rows=40):
    random = np.random.default_rng(seed)
    values = random.uniform([-2, 8], [5, 22], (rows, 2)).clip([-1, 10], [4, 20])
    values[rows // 2 : rows // 2 + 4] = values[rows // 2]
    events = ["", *random.choice(["", "", "a", "b"], rows - 2), ""]
    return h.Scenario(step * np.arange(rows), random.choice([-1.0, 2.0], rows), events, parameters=values)


def exact(model, run):
    """The outputs at the start and at the end of each step."""
    x, name, starts, ends = model.initial_state, model.initial_mode, [], []
    levels, size = [one.levels for one in model.parameters], model.size
    for step, u, event, values in zip(np.diff(run.time), run.inputs, run.events, run.parameters, strict=False):
        name = event or name
        whole = [
            np.block([[np.hstack(one.homogeneous.explicit)], [one.homogeneous.C, one.homogeneous.D]])
            for one in model.modes[name].corners
        ]
        (matrix,) = RegularGridInterpolator(levels, np.reshape(whole, (*map(len, levels), *whole[0].shape)))(values)
        z, flow = np.r_[x, u, 1], np.pad(matrix[:size], ((0, len(u) + 1), (0, 0)))
        x = (flow if model.sample_time else linalg.expm(flow * step))[:size] @ z
        starts.append(matrix[size:] @ z)
        ends.append(matrix[size:] @ np.r_[x, u, 1])
    return np.array(starts), np.array(ends)


def test_terms_and_points_are_joined_by_straight_lines():
    mode = loaded(LAG + TERMS).at([2.5]).modes["run"]
    assert (mode.A.item(), mode.output_offset.item()) == (-6, 1.25)
    model = loaded(LAG + points(4, 0, 2))
    assert [model.at([k]).modes["run"].A.item() for k in (0, 1, 2, 2.5, 9)] == [-2, -2, -4, -7, -10]
    assert model.modes["run"].A.item() == -4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAG + "[modes.run.per.k]\nE = [[1.0]]\n", "E may not depend"),
        (LAG + points(1, 3) + "E = [[2.0]]\n", "E may not depend"),
        (LAG + "[modes.run.per.h]\nA = [[1.0]]\n", "unknown parameter 'h'"),
        (LAG + "[modes.run.per.k]\nA = [[1.0, 2.0]]\n", "size of the mode's own A"),
        (LAG + points(1, 2), "cover k from 1 to 2"),
        (LAG + points(1, 3, 3), "same values"),
        (LAG + points(*np.linspace(1, 3, 70).tolist()), "over the limit of 64"),
        (LAG.replace("max = 3, ", ""), "'max' is missing"),
        (LAG.replace('"k"', '"u"'), "names two"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(text, message):
    with pytest.raises(h.InputError, match=message):
        loaded(text)


@pytest.mark.parametrize("suffix", ["json", "toml", "mat"])
def test_a_saved_model_comes_back_whole(suffix):
    model = random_model(0, size=14)
    h.save(model, f"m.{suffix}")
    back = h.load(f"m.{suffix}")
    assert (back.digest, back.parameters) == (model.digest, model.parameters)


@pytest.mark.parametrize("sample_time", [None, 0.125])
@pytest.mark.parametrize("target", ["simulator", "python", "c2", "c3", "c2 me", "c2 sparse"])
def test_every_back_end_is_exact_with_new_values_in_every_step(target, sample_time, fmu_of, monkeypatch, tmp_path):
    model, run = random_model(1, sample_time), random_run(1)
    starts, ends = exact(model, run)
    if target == "simulator":
        h.save_scenario(run, "run.csv", model)
        assert h.simulate(model, h.load_scenario("run.csv", model)).outputs[:-1] == pytest.approx(starts, abs=1e-11)
        return
    if sample_time and " " in target:
        pytest.skip("only continuous models have these forms")
    if "sparse" in target:
        monkeypatch.setattr(limits, "DENSE_STATES", 2)
        model = model.replace(name="large")
    path = fmu_of(model, target.split()[0])
    monkeypatch.setattr(limits, "DENSE_STATES", 100)
    zipfile.ZipFile(path).extractall(tmp_path / "fmu")
    file = read_fmu(path, "me" if "me" in target else "cs")
    run.time = run.time * (0.5 if sample_time else 1)  # A sampled output is read half way to the next sample.
    plan = plan_for(run, file.events, 1)
    if sample_time:
        plan = plan.divided(np.full(len(plan.steps), 2), np.repeat(plan.steps, 2))
    outputs = Master(file, tmp_path / "fmu").run(plan).outputs[1 :: 2 if sample_time else 1]
    assert outputs == pytest.approx(starts if sample_time else ends, abs=1e-6 if " " in target else 1e-11)


@pytest.mark.parametrize("target", ["python", "c2"])
def test_a_value_outside_the_range_is_clamped_with_a_warning(target, fmu_of, tmp_path, capfd):
    path = fmu_of(loaded(LAG + TERMS), target)
    variables = {one.name: one for one in fmpy.read_model_description(str(path)).modelVariables}
    k = variables["k"]
    assert (k.causality, k.unit, float(k.min), float(k.max), float(k.start)) == ("input", "1/s", 1, 3, 2)
    result = fmpy.simulate_fmu(str(path), stop_time=20, start_values={"u": 7, "k": 50}, debug_logging=True)
    assert result["y1"][-1] == pytest.approx(7 / 7 + 1.5)
    assert "outside its range from 1 to 3" in "".join(capfd.readouterr())


def test_the_slope_by_a_parameter(fmu_of, tmp_path):
    path = fmu_of(loaded("initial_state = [4.0]\n" + LAG + TERMS), "c2")
    at = {one.name: one.valueReference for one in fmpy.read_model_description(str(path)).modelVariables}
    with instance(path, tmp_path / "fmu", "ModelExchange") as running:
        fmu = running.fmu
        fmu.enterInitializationMode()
        assert fmu.getDirectionalDerivative([at["der(x[1])"], at["y1"]], [at["k"], at["u"]], [1, 1]) == [-8 + 1, 0.5]


@pytest.mark.parametrize("sample_time", [None, 0.125])
def test_the_modelica_text_agrees(omc, sample_time):
    model = random_model(2, sample_time)
    h.export(model, "blend.mo", backend="modelica")
    time = 0.125 * np.arange(9)
    values = np.column_stack([np.where(time < 0.5, -1, 2.5), np.where(time < 0.25, 20, 11)])
    body = "blend b(u = 1, p = if time < 0.4999999 then -7 else 2.5, q = if time < 0.2499999 then 20 else 11, "
    found = openmodelica.simulate(f"{body} event_a = 0, event_b = 0, select = 0);", 1, "blend.mo")
    starts, ends = exact(model, h.Scenario(time, np.ones(9), parameters=values))
    if sample_time:
        assert openmodelica.at(found, "b.y1", time[:-1] + 0.06) == pytest.approx(starts[:, 0], abs=1e-5)
    else:
        assert openmodelica.at(found, "b.y1", time[1:] - 1e-6) == pytest.approx(ends[:, 0], abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_no_course_of_the_parameters_exceeds_a_bound(seed):
    model = random_model(seed, sample_time=0.125 if seed % 2 else None)
    reduction = h.reduce(model, 3, refine=False)
    record = h.check(model, reduction.model, reduction.certificate)
    assert "any course of the parameters within their ranges (p from -1 to 4 and q from 10 to 20)" in record.statement()
    for number, step in product(range(2), [0.125] if seed % 2 else [0.01, 0.2]):
        run = random_run(number, step)
        errors = exact(model, run)[0] - exact(reduction.model, run)[0]
        energy = run.input_norm**2 + record.offset_power * run.time[-1]
        assert 0 < step * np.square(errors).sum() <= record.error_bound**2 * energy
        assert seed % 2 or (np.abs(errors).max(axis=0) <= list(record.peak_bounds.values())).all()


def test_check_refuses_other_ranges_other_corners_and_a_dwell_time():
    model = random_model(0)
    reduction = h.reduce(model, 3, refine=False)
    small, certificate = reduction.model, reduction.certificate
    wider = [replace(model.parameters[0], max=5), model.parameters[1]]
    with pytest.raises(h.CheckError, match="parameters"):
        h.check(model, small.replace(parameters=wider), certificate)
    with pytest.raises(h.CheckError, match="parameter_ranges"):
        h.check(model.replace(parameters=wider), small.replace(parameters=wider), certificate)
    *others, last = small.modes["a"].corners
    edited = small.replace(
        modes=small.modes | {"a": small.modes["a"].replace(corners=[*others, last.replace(B=9 * last.B)])}
    )
    assert not edited.reduction.certified
    with pytest.raises(h.CheckError):
        h.check(model, edited, certificate)
    with pytest.raises(h.CheckError, match="between the parameters' corners"):
        h.check(model, small.replace(reduction=replace(small.reduction, dwell_time=1.0)), certificate)
    with pytest.raises(h.InputError, match="no dwell time"):
        h.reduce(model, dwell_time=1)


def test_corners_that_share_no_lyapunov_function_are_refused_without_a_dwell_time():
    corners = [h.Mode(A, [1, 1], [1, 1]) for A in ([[-0.1, 1], [-4, -0.1]], [[-0.1, 4], [-1, -0.1]])]
    model = h.HybridModel("m", {"m": corners[0].replace(corners=corners)}, parameters=[h.Parameter("k", 0, 1)])
    with pytest.raises(h.CertificationError, match="Narrow the parameters' ranges") as refusal:
        h.reduce(model)
    assert "--dwell-time" not in str(refusal.value)


def test_build_varies_the_parameters_and_replays_them(cli, compiler):
    h.save(random_model(3, size=3), "m.json")
    assert cli("build m.json --order 2 --no-refine -o out --backend c --record-baseline b.zip --json")["passed"]
    assert '"name": "p"' in Path("out/report.html").read_text("utf-8").replace('":"', '": "')
    Path("s.csv").write_text("time,u,p,q\n0,1,0,10\n1,1,4,20\n2,0,1,10\n")
    assert cli("verify out/original.fmu out/reduced.fmu --baseline b.zip --no-report --scenario s.csv --json")["passed"]
    baseline = zipfile.ZipFile("b.zip")
    assert np.ptp(np.load(baseline.open("0.npz"))["parameters"], axis=0).any()


def test_import_makes_points_of_files_and_parameters_of_factors(cli):
    for wind in (9, 15, 21):
        io.savemat(f"w{wind}.mat", {"A": -wind, "B": 1, "C": 1, "P": 2, "Q": 3})
    assert cli("import w21.mat w9.mat w15.mat --at wind=21,9,15 -o m.json --json")["parameters"] == {
        "wind": [9, 15, 21]
    }
    assert h.load("m.json").at([18]).modes["run"].A.item() == -18
    cli("import w9.mat --variable A=A-g*P+0.5*Q-k*Q --range g=1:2 --range k=-1:1e3 -o m.json")
    assert h.load("m.json").at([1.5, 10]).modes["run"].A.item() == pytest.approx(-9 - 3 + 1.5 - 30)
    assert "grid of 2 points" in cli("import w9.mat w15.mat w21.mat --at wind=9,15 -o m.json", status=2).output


def test_an_fmu_is_sampled_at_the_values_of_its_parameter(tmp_path, compiler):
    path = tanks(tmp_path, compiler)
    name = next(
        one.name for one in fmpy.read_model_description(str(path)).modelVariables if one.causality == "parameter"
    )
    model = h.import_model(path, at={name: [1.0, 2.0]})
    alone = h.import_model(path, parameters=[{name: 2.0}])
    assert pytest.approx(next(iter(alone.modes.values())).A) == model.at([2]).modes["run"].A
    assert pytest.approx(model.at([2]).modes["run"].A) != model.at([1]).modes["run"].A


def test_the_example_has_the_modes_of_the_battery_at_its_ends():
    pumped, plain = (h.load(ROOT / f"models/{name}.toml") for name in ("battery_pump", "battery"))
    assert not (pumped.at([1]).modes["run"].A != plain.modes["boost"].A).sum()
