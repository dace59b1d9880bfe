import ctypes
import json
import os
import shutil
from pathlib import Path

import pytest
from fmpy import fmi2
from fmpy.logging import addLoggerProxy
from typer.testing import CliRunner

import hybrid2fmu as h
from hybrid2fmu.cli.commands import app
from tests.samples import example

_PRINTING_LOGGER = fmi2.fmi2CallbackLoggerTYPE(fmi2.printLogMessage)


@pytest.fixture(scope="session")
def shared():
    """The folder of benchmark models and public data files."""
    if not os.environ.get("HYBRID2FMU_DATA"):
        pytest.skip("HYBRID2FMU_DATA does not name the folder of benchmark data")
    return Path(os.environ["HYBRID2FMU_DATA"]).resolve()


@pytest.fixture(scope="session")
def compiler():
    found = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if not found:
        pytest.skip("there is no C compiler")
    return found


@pytest.fixture(scope="session")
def omc():
    if not shutil.which("omc"):
        pytest.skip("OpenModelica's omc is not on the path")


@pytest.fixture(scope="session")
def fmu_of(tmp_path_factory, request):
    """Export a model once for each backend: "python", "c2" or "c3"."""
    made = {}

    def export(model, target="python"):
        own = [(step.when, step.after) for step in model.transitions], model.when
        key = (model.digest, model.name, model.switched, repr((model.reduction, model.inputs, own)), target)
        if key not in made:
            options = {}
            if target != "python":
                request.getfixturevalue("compiler")
                options = {"backend": "c", "fmi": int(target[1])}
            with pytest.MonkeyPatch.context() as patch:
                if model.size <= 6:  # optimising takes four times as long, and the larger models test that code
                    patch.setenv("CFLAGS", "-O0")
                made[key] = h.export(model, tmp_path_factory.mktemp("fmu") / "model.fmu", **options)
        return made[key]

    return export


@pytest.fixture(scope="session")
def gosea_reduction():
    return h.reduce(example("gosea", ranged=True), 2)


@pytest.fixture(scope="session")
def gosea_pair(fmu_of, gosea_reduction):
    return fmu_of(example("gosea", ranged=True)), fmu_of(gosea_reduction.model)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in a scratch folder, and expect an exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, *paths, status=0):
        command, *words = line.split()
        result = CliRunner().invoke(app, [command, *map(str, paths), *words], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in words else result

    return run


@pytest.fixture(autouse=True)
def _default_fmi2_logger():
    """FMPy keeps one FMI 2 logger for the whole process. Once a test's own is freed, the next message would crash."""
    yield
    fmi2.defaultCallbacks.logger = _PRINTING_LOGGER
    addLoggerProxy(ctypes.byref(fmi2.defaultCallbacks))
