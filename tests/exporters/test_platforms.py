"""Other machines than this one, as far as they can be pretended."""

import platform
import stat
import tempfile
import zipfile
from types import SimpleNamespace

import pytest

import hybrid2fmu as h
from hybrid2fmu.exporters import compiler as compilers
from hybrid2fmu.formats.fmu.loading import plain_temporary_folder
from hybrid2fmu.writing import staged
from tests.samples import MODELS, example

WINDOWS = compilers.platforms_named(["win64"])[0]


def program(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def test_on_arm64_build_takes_the_c_backend_and_loads_its_library(cli, compiler, monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import platform\nplatform.machine = lambda: 'arm64'\n")
    monkeypatch.syspath_prepend(tmp_path)  # for the process in which the FMUs run
    monkeypatch.setattr(platform, "machine", lambda: "arm64")
    told = cli(
        f"build --order 5 --no-refine --scenario {MODELS / 'oven_bake.csv'} --no-report -o out", MODELS / "oven.toml"
    )
    assert "--backend c is used" in told.output
    assert "binaries/aarch64-linux/oven_reduced.so" in zipfile.ZipFile("out/reduced.fmu").namelist()


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_compiler_with_a_space_in_its_path(monkeypatch, tmp_path, quote):
    clang = program(tmp_path / "Program Files" / "clang", "")
    monkeypatch.setattr(compilers, "os", SimpleNamespace(name="nt", environ={"CC": f"{quote}{clang}{quote}"}))
    assert compilers.compiler_for(compilers.platforms_named(["host"])[0]) == [clang]


def test_on_windows_a_32_bit_gcc_is_passed_over_and_msvc_gets_its_own_flags(monkeypatch, tmp_path):
    program(tmp_path / "gcc", "echo i686-w64-mingw32")
    program(tmp_path / "cl", 'echo "$@" > library.dll')
    monkeypatch.setattr(compilers, "_host_name", lambda: WINDOWS.name)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    arguments = compilers.compile_library({"a.c": ""}, "a.c", WINDOWS).decode().split()
    assert "/LD" in arguments and not any(word.startswith("-") for word in arguments)


def test_on_windows_a_python_fmu_is_unpacked_where_the_path_is_plain(monkeypatch, tmp_path):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setattr(tempfile, "tempdir", "/Users/Jürgen/Temp")
    monkeypatch.setenv("PUBLIC", str(tmp_path))
    assert plain_temporary_folder() == str(tmp_path)


@pytest.mark.parametrize(("name", "backend"), [("m.mo", "python"), ("m.fmu", "modelica"), ("m.json", "c")])
def test_a_suffix_that_is_not_the_formats_is_refused(tmp_path, name, backend):
    with pytest.raises(h.InputError, match=r"the name in \.(fmu|mo)"):
        h.export(example("gosea"), tmp_path / name, backend=backend)
    assert not list(tmp_path.iterdir())


def test_a_scratch_folder_has_the_permissions_of_any_other(tmp_path):
    (tmp_path / "other").mkdir()
    with staged(tmp_path) as scratch:
        assert stat.S_IMODE(scratch.stat().st_mode) == stat.S_IMODE((tmp_path / "other").stat().st_mode)
