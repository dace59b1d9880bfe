"""Ranges and start values of inputs: in files, in every backend, and back through ``import``."""

import zipfile
from dataclasses import replace
from math import exp, inf
from types import SimpleNamespace

import fmpy
import pytest
from fmpy.validation import validate_fmu
from scipy import sparse
from typer.testing import CliRunner

import hybrid2fmu as h
from hybrid2fmu.cli.commands import app
from hybrid2fmu.errors import InputError
from hybrid2fmu.exporters.ranges import watches
from hybrid2fmu.formats.fmu.ranges import declared_limits
from tests.exporters.drivers import claiming, instance
from tests.exporters.test_events import IMPORTERS

INPUTS = [h.Signal("a", "W", min=2, max=5), h.Signal("b", min=0, max=4, start=3)]
MODES = {"m": h.Mode([[-1]], [[1, 1]], [[1]], offset=[1])}
RANGED = claiming(
    h.HybridModel("ranged", MODES, inputs=INPUTS, outputs=[h.Signal("y", "K")]),
    horizon=100.0,
    peak_bounds={"y": 0.05},
    input_ranges={"a": [2.0, 5.0], "b": [0.0, 4.0]},
)


def logged(messages):
    return {"debug_logging": True, "logger": lambda *told: messages.append(told[-1])}


@pytest.mark.parametrize("suffix", ["json", "toml", "mat"])
def test_files_keep_ranges_and_peak_bounds(tmp_path, suffix):
    h.save(RANGED, tmp_path / f"m.{suffix}")
    back = h.load(tmp_path / f"m.{suffix}")
    assert (back.inputs, back.reduction) == (RANGED.inputs, RANGED.reduction)


def test_bad_ranges_are_refused():
    for keys, message in [
        ({"min": 2, "max": 1}, "above its max"),
        ({"min": 2, "start": 0}, "below its min"),
        ({"max": 10**400}, "finite"),
        ({"max": "1"}, "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            h.Signal("u", **keys)
    with pytest.raises(InputError, match="only an input"):
        RANGED.replace(outputs=[h.Signal("y", min=0)])


@pytest.mark.parametrize("target", ["python", "c2", pytest.param("c3", marks=pytest.mark.slow)])
def test_start_values_and_one_warning(fmu_of, tmp_path, target):
    path, messages = fmu_of(RANGED, target), []
    assert not validate_fmu(str(path))
    with instance(path, tmp_path, **logged(messages)) as it:
        assert [(v.min, v.max, v.start) for v in it.description.modelVariables if v.name == "a"] == [
            ("2.0", "5.0", "2.0")
        ]
        assert it.description.description.startswith("Proven peak error")
        it.begin().fmu.doStep(0, 1)
        assert it.get("y") == pytest.approx(6 * (1 - exp(-1)))
        it.set(a=5.0, b=0.0)
        it.fmu.doStep(1, 1)
        saved = it.state("serialize", it.state("get"))
        assert not messages
        for warnings, value in ((1, 4.5), (2, -0.5)):
            it.set(b=value)
            it.fmu.doStep(2, 1)
            it.fmu.doStep(3, 1)
            assert len(messages) == warnings
            it.state("set", it.state("deserialize", saved))
    assert b"At time 2 the input b is 4.5, outside its range from 0 to 4. The peak" in messages[0]
    assert "y by at most 0.05 K" in zipfile.ZipFile(path).read("documentation/index.html").decode()


def test_a_ramp_that_leaves_the_range(fmu_of, tmp_path):
    messages = []
    with instance(fmu_of(RANGED, "c2"), tmp_path, **logged(messages)) as it:
        it.begin().fmu.setRealInputDerivatives([1], [1], [4.0])
        it.fmu.doStep(0, 1)
    assert b"At time 1 the input a is 6" in messages[0]


@pytest.mark.parametrize("target", ["c2", pytest.param("c3", marks=pytest.mark.slow)])
def test_model_exchange_warns_of_accepted_steps_only(fmu_of, tmp_path, target):
    messages = []
    with instance(fmu_of(RANGED, target), tmp_path, "ModelExchange", **logged(messages)) as it:
        it.begin().settle()
        it.fmu.enterContinuousTimeMode()
        for value, warnings in [(5.0, 0), (1.0, 1), (7.0, 1)]:
            it.set(a=9.0)
            it.set(a=value)
            it.fmu.completedIntegratorStep()
            assert len(messages) == warnings


@pytest.mark.slow
def test_a_sparse_fmu_with_one_end(fmu_of, tmp_path):
    size, messages = 6001, []
    mode = h.Mode(-sparse.identity(size, format="csr"), [[1.0]] * size, [[1.0] * size])
    path = fmu_of(h.HybridModel("large", {"m": mode}, inputs=[h.Signal("u", max=-1)]), "c3")
    assert fmpy.read_model_description(path).modelExchange is None
    with instance(path, tmp_path, **logged(messages)) as it:
        it.begin().fmu.doStep(0, 1)
        assert it.get("y1") == pytest.approx(size * (exp(-1) - 1), rel=1e-5)
        it.set(u=0.0)
        it.fmu.doStep(1, 1)
    assert messages == [b"At time 1 the input u is 0, outside its range up to -1."]


def test_a_widened_range_is_watched_as_proved():
    wider = RANGED.replace(inputs=[replace(INPUTS[0], max=9), h.Signal("b")])
    assert [watch.high for watch in watches(wider)] == pytest.approx([5, 4])


def test_modelica(tmp_path):
    text = h.export(RANGED, tmp_path / "m.mo", backend="modelica").read_text()
    assert 'RealInput a(unit = "W", min = 2.0, max = 5.0, start = 2.0)' in text
    assert 'from 2 to 5. The peak bounds no longer hold.", AssertionLevel.warning' in text
    model = h.HybridModel("m", MODES, inputs=[h.Signal("a", min=-1), h.Signal("b", min=0.5, max=2)])
    y, _ = IMPORTERS["rumoca"][1](model, None, tmp_path, [{}] * 4)
    assert y == pytest.approx(3 * (1 - exp(-1)), rel=1e-5)


@pytest.mark.parametrize("target", ["c2", pytest.param("c3", marks=pytest.mark.slow)])
def test_an_imported_fmu_keeps_its_ranges(fmu_of, target):
    def ranges(**options):
        return [signal.range for signal in h.import_model(fmu_of(RANGED, target), **options).inputs]

    assert ranges(keep_operating_point=True) == [(2, 5), (0, 4)]
    assert ranges() == [(0, 3), (-3, 1)]
    assert ranges(parameters=[{"b": 3}, {"b": 1}], inputs=["b"]) == [(-3, 3)]


def test_declared_types_and_placeholders():
    kind = SimpleNamespace(min="0", max="7")
    inputs = [SimpleNamespace(min=None, max="1e60", declaredType=kind), SimpleNamespace(max="1", declaredType=None)]
    assert declared_limits(inputs).tolist() == [[0, inf], [-inf, 1]]


def test_the_range_option(tmp_path):
    h.save(RANGED, tmp_path / "m.mat")

    def run(*texts):
        options = [word for text in texts for word in ("--range", text)]
        return CliRunner().invoke(app, ["import", str(tmp_path / "m.mat"), "-o", str(tmp_path / "m.json"), *options])

    assert run("a=-1:1", "2=:8").exit_code == 0
    assert [signal.range for signal in h.load(tmp_path / "m.json").inputs] == [(-1, 1), (0, 8)]
    for text in ("a=1", "a=2:1", "c=0:1", "0:1", "a=x:1", "a=nan:1"):
        assert "--range" in run(text).output
