"""Choose the reader for a file of matrices."""

from pathlib import Path

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign import dymola
from hybrid2fmu.formats.foreign.matlab import read_mat
from hybrid2fmu.formats.foreign.matrix_text import read_json, read_matrix
from hybrid2fmu.formats.foreign.npz import read_npz
from hybrid2fmu.formats.foreign.openmodelica import read_linearized
from hybrid2fmu.formats.foreign.variables import Variables

_READERS = {".mat": read_mat, ".npz": read_npz, ".npy": read_npz, ".mo": read_linearized, ".json": read_json}
_REFUSED = {
    ".pkl": "Pickles are never loaded. Save the matrices with numpy.savez.",
    ".pickle": "Pickles are never loaded. Save the matrices with numpy.savez.",
    ".xlsx": "Save each matrix as CSV.",
    ".xls": "Save each matrix as CSV.",
    ".m": "Scripts are never run. Run it in MATLAB, and save the matrices as a .mat file.",
    ".slx": "Linearise it in Simulink, and save the matrices from ssdata as a .mat file.",
    ".toml": "It is a model file already.",
}


def read_variables(path: Path, decimal: str | None = None) -> Variables:
    """The named contents of a data file."""
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise InputError(f"{suffix} files are not read as matrices. {_REFUSED[suffix]}")
    if suffix == ".fmu":
        from hybrid2fmu.formats.foreign.linearise import linearise

        return linearise(path, {})
    return dymola.unpack(_READERS.get(suffix, read_matrix)(path))
