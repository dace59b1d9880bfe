"""The copy of its model that each of our FMUs carries, so that ``verify`` needs nothing else."""

import zipfile
from pathlib import Path

from hybrid2fmu.errors import located
from hybrid2fmu.formats.native.model_file import from_document
from hybrid2fmu.formats.native.model_writer import json_text, with_references
from hybrid2fmu.formats.readers.npz import npz_bytes, parse_npz
from hybrid2fmu.formats.tables.text import parse_document, parsing
from hybrid2fmu.model.system import HybridModel

MODEL = "resources/hybrid_model.json"
MATRICES = "resources/matrices.npz"


def embed(model: HybridModel) -> dict[str, bytes | str]:
    """The archive members that hold ``model``: an ordinary model file and its matrices."""
    document, arrays = with_references(model, Path(MATRICES).name)
    return {MODEL: json_text(document), MATRICES: npz_bytes(arrays)}


def embedded_model(archive: zipfile.ZipFile) -> HybridModel | None:
    """The model inside one of our FMUs; None for another tool's."""
    if not {MODEL, MATRICES} <= set(archive.namelist()):
        return None
    with located(MODEL), parsing("FMU"):
        arrays = parse_npz(archive.read(MATRICES))
        return from_document(parse_document(archive.read(MODEL).decode(), ".json"), lambda _: arrays)
