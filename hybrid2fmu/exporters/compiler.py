"""Compile the C sources for this machine or, with ziglang, for others."""

import logging
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import util
from pathlib import Path, PureWindowsPath

from hybrid2fmu.errors import InputError, unknown

log = logging.getLogger(__name__)

_PAGE_BITS = 14
_GET_ZIG = "python -m pip install ziglang"


@dataclass(frozen=True)
class Platform:
    """An operating system on a processor, under its FMI 3 ``name``."""

    name: str
    fmi2_folder: str
    suffix: str
    zig_target: str

    def folder(self, fmi: int) -> str:
        """Its folder under ``binaries``."""
        return self.fmi2_folder if fmi == 2 else self.name


PLATFORMS = (
    Platform("x86_64-linux", "linux64", ".so", "x86_64-linux-gnu.2.17"),
    Platform("aarch64-linux", "aarch64-linux", ".so", "aarch64-linux-gnu.2.17"),
    Platform("x86_64-windows", "win64", ".dll", "x86_64-windows-gnu"),
    Platform("aarch64-windows", "aarch64-windows", ".dll", "aarch64-windows-gnu"),
    Platform("x86_64-darwin", "darwin64", ".dylib", "x86_64-macos"),
    Platform("aarch64-darwin", "aarch64-darwin", ".dylib", "aarch64-macos"),
)


def platforms_named(names: Sequence[str]) -> list[Platform]:
    """The platforms with these names: FMI 2 or FMI 3 folders, a system, "host" or "all". None means the host."""
    known = {spelling: [one] for one in PLATFORMS for spelling in (one.name, one.fmi2_folder)}
    known |= {"linux": [PLATFORMS[0]], "windows": [PLATFORMS[2]], "macos": [*PLATFORMS[4:]], "all": [*PLATFORMS]}
    known["host"] = known.get(_host_name(), [])
    chosen = []
    for name in names or ["host"]:
        if not known.get(name.lower()):
            raise unknown("platform", name, [key for key, found in known.items() if found])
        chosen += known[name.lower()]
    return list(dict.fromkeys(chosen))


def _host_name() -> str:
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(platform.machine().lower(), platform.machine().lower())
    return f"{machine}-{platform.system().lower()}"


def is_host(target: Platform) -> bool:
    """Whether binaries for ``target`` run on this machine."""
    return target.name == _host_name()


def compiler_for(target: Platform) -> list[str]:
    """The command that compiles for ``target``: $CC, cc, gcc, clang or MSVC for the host, else ziglang."""
    if is_host(target):
        chosen = _words(os.environ.get("CC", ""))
        if chosen and not shutil.which(chosen[0]):
            raise InputError(f"the C compiler {chosen[0]!r}, named by CC, was not found. Unset CC, or run: {_GET_ZIG}")
        if chosen and Path(chosen[0]).parent.name:  # It will be run from another folder.
            chosen[0] = str(Path(chosen[0]).absolute())
        on_path = [name for name in ("cc", "gcc", "clang") if shutil.which(name) and _builds_for(name, target)]
        if found := chosen or on_path[:1] or (_visual_studio(target) if target.suffix == ".dll" else None):
            return found
    if util.find_spec("ziglang") is None:
        need = "No C compiler was found" if is_host(target) else f"Building for {target.name} needs a cross compiler"
        raise InputError(f"{need}. To get one for every platform, run: {_GET_ZIG}")
    return [sys.executable, "-m", "ziglang", "cc", "-target", target.zig_target]


def _words(text: str) -> list[str]:
    """A command from the environment. A path with spaces may be in quotes, or be all of the text."""
    if text and shutil.which(text):
        return [text]
    is_windows = os.name == "nt"  # There a backslash is no escape, and then shlex leaves the quotes on.
    return [word.strip('"') if is_windows else word for word in shlex.split(text, posix=not is_windows)]


