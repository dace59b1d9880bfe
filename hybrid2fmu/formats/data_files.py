"""Choose the reader for a file of matrices."""

from pathlib import Path

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.matlab import read_mat
from hybrid2fmu.formats.npz import read_npz
from hybrid2fmu.formats.variables import Variables


def read_variables(path: Path) -> Variables:
    """The named contents of a data file."""
    reader = {".mat": read_mat, ".npz": read_npz, ".npy": read_npz}.get(path.suffix.lower())
    if reader is None:
        raise InputError("this kind of file is not known. Use .mat or .npz.")
    return reader(path)
