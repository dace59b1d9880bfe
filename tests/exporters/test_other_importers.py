"""What other importers need of an export, each held by a host that behaves as that importer does."""

import re
import struct
import subprocess
import sys
import sysconfig
from ctypes import c_double
from pathlib import Path

import fmpy
import numpy as np
import pytest
from scipy import sparse

import hybrid2fmu as h
from hybrid2fmu.exporters import compiler as toolchain
from tests.exporters import drivers
from tests.samples import MODELS, example, rod
from tests.tanks import HEADERS

OVEN = example("oven")
LAG = h.HybridModel("m", {"a": h.Mode([[-1]], [[1]], [[1]])}, inputs=["u"])
on_linux = pytest.mark.skipif(fmpy.platform != "linux64", reason="the loader is for Linux")


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_a_host_that_heeds_only_indicators_and_changed_nominals(fmu_of, tmp_path, target):
    """OMSimulator enters Event Mode only for an indicator, and fmusim restarts only if something is said to change."""
    with drivers.instance(fmu_of(OVEN, target), tmp_path, "ModelExchange") as it:
        it.begin()
        iterate = it.fmu.updateDiscreteStates if it.is_fmi3 else it.fmu.newDiscreteStates

        def is_positive():
            values = (c_double * it.description.numberOfEventIndicators)()
            it.fmu.getEventIndicators(values, len(values))
            return [value > 0 for value in values]

        assert not any(iterate()[2:4])
        it.fmu.enterContinuousTimeMode()
        it.set(event_open=1)  # just after an event, as when another FMU's output has changed in it
        assert is_positive() == [True]
        it.fmu.setTime(1e-12)
        assert is_positive() == [False]
        it.fmu.enterEventMode()
        assert (*map(bool, iterate()[2:4]), it.get("mode"), is_positive()) == (True, False, 2, [True])


def test_configuration_mode_and_the_default_tolerance(fmu_of, tmp_path):
    with drivers.instance(fmu_of(OVEN, "c3"), tmp_path) as it:
        it.fmu.enterConfigurationMode(), it.fmu.exitConfigurationMode()
        it.begin(power=1.0).fmu.doStep(0, drivers.STEP)
        assert it.get("air") == pytest.approx(drivers.expected(OVEN, [""])[0])
    for target in ("python", "c2", "c3"):
        assert float(fmpy.read_model_description(fmu_of(OVEN, target)).defaultExperiment.tolerance) == 1e-6


@pytest.mark.parametrize("target", ["c2", "c3"])
def test_casadi_finds_the_dynamics_and_integrates_them(fmu_of, tmp_path, target):
    casadi = pytest.importorskip("casadi")
    dae = casadi.DaeBuilder("oven", str(fmpy.extract(fmu_of(OVEN, target), tmp_path)))
    slope, x, u = dae.create("f", ["x", "u"], ["ode"]), casadi.MX.sym("x", OVEN.size), np.eye(dae.nu())[0]
    jacobian = casadi.Function("J", [x], [casadi.jacobian(slope(x, u), x)])
    assert jacobian(np.zeros(OVEN.size)).full() == pytest.approx(OVEN.modes["closed"].explicit[0])
    run = casadi.integrator("run", "cvodes", {"x": x, "ode": slope(x, u)}, 0, 100, {"abstol": 1e-12, "reltol": 1e-10})
    known = h.simulate(OVEN, h.Scenario([0, 100], [1, 1])).outputs[-1]
    assert OVEN.modes["closed"].C @ run(x0=0)["xf"].full().ravel() == pytest.approx(known, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("fmi", [2, 3])
def test_original_and_reduced_link_into_one_program(fmu_of, gosea_reduction, compiler, tmp_path, fmi):
    files = [fmu_of(model, f"c{fmi}") for model in (example("gosea"), gosea_reduction.model)]
    names = [fmpy.read_model_description(file).coSimulation.modelIdentifier for file in files]
    assert names == ["gosea", "gosea_reduced"]
    sources = [Path(fmpy.extract(file, tmp_path / str(k)), "sources", f"fmi{fmi}.c") for k, file in enumerate(files)]
    calls = [f"{name}_fmi{fmi}GetVersion()" for name in names]
    main = f"int puts(const char *); const char *{calls[0]}, *{calls[1]};\n"
    (tmp_path / "main.c").write_text(main + f"int main(void) {{ puts({calls[0]}); puts({calls[1]}); }}")
    # FMPy's copy of the FMI 2 header ignores the prefix, which the standard's puts before each function's name.
    pasting = "#define PASTE(a, b) a##b\n#define JOIN(a, b) PASTE(a, b)\n"
    header = (HEADERS / "fmi2Functions.h").read_text()
    header = re.sub(r"(#define fmi2FullName\(name\)).*", r"\1 JOIN(FMI2_FUNCTION_PREFIX, name)", header)
    (tmp_path / "fmi2Functions.h").write_text(pasting + header)
    subprocess.run(
        [compiler, f"-I{tmp_path}", f"-I{HEADERS}", tmp_path / "main.c", *sources, "-o", tmp_path / "both"], check=True
    )
    assert subprocess.check_output([tmp_path / "both"], text=True).split() == [f"{fmi}.0"] * 2


def test_a_name_of_ones_own(cli, tmp_path):
    cli("build --order 2 --name Plant --backend modelica --no-report --no-refine -o out", MODELS / "gosea.toml")
    for file, name in (("reduced", "Plant"), ("original", "Plant_original")):
        assert (tmp_path / "out" / f"{file}.mo").read_text().endswith(f"end {name};\n")
        assert fmpy.read_model_description(tmp_path / "out" / f"{file}.fmu").coSimulation.modelIdentifier == name
    assert "Try 'my_plant'" in cli("export -o m.fmu --name my-plant --json", MODELS / "gosea.toml", status=2)["error"]


def test_modelica_is_wired_by_connectors_or_bound_by_modifiers(tmp_path):
    rumoca = pytest.importorskip("rumoca")
    file = h.export(LAG, tmp_path / "m.mo", backend="modelica")
    bench = "model Bench m first(u = 1); m second; equation connect(first.y1, second.u); end Bench;"
    file.write_text(file.read_text() + bench)
    result = rumoca.Session().load(str(file), model="Bench").simulate(t=(0, 1), dt=0.1)
    assert result["second.y1"][-1] == pytest.approx(1 - 2 / np.e, rel=1e-4)


@pytest.mark.parametrize("has_mass", [False, True])
def test_sparse_matrices_are_written_term_by_term(tmp_path, has_mass):
    def sized(size):
        model, E = rod(size), sparse.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(size, size))
        return model.replace(
            modes={name: mode.replace(E=E if has_mass else None) for name, mode in model.modes.items()}
        )

    assert h.export(sized(1000), tmp_path / "m.txt", backend="modelica").stat().st_size < 500_000
    found = drivers.modelica(sized(16), None, tmp_path, [{}, {"event_fan1": 1}])
    assert found == pytest.approx(drivers.expected(sized(16), ["", "fan1"]), rel=1e-4)