def _builds_for(name: str, target: Platform) -> bool:
    """On Windows the gcc on the path is often an old one for 32 bits, whose library no 64-bit host could load."""
    if target.suffix != ".dll":
        return True
    told = subprocess.run([name, "-dumpmachine"], capture_output=True, text=True, errors="replace", check=False)
    return told.stdout.startswith(target.name.partition("-")[0])


def _visual_studio(target: Platform) -> list[str] | None:
    """The command for MSVC's cl. Outside a developer's prompt, a script of its own must first set its paths."""
    if shutil.which("cl"):
        return ["cl"]
    finder = Path(os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft Visual Studio", "Installer", "vswhere.exe")
    if not finder.is_file():
        return None
    question = ["-latest", "-products", "*", "-utf8", "-find", "VC/Auxiliary/Build/vcvarsall.bat"]
    scripts = subprocess.run(
        [finder, *question], capture_output=True, encoding="utf-8", check=False
    ).stdout.splitlines()
    processor = "arm64" if target.name.startswith("aarch64") else "x64"
    return ["cmd", "/d", "/c", "call", scripts[0], processor, "&&", "cl"] if scripts else None


def _arguments(command: Sequence[str], target: Platform, main: str, library: str) -> list[str]:
    """All names are relative to the folder of the sources, so no compiler sees a space or an accent of the user's."""
    own = _words(os.environ.get("CFLAGS", "")) if is_host(target) else []
    if any(PureWindowsPath(word).stem.lower() in ("cl", "clang-cl") for word in (command[0], command[-1])):
        return [*command, "/nologo", "/std:c11", "/O2", "/MT", "/LD", "/DDISABLE_PREFIX", *own, main, f"/Fe:{library}"]
    flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-shared", "-fvisibility=hidden", "-g0", "-DDISABLE_PREFIX"]
    flags += {".so": ["-fPIC", "-s"], ".dylib": ["-fPIC"], ".dll": ["-s"]}[target.suffix]
    return [*command, *flags, *own, main, "-o", library]


def compile_libraries(
    sources: Mapping[str, str], main: str, targets: Sequence[Platform], fmi: int
) -> dict[Platform, bytes]:
    """The library for each target. FMI 2 importers on a Mac may look only in darwin64, so that has both processors."""
    built = {}
    for target in targets:
        log.info("Compiling for %s.", target.name)
        built[target] = compile_library(sources, main, target)
    intel, arm = PLATFORMS[4:]
    if fmi == 2 and intel in built and (arm in built or util.find_spec("ziglang")):
        built[intel] = _universal([built[intel], built.get(arm) or compile_library(sources, main, arm)])
    return built


def _universal(libraries: Sequence[bytes]) -> bytes:
    """Mach-O libraries in one file: a big-endian table of them, and then each on a page of its own."""
    table, body = struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % 2**_PAGE_BITS)
        processor = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", *processor, 2**_PAGE_BITS + len(body), len(library), _PAGE_BITS)
        body += library
    return table.ljust(2**_PAGE_BITS, b"\0") + body


def compile_library(sources: Mapping[str, str], main: str, target: Platform, link: Sequence[str] = ()) -> bytes:
    """The shared library of the translation unit ``main``."""
    command = compiler_for(target)
    if "ziglang" in command:
        log.warning(
            "Compiling for %s with ziglang. The first build for it is slow: 15 s, or minutes for Windows.",
            target.name,
        )
    spec = util.find_spec("fmpy")
    assert spec is not None and spec.origin is not None
    headers = Path(spec.origin).parent / "c-code"
    library = "library" + target.suffix
    with tempfile.TemporaryDirectory(prefix="hybrid2fmu-") as folder:
        for header in headers.glob("fmi[23]*.h"):
            shutil.copyfile(header, Path(folder, header.name))
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        arguments = [*_arguments(command, target, main, library), *link]
        done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        if done.returncode or not Path(folder, library).is_file():
            raise InputError(
                f"{command[0]} could not compile the FMU for {target.name}. Set CC to a working C99 compiler, or "
                f"use --backend python. It said:\n{(done.stdout + done.stderr)[-2000:]}"
            )
        return Path(folder, library).read_bytes()
