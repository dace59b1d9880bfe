"""NumPy archives. Nothing in them is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import Budget, Text, Variables
from hybrid2fmu.formats.tables.text import parsing, read_bytes
from hybrid2fmu.writing import add_member

_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def read_npz(path: Path) -> Variables:
    """The arrays of an archive, or the one matrix of a ``.npy`` or ``scipy.sparse.save_npz`` file."""
    return parse_npz(read_bytes(path), path.stem)


def parse_npz(raw: bytes, stem: str = "matrix") -> Variables:
    """As ``read_npz``. The parts ``NAME.data``, ``.indices``, ``.indptr`` and ``.shape`` are a CSR matrix."""
    budget = Budget()
    with parsing("NumPy archive"):
        if raw.startswith(npy.MAGIC_PREFIX):
            return {stem: _array(io.BytesIO(raw), stem, budget)}
        arrays = {}
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            for member in archive.namelist():
                with archive.open(member) as stream:
                    name = member.removesuffix(".npy")
                    arrays[name] = _array(stream, name, budget)
        if {"format", "shape", "data"} <= arrays.keys():
            budget.spend(int(max(arrays["shape"])))
            return {stem: _checked(sparse.load_npz(io.BytesIO(raw)))}
        for name in [key.removesuffix(".indptr") for key in arrays if key.endswith(".indptr")]:
            *parts, shape = (arrays.pop(f"{name}.{part}") for part in _SPARSE_PARTS)
            arrays[name] = _checked(sparse.csr_array(tuple(parts), shape=tuple(shape)))
        return arrays


def _checked(matrix: Any) -> Any:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _array(stream: Any, name: str, budget: Budget) -> Any:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save plain arrays, "
            "and each sparse matrix in its own file with scipy.sparse.save_npz."
        )
    budget.spend(math.prod(shape) * max(1, dtype.itemsize // 8))
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    return Text(tuple(array.astype(str).ravel().tolist())) if array.dtype.kind in "SU" else array


def npy_bytes(array: Any) -> bytes:
    """One array in the ``.npy`` format."""
    stream = io.BytesIO()
    npy.write_array(stream, np.asarray(array), allow_pickle=False)
    return stream.getvalue()


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    """An archive that depends only on ``arrays``, which may be sparse."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            parts = {name: array}
            if sparse.issparse(array):
                parts = {f"{name}.{part}": getattr(sparse.csr_array(array), part) for part in _SPARSE_PARTS}
            for key, part in parts.items():
                add_member(archive, f"{key}.npy", npy_bytes(part), compress=False)
    return stream.getvalue()
