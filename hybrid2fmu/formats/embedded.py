"""The copy of its model that each of our FMUs carries, so that ``verify`` needs nothing else."""

import zipfile
from pathlib import Path

from hybrid2fmu import limits
from hybrid2fmu.errors import located
from hybrid2fmu.formats.model_file import from_document, parse
from hybrid2fmu.formats.model_writer import json_text, with_references
from hybrid2fmu.formats.npz import npz_bytes, parse_npz
from hybrid2fmu.formats.text import parsing, read_bytes
from hybrid2fmu.model import HybridModel

MODEL = "resources/hybrid_model.json"
MATRICES = "resources/matrices.npz"


def embed(model: HybridModel) -> dict[str, bytes | str]:
    """The archive members that hold ``model``: an ordinary model file and its matrices."""
    document, arrays = with_references(model, Path(MATRICES).name)
    return {MODEL: json_text(document), MATRICES: npz_bytes(arrays)}


def open_fmu(path: Path) -> zipfile.ZipFile:
    """Open an FMU as an archive, once it is known to be of sane size and to unpack only inside its folder."""
    if not path.is_file():
        read_bytes(path)
    with parsing("FMU"):
        archive = zipfile.ZipFile(path)
        members = archive.infolist()
        limits.require(len(members), limits.ARCHIVE_MEMBERS, "files in the archive", "Export the FMU again.")
        unpacked = sum(member.file_size for member in members)
        limits.require(unpacked, limits.FILE_BYTES, "bytes when unpacked", "Export a smaller FMU.")
        for member in members:
            name = member.filename.replace("\\", "/")
            if name.startswith("/") or ":" in name or ".." in name.split("/"):
                raise ValueError(f"the member {member.filename!r} would be written outside its folder")
    return archive


def embedded_model(archive: zipfile.ZipFile) -> HybridModel | None:
    """The model inside one of our FMUs; None for another tool's."""
    if not {MODEL, MATRICES} <= set(archive.namelist()):
        return None
    with located(MODEL), parsing("FMU"):
        arrays = parse_npz(archive.read(MATRICES))
        return from_document(parse(archive.read(MODEL).decode(), ".json"), lambda _: arrays)
