"""The C FMU from a C host, under sanitizers, and on other platforms."""

import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.model_description import read_build_description

import hybrid2fmu as h
from hybrid2fmu.exporters import compiler as toolchain
from tests.exporters.drivers import expected
from tests.samples import random_model

HOST, HEADERS = Path(__file__).parent / "host.c", Path(fmpy.__file__).parent / "c-code"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", f"-I{HEADERS}"]
MODEL = random_model(8, sizes=(3, 9))
MODEL = MODEL.replace(
    modes={name: m.replace(B=m.B[:, :1], D=None, E=np.eye(m.size) + 0.1) for name, m in MODEL.modes.items()},
    inputs=None,
)
OWN = MODEL.replace(
    transitions=[
        replace(step, when="y1 - y2 >= 0.01", after=0.07) if step.event == "e0" else step for step in MODEL.transitions
    ]
)
KINDS = {
    "events": MODEL,
    "one mode": h.HybridModel("x", {"a": h.Mode([[-1]], [[1]], [[1]])}),
    "own events": OWN,
    "sampled": OWN.replace(modes={k: m.replace(A=m.A / 20) for k, m in OWN.modes.items()}, sample_time=0.11),
}
FIRED = ["", "", "e0 e1", "", "e0 e0", ""]


def run_host(command, library, path, task, **options):
    arguments = [*command, str(library), fmpy.read_model_description(path).guid, task, "1", "2"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=200, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def builds(*by_default, but=None):
    """Each FMI version with each kind of model. Compiling is slow, so only some run by default."""
    cases = [(fmi, kind) for fmi in (2, 3) for kind in KINDS if kind != but]
    return [pytest.param(*case, marks=() if case in by_default else pytest.mark.slow) for case in cases]


def assert_right(output, model=MODEL):
    rows = [[float(word) for word in line.split()] for line in output.splitlines()]
    assert np.allclose(rows, [expected(model, FIRED[: count + 1]) for count in range(6)], rtol=1e-11, atol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="the sanitizers are set up for Linux")
@pytest.mark.parametrize(("fmi", "kind"), builds((3, "events"), (2, "own events"), but="one mode"))
def test_a_c_host_under_sanitizers(fmu_of, compiler, tmp_path, fmi, kind):
    path = fmu_of(KINDS[kind], f"c{fmi}")
    folder = Path(fmpy.extract(path, tmp_path / "fmu"))
    (source,) = (file for files in read_build_description(str(folder))[0].sourceFileSets for file in files.sourceFiles)
    assert not list(folder.glob("sources/fmi*.h"))
    flags = [compiler, *STRICT, "-g", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    if subprocess.run([*flags, f"-DFMI={fmi}", HOST, "-o", tmp_path / "host", "-ldl"], check=False).returncode:
        assert not os.environ.get("CI"), "the host did not compile"
        pytest.skip("this compiler has no sanitizers")
    subprocess.run(
        [
            *flags,
            "-pedantic",
            "-DDISABLE_PREFIX",
            "-shared",
            "-fPIC",
            folder / "sources" / source,
            "-o",
            tmp_path / "checked.so",
        ],
        check=True,
    )
    assert run_host([tmp_path / "host"], tmp_path / "checked.so", path, "misuse").stderr == ""
    (shipped,) = folder.glob("binaries/*/*.so")
    assert_right(run_host([tmp_path / "host"], shipped, path, "run").stdout, KINDS[kind])


@pytest.mark.parametrize(("fmi", "kind"), builds((2, "events"), (3, "own events"), (3, "sampled")))
def test_the_sources_compile_without_a_warning(fmu_of, compiler, tmp_path, fmi, kind):
    model = KINDS[kind]
    source = Path(fmpy.extract(fmu_of(model, f"c{fmi}"), tmp_path), "sources", f"fmi{fmi}.c")
    done = subprocess.run(
        [compiler, *STRICT, "-pedantic", "-O2", "-c", source], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_without_a_compiler_the_message_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(toolchain.util, "find_spec", lambda _: None)
    for platforms in ([], ["aarch64-windows"]):
        with pytest.raises(h.InputError, match="pip install ziglang"):
            h.export(MODEL, tmp_path / "m.fmu", backend="c", platforms=platforms)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options", [{"fmi": 3}, {"backend": "c", "fmi": 1}, {"backend": "c", "platforms": ["amiga"]}, {"backend": "rust"}]
)
def test_bad_options_are_refused(tmp_path, options):
    with pytest.raises(h.InputError):
        h.export(MODEL, tmp_path / "m.fmu", **options)


@pytest.mark.slow
@pytest.mark.parametrize("fmi", [2, 3])
def test_cross_builds_and_the_windows_binary_under_wine(tmp_path, fmi):
    pytest.importorskip("ziglang")
    path = h.export(MODEL, tmp_path / "m.fmu", backend="c", fmi=fmi, platforms=["all"])
    with zipfile.ZipFile(path) as archive:
        binaries = {name: archive.read(name) for name in archive.namelist() if name.startswith("binaries/")}
    magic = {".so": b"\x7fELF", ".dll": b"MZ", ".dylib": b"\xcf\xfa\xed\xfe"}
    assert len(set(binaries.values())) == 6
    if fmi == 2:
        universal = binaries.pop(f"binaries/darwin64/{MODEL.name}.dylib")
        assert (
            universal.startswith(b"\xca\xfe\xba\xbe")
            and binaries[f"binaries/aarch64-darwin/{MODEL.name}.dylib"] in universal
        )
    assert all(
        raw.startswith(magic[Path(name).suffix]) and f"fmi{fmi}DoStep".encode() in raw for name, raw in binaries.items()
    )
    if not shutil.which("wine"):
        pytest.skip("Wine is not installed")
    (tmp_path / "m.dll").write_bytes(binaries[f"binaries/{'win64' if fmi == 2 else 'x86_64-windows'}/{MODEL.name}.dll"])
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu"]
    subprocess.run([*zig, "-O1", f"-I{HEADERS}", f"-DFMI={fmi}", HOST, "-o", tmp_path / "host.exe"], check=True)
    options = {
        "cwd": tmp_path,
        "env": os.environ
        | {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="},
    }
    assert_right(run_host(["wine", "host.exe"], "m.dll", path, "run", **options).stdout)
    run_host(["wine", "host.exe"], "m.dll", path, "misuse", **options)
