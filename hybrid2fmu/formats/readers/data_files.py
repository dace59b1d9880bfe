"""Choose the reader for a file of matrices, by its content where that tells, and else by its suffix."""

import re
from collections.abc import Callable
from pathlib import Path

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers import calculix, dymola, harwell_boeing
from hybrid2fmu.formats.readers.abaqus import read_abaqus
from hybrid2fmu.formats.readers.matlab import read_mat
from hybrid2fmu.formats.readers.matrix_text import read_json, read_matrix
from hybrid2fmu.formats.readers.nastran import read_op4
from hybrid2fmu.formats.readers.nastran_punch import read_punch
from hybrid2fmu.formats.readers.npz import read_npz
from hybrid2fmu.formats.readers.octave_text import read_octave_text
from hybrid2fmu.formats.readers.openfast import read_lin
from hybrid2fmu.formats.readers.openmodelica import read_linearized
from hybrid2fmu.formats.readers.openmodelica_script import read_script
from hybrid2fmu.formats.readers.variables import Variables
from hybrid2fmu.formats.tables.text import require_file

_Reader = Callable[[Path], Variables]

_HEAD_BYTES = 4096
_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_SUFFIX: dict[str, _Reader] = {
    ".mat": read_mat,
    ".npz": read_npz,
    ".npy": read_npz,
    ".mo": read_linearized,
    ".json": read_json,
    ".lin": read_lin,
    ".op4": read_op4,
    ".pch": read_punch,
} | dict.fromkeys(calculix.SUFFIXES, calculix.read_calculix)
_BY_TEXT: dict[str, _Reader] = {
    r"\A\s*Linearized model:": read_lin,
    r"^[ \t]*[#%] name: .*\n[ \t]*[#%] type: ": read_octave_text,
    r"^(def|function)\b.*\blinearized_model\(\)": read_script,
    harwell_boeing.MARK: harwell_boeing.read_harwell_boeing,
    harwell_boeing.MAPPING_MARK: harwell_boeing.read_mapping,
}
_REFUSED = {
    ".pkl": "Pickles are never loaded. Save the matrices with numpy.savez.",
    ".pickle": "Pickles are never loaded. Save the matrices with numpy.savez.",
    ".xlsx": "Save each matrix as CSV.",
    ".xls": "Save each matrix as CSV.",
    ".m": "Scripts are never run. Run it in MATLAB, and save the matrices as a .mat file.",
    ".py": "Scripts are never run. Run it, and save the matrices with numpy.savez.",
    ".jl": "Scripts are never run. Run it, and save the matrices as a .mat file with MAT.jl.",
    ".slx": "Linearise it in Simulink, and save the result as a .mat file.",
    ".inp": "A deck has no matrices. Run CalculiX or Abaqus on it, and give the deck with --mesh.",
    ".toml": "It is a model file already. Of import's options, only --drop-states applies to one.",
}


def read_variables(path: Path, decimal: str | None = None) -> Variables:
    """The named contents of a data file. ``decimal`` is the decimal mark of delimited text, if that is known."""
    reader = _reader(path)
    return dymola.unpack(reader(path) if reader else read_matrix(path, decimal))


def _reader(path: Path) -> _Reader | None:
    """None stands for one matrix as text."""
    require_file(path)
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if _HDF5 in (head[:8], head[512:520]):
        from hybrid2fmu.formats.readers.hdf5 import read_hdf5

        return read_hdf5
    if head.startswith(b"MATLAB 5.0 MAT-file"):
        return read_mat
    if head.startswith(b"Octave-1-"):
        raise InputError("this is Octave's own binary format. In Octave, save it again with save -v7.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the file itself. Run git lfs pull.")
    # The marks of the formats are ASCII, so this finds them in UTF-16 too.
    text = re.sub("\r\n?", "\n", head.replace(b"\0", b"").decode("ascii", "ignore"))
    for mark, reader in _BY_TEXT.items():
        if re.search(mark, text, re.MULTILINE):
            return reader
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise InputError(f"{suffix} files are not read as matrices. {_REFUSED[suffix]}")
    if suffix == ".mtx" and re.match(r"\s*(\*|-?[0-9])", text):
        return read_abaqus
    if suffix == ".mat" and re.fullmatch(rb"(?:[-+.,0-9eE\s]|NaN|Inf)+[NaIn]{0,2}", head):
        return None  # from save -ascii
    return _BY_SUFFIX.get(suffix)
