"""The Python backend: an FMI 2.0 Co-Simulation FMU on pythonfmu's wrapper.

pythonfmu's builder imports the slave into this process and stamps the archive with the time, so the
archive is put together here, from the same parts.
"""

import inspect
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.exporters.compiler import PLATFORMS, compile_library, compiler_for, is_host
from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.package import Members, described, fingerprint
from hybrid2fmu.formats.native.embedded import MATRICES, embed
from hybrid2fmu.formats.native.model_writer import with_references
from hybrid2fmu.formats.readers.npz import npz_bytes
from hybrid2fmu.model import blending
from hybrid2fmu.model.parameters import all_corners
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.rendering import render, verbatim
from hybrid2fmu.simulation import crossing, run, stepping

_LINK = ("-ldl", "-Wl,-z,nodelete")
"""Python cannot be started twice in a process, so the loader stays until the process ends."""
_BASE_CLASS = ("fmi2slave", "logmsg", "default_experiment", "enums", "variables", "_version")


def python_fmu(model: HybridModel, name: str | None) -> Members:
    """The members of the archive."""
    description = Description(model, name=name)
    members = embed(model)
    matrices = MATRICES
    if description.model is not model or model.has_offsets or model.parameters:
        matrices = "resources/running.npz"
        members[matrices] = _running_matrices(description.model)
    runtime = {
        "__init__.py": "",
        "slave.py": verbatim("python/slave.py"),
        "stepping.py": _copied(stepping),
    }
    if model.fires_itself or model.sample_time:
        runtime |= {"own_steps.py": verbatim("python/own_steps.py"), "run.py": _copied(run)}
        runtime |= {"crossing.py": _copied(crossing)}
    if model.parameters:
        runtime |= {"parameters.py": verbatim("python/parameters.py"), "blending.py": _copied(blending)}
    guid = fingerprint({**members, **runtime, "name": description.identifier})
    # pythonfmu imports by bare name, so two FMUs in one process need two names.
    module = f"fmu_{guid.hex}"
    members |= {f"resources/{module}_runtime/{file}": text for file, text in runtime.items()}
    members[f"resources/{module}.py"] = render(
        "python/entry.py.j2",
        d=description,
        module=module,
        guid=guid.hex,
        most_events=limits.EVENTS_PER_STEP,
        matrices=Path(matrices).name,
    )
    members["resources/slavemodule.txt"] = module
    members["resources/requirements.txt"] = "numpy\nscipy\n"
    members["documentation/externalDependencies.txt"] = verbatim("python/externalDependencies.txt")
    return (
        members
        | _wrapper(description.identifier, f"resources/{module}_runtime")
        | described(description, 2, guid, source=None)
    )


def _copied(module: ModuleType) -> str:
    """A file of the simulator, importing its neighbours from beside it."""
    return inspect.getsource(module).replace("from hybrid2fmu.simulation.", "from .")


def _running_matrices(model: HybridModel) -> bytes:
    """The matrices to step with, where those of the model as given will not do. Offsets lead B and D.

    With parameters, the corners of all modes are numbered through as if they were modes.
    """
    arrays = dict(with_references(model, "")[1])
    if model.parameters:
        arrays = {name: matrix for name, matrix in arrays.items() if name.startswith("reset_")}
    for number, mode in enumerate(all_corners(model.modes.values()), 1):
        arrays |= {f"{key}_{number}": part for key in "ABCDE" if (part := getattr(mode, key)) is not None}
        if model.has_offsets:
            arrays[f"B_{number}"] = np.column_stack([mode.offset, mode.B])
            arrays[f"D_{number}"] = np.column_stack([mode.output_offset, mode.D])
    return npz_bytes(arrays)


@cache
def _loader() -> bytes | None:
    """The library that stands before pythonfmu's on Linux; None if it cannot be compiled here."""
    with suppress(InputError):
        if is_host(linux := PLATFORMS[0]) and "ziglang" not in compiler_for(linux):
            return compile_library({"loader.c": verbatim("python/loader.c")}, "loader.c", linux, _LINK)
    return None


def runs_here() -> bool:
    """Whether pythonfmu has a binary for this machine. It has none for macOS or for ARM64."""
    home = Path(str(metadata.distribution("pythonfmu").locate_file("pythonfmu")))
    return any(is_host(one) and (home / "resources" / "binaries" / one.folder(2)).is_dir() for one in PLATFORMS)


def host_caution() -> str:
    """What to tell whoever exports a Python FMU."""
    return (
        f"A Python FMU needs Python in the importing tool. On Windows{'' if _loader() else ' and on Linux'}, "
        "pythonfmu's library crashes that tool if the FMU is unpacked in a folder with brackets or accents in its "
        "path. --backend c has neither limit."
    )


def _wrapper(identifier: str, runtime: str) -> Members:
    """pythonfmu's binaries and base class. The class goes inside ``runtime``, so it hides no installed pythonfmu."""
    # Not by import: another tool's FMU may have put its own partial copy on the path.
    installed = metadata.distribution("pythonfmu")
    home = Path(str(installed.locate_file("pythonfmu")))
    members: Members = {f"{runtime}/pythonfmu/{name}.py": (home / f"{name}.py").read_bytes() for name in _BASE_CLASS}
    members[f"{runtime}/pythonfmu/__init__.py"] = ""
    for binary in home.glob("resources/binaries/*/*"):
        members[f"binaries/{binary.parent.name}/{identifier}{binary.suffix}"] = binary.read_bytes()
    if (linux := f"binaries/linux64/{identifier}.so") in members and (loader := _loader()):
        members |= {"resources/wrapper/pythonfmu.so": members[linux], linux: loader}
    members["documentation/licenses/pythonfmu.txt"] = installed.read_text("licenses/LICENSE") or "MIT"
    return members
