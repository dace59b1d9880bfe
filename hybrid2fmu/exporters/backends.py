"""``export``: choose the backend, and write its file whole or not at all."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, get_args

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.exporters.c_fmu import c_fmu
from hybrid2fmu.exporters.compiler import Platform, compiler_for, platforms_named
from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.modelica import modelica_text
from hybrid2fmu.exporters.python_fmu import python_fmu
from hybrid2fmu.model import names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.writing import PathLike, write_text, write_zip

log = logging.getLogger(__name__)

Backend = Literal["python", "c", "modelica"]


def export(
    model: HybridModel,
    path: PathLike,
    *,
    backend: Backend = "python",
    fmi: int = 2,
    platforms: Sequence[str] = (),
    name: str | None = None,
) -> Path:
    """Write a model as an FMU, or as Modelica text. The same model gives the same bytes.

    Args:
        model: The model, reduced or not.
        path: The .fmu or .mo file.
        backend: "python", "c" or "modelica".
        fmi: 2, or with the "c" backend 3.
        platforms: What the "c" backend compiles for, such as "win64". The default is this machine.
        name: The model identifier, or Modelica class. The default is the model's name, and ends in "_reduced" for a
            reduced model.

    Returns:
        The path.

    Raises:
        InputError: The backend cannot take this model, a compiler is missing, or the file cannot be written.

    Example:
        model = h.load("models/gosea.toml")
        h.export(model, "gosea.fmu")
    """
    targets = require_exportable(require_model(model), backend, fmi, platforms, name)
    log.info("Exporting %s.", Path(path).name)
    if backend == "modelica":
        write_text(path, modelica_text(Description(model, name=name)))
    else:
        write_zip(path, python_fmu(model, name) if backend == "python" else c_fmu(model, fmi, targets, name))
    return Path(path)


def require_exportable(
    model: HybridModel, backend: str, fmi: int, platforms: Sequence[str], name: str | None
) -> list[Platform]:
    """Refuse what ``export`` would refuse, before any long work; return the platforms to compile for."""
    if backend not in get_args(Backend):
        raise unknown("backend", backend, get_args(Backend))
    if name is not None and (name != names.identifier(names.require_text(name, "--name"))):
        raise InputError(f"--name {name!r} must be an identifier in C and in Modelica. Try {names.identifier(name)!r}.")
    if fmi not in (2, 3):
        raise InputError(f"there is no FMI version {fmi}. Use 2 or 3.")
    if backend != "c" and (fmi != 2 or platforms):
        raise InputError(f"the {backend} backend has no choice of FMI version or platform. Use --backend c for that.")
    size = regular(model).size
    if model.sample_time:
        limits.require(size, limits.DENSE_STATES, "states in a sampled export", "Reduce the model first.")
    elif backend != "c":
        most = limits.GUARDED_STATES if model.fires_itself else limits.DENSE_STATES
        remedy = "Use --backend c, or reduce the model first."
        limits.require(size, most, f"states in an export by the {backend} backend", remedy)
    targets = platforms_named([platforms] if isinstance(platforms, str) else platforms) if backend == "c" else []
    for target in targets:
        compiler_for(target)
    return targets
