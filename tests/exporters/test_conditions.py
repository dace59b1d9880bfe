"""Offsets, a singular E and the horizon, in every backend and against closed forms."""

import zipfile
from ctypes import c_double
from math import exp

import fmpy
import pytest

import hybrid2fmu as h
from hybrid2fmu.formats.native.embedded import embedded_model
from tests.exporters.drivers import claiming, instance
from tests.exporters.test_events import IMPORTERS

# With u = 1, a has x' = -x + 2 and y = x + 3, and b has x' = -2 x - 3, z' = 1 and y = x + z + 4 - 7.
AFFINE = claiming(
    h.HybridModel(
        "affine",
        {
            "a": h.Mode([[-2]], [[1]], [[1]], E=[[2]], offset=[3], output_offset=[3]),
            "b": h.Mode([[-2, 0], [0, 0]], [1, 0], [1, 1], [[4]], offset=[-4, 1], output_offset=[-7]),
        },
        [h.Transition("a", "go", "b", [[1], [0]])],
        outputs=[h.Signal("y", "m")],
    ),
    horizon=0.5,
    output_bounds={"y": 0.125},
)
AFFINE_END = -1.5 + (2 * (1 - exp(-0.25)) + 1.5) * exp(-0.5) + 0.25 - 3
# x' = -x + z + 1 and 0 = -x - z + u + 2, so x' = -2 x + u + 3 and y = z = u + 2 - x.
ALGEBRAIC = h.HybridModel("dae", {"a": h.Mode([[-1, 1], [-1, -1]], [0, 1], [0, 1], E=[[1, 0], [0, 0]], offset=[1, 2])})
ALGEBRAIC_END = 3 - 2 * (1 - exp(-1))
TARGETS = pytest.mark.parametrize("target", ["python", "c2", "c3"])


def test_the_simulator_adds_offsets():
    scenario = h.Scenario([0, 0.25, 0.5], [1, 1, 1], ["", "go", ""])
    assert h.simulate(AFFINE, scenario).outputs[[0, -1], 0] == pytest.approx([3, AFFINE_END], rel=1e-13)


def test_the_simulator_solves_algebraic_equations():
    assert h.simulate(ALGEBRAIC, h.Scenario([0, 0.5], [1, 1])).outputs[-1, 0] == pytest.approx(ALGEBRAIC_END)


@pytest.mark.parametrize("importer", IMPORTERS)
def test_offsets(fmu_of, tmp_path, importer):
    target, drive, tolerance = IMPORTERS[importer]
    result = drive(AFFINE, target and fmu_of(AFFINE, target), tmp_path, [{}, {"event_go": 1}])
    assert result == pytest.approx((AFFINE_END, 2), rel=tolerance)


@pytest.mark.parametrize("importer", ["python", "fmi2 cs", "rumoca"])
def test_a_singular_mass_matrix(fmu_of, tmp_path, importer):
    target, drive, tolerance = IMPORTERS[importer]
    path = target and fmu_of(ALGEBRAIC, target)
    assert drive(ALGEBRAIC, path, tmp_path, [{}, {}]) == pytest.approx((ALGEBRAIC_END, 1), rel=tolerance)
    if path:
        with zipfile.ZipFile(path) as archive:
            assert embedded_model(archive).digest == ALGEBRAIC.digest


def test_offsets_are_in_no_directional_derivative(fmu_of, tmp_path):
    with instance(fmu_of(AFFINE, "c2"), tmp_path, "ModelExchange") as it:
        it.begin(u1=1.0)
        y, slope, u, x = (it.variables[name].valueReference for name in ("y", "der(x[1])", "u1", "x[1]"))
        assert it.fmu.getDirectionalDerivative([y, slope], [u, x], [1.0, 10.0]) == [10, -9.5]


def test_offsets_beside_a_ramp(fmu_of, tmp_path):
    with instance(fmu_of(AFFINE, "c2"), tmp_path) as it:
        it.begin().fmu.setRealInputDerivatives([it.variables["u1"].valueReference], [1], [2.0])
        it.fmu.doStep(0, 0.5)  # x' = -x + t + 1.5
        assert it.get("y") == pytest.approx(3 + 0.5 + 0.5 * (1 - exp(-0.5)), rel=1e-13)


@TARGETS
def test_one_warning_past_the_horizon(fmu_of, tmp_path, target):
    path, messages = fmu_of(AFFINE, target), []
    with instance(path, tmp_path, debug_logging=True, logger=lambda *told: messages.append(told[-1])) as it:
        it.begin(start=7.0)
        for step in range(5):
            it.fmu.doStep(7 + step / 10, 0.1)
        saved = it.state("serialize", it.state("get"))
        assert not messages
        for warnings in (1, 2):
            it.fmu.doStep(7.5, 0.1)
            assert len(messages) == warnings
            it.fmu.doStep(7.6, 0.1)
            assert len(messages) == warnings
            it.state("set", it.state("deserialize", saved))
    assert b"horizon of 0.5 s" in messages[0]
    assert float(fmpy.read_model_description(path).defaultExperiment.stopTime) == 0.5
    page = zipfile.ZipFile(path).read("documentation/index.html").decode()
    assert "passes the horizon of 0.5 s" in page
    assert "<td>y</td><td>m</td><td>0.125</td>" in page


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_model_exchange_warns_of_accepted_steps_only(fmu_of, tmp_path, target):
    messages = []
    options = {"debug_logging": True, "logger": lambda *told: messages.append(told[-1])}
    with instance(fmu_of(AFFINE, target), tmp_path, "ModelExchange", **options) as it:
        it.begin(start=7.0).settle()
        it.fmu.enterContinuousTimeMode()
        for time, warnings in [(7.5, 0), (7.6, 1), (7.7, 1)]:
            it.fmu.setTime(9.0)
            it.fmu.setContinuousStates((c_double * 2)(), 2)
            it.fmu.setTime(time)
            it.fmu.completedIntegratorStep()
            assert len(messages) == warnings


def test_modelica_runs_on_past_the_horizon(tmp_path):
    y, _ = IMPORTERS["rumoca"][1](AFFINE, None, tmp_path, [{}] * 4)
    assert y == pytest.approx(5 - 2 * exp(-1), rel=1e-5)
    assert "horizon of 0.5 s" in (tmp_path / "model.mo").read_text(encoding="utf-8")
