"""Where an FMU is unpacked, and which of its libraries this machine loads."""

import os
import platform
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3

from hybrid2fmu.errors import InputError


def loaded(folder: Path, description: Any, is_exchange: bool) -> Any:
    """FMPy's object for the FMU that is unpacked in ``folder``, not yet instantiated."""
    identifier = (description.modelExchange if is_exchange else description.coSimulation).modelIdentifier
    options = {"guid": description.guid, "modelIdentifier": identifier, "unzipDirectory": str(folder)}
    if description.fmiVersion.startswith("3"):
        return (fmi3.FMU3Model if is_exchange else fmi3.FMU3Slave)(**options)
    # FMI 2.0.5 has folders for ARM64, and FMPy looks only in those for x86-64.
    own = folder / "binaries" / f"aarch64-{platform.system().lower()}"
    if platform.machine().lower() in ("arm64", "aarch64") and (found := list(own.glob(f"{identifier}.*"))):
        options["libraryPath"] = str(found[0])
    return (fmi2.FMU2Model if is_exchange else fmi2.FMU2Slave)(**options)


def require_a_binary(members: Iterable[str]) -> None:
    """Refuse an archive with these members if it has no library for this machine."""
    paths = (member.replace("\\", "/").split("/") for member in members)
    folders = sorted({parts[1] for parts in paths if len(parts) > 2 and parts[0] == "binaries" and parts[-1]})
    if not {fmpy.platform, fmpy.platform_tuple} & set(folders):
        has = f"a binary only for {', '.join(folders)}" if folders else "no binary"
        raise InputError(
            f"it has {has}, and this machine needs one for {fmpy.platform}. Export it for this platform, or run "
            "hybrid2fmu on a machine that it has a binary for."
        )


def plain_temporary_folder() -> str | None:
    """On Windows, pythonfmu's library crashes in a folder whose name a URI would escape. None means the usual one."""
    usual = tempfile.gettempdir()
    if platform.system() != "Windows" or _is_plain(usual):
        return None
    for folder in (os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA"), str(Path.cwd())):
        if folder and _is_plain(folder) and os.access(folder, os.W_OK):
            return folder
    raise InputError(
        f"a Python FMU cannot be run in the temporary folder {usual}, as its name has accents or brackets. Set TEMP to "
        "a folder with a plain name, or use --backend c."
    )


def _is_plain(folder: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z0-9_ .:~/\\-]+", folder))