_HOST = """
import ctypes, sys, fmpy
from fmpy.fmi2 import FMU2Slave, defaultCallbacks
from pathlib import Path
for number, (name, start) in enumerate([("Programs (x86)", "file://"), ("modèles", "file:"), ("a b", "file://localhost")]):
    folder = Path(fmpy.extract(sys.argv[1], Path(name).resolve()))
    it = FMU2Slave(guid="", unzipDirectory=folder, modelIdentifier="m")
    uri = start + (folder / "resources").as_uri().removeprefix("file://")
    it.component = it.fmi2Instantiate(b"i", 1, b"", uri.encode(), ctypes.byref(defaultCallbacks), 0, 0)
    it.setReal([1], [1.0]), it.doStep(0, 1)
    print(round(it.getReal([2])[0], 5))
    it.freeInstance()
it = FMU2Slave(guid="", unzipDirectory=folder, modelIdentifier="m")
print(it.fmi2Instantiate(b"i", 1, b"", b"file:///nowhere", ctypes.byref(defaultCallbacks), 0, 0))
"""


@on_linux
def test_the_python_fmu_loads_from_any_folder_and_uri(fmu_of, compiler, tmp_path):
    output = subprocess.check_output([sys.executable, "-c", _HOST, fmu_of(LAG)], cwd=tmp_path, text=True)
    assert re.match(r"(0.63212\n){3}.*resources are not where.*\nNone", output)


@on_linux
@pytest.mark.parametrize("has_numpy", [True, False])
def test_a_c_host_with_libpython_exits_cleanly(fmu_of, compiler, tmp_path, has_numpy):
    library = Path(*sysconfig.get_config_vars("LIBDIR", "INSTSONAME"))
    if not sysconfig.get_config_var("Py_ENABLE_SHARED") or not library.is_file():
        pytest.skip("this Python has no shared library")
    path = fmu_of(example("gosea"))
    folder = Path(fmpy.extract(path, tmp_path / "fmu"))
    host = Path(__file__).with_name("host.c")
    subprocess.run([compiler, f"-I{HEADERS}", "-DFMI=2", host, "-o", tmp_path / "host", "-ldl"], check=True)
    places = {"LD_PRELOAD": str(library), "PYTHONPATH": sysconfig.get_path("purelib") if has_numpy else ""}
    places |= {"RESOURCES": (folder / "resources").as_uri(), "PYTHONNOUSERSITE": "1"}
    arguments = [tmp_path / "host", folder / "binaries" / "linux64" / "gosea.so", "", "run", "1", "1"]
    done = subprocess.run(arguments, env=places, capture_output=True, text=True, check=False)
    assert done.returncode == 0 if has_numpy else done.returncode in (0, 1), done.stderr  # never a signal


def test_darwin64_holds_both_processors(tmp_path, monkeypatch):
    def pretended(sources, main, target):
        return (
            struct.pack("<III", 0xFEEDFACF, 0x01000007 if "x86" in target.name else 0x0100000C, 3)
            + target.name.encode()
        )

    monkeypatch.setattr(toolchain, "compile_library", pretended)
    intel, arm = toolchain.platforms_named(["macos"])
    universal = toolchain.compile_libraries({}, "", [intel, arm], 2)[intel]
    assert struct.unpack_from(">II", universal) == (0xCAFEBABE, 2)
    for place, target in ((8, intel), (28, arm)):
        processor, _, start, size, alignment = struct.unpack_from(">5I", universal, place)
        assert universal[start : start + size] == pretended({}, "", target) and not start % 2**alignment
        assert processor == struct.unpack_from("<I", universal, start + 4)[0]
