"""MATLAB files of versions 4 to 7, through SciPy."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, matlab, whosmat

from hybrid2fmu import limits
from hybrid2fmu.formats.readers.matlab_objects import spend_on_reference, with_objects
from hybrid2fmu.formats.readers.variables import Budget, Cell, Opaque, Text, Variables
from hybrid2fmu.formats.tables.text import parsing, read_bytes

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_UINT32 = 6


def read_mat(path: Path) -> Variables:
    """The variables of a MAT file of version 4 to 7."""
    raw = read_bytes(path)
    with parsing("MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        budget = Budget()
        if matlab.matfile_version(io.BytesIO(raw))[0] == 0:
            for _, shape, kind in whosmat(io.BytesIO(raw)):
                budget.spend(max(map(int, shape)) if kind == "sparse" else math.prod(map(int, shape)))
            return _load(raw)
        order = "<" if raw[126:128] == b"IM" else ">"
        variables: Variables = {}
        # One variable at a time, because SciPy gives all saved objects one name.
        for kind, body in _elements(memoryview(raw)[128:], order, padded=False):
            if kind == _COMPRESSED:
                kind, body = next(_elements(_inflate(body, order, budget), order))
            _inspect(body, order, budget, 0)
            variables |= _load(raw[:128] + struct.pack(order + "II", kind, len(body)) + body)
    return with_objects(variables, path, lambda: _inspect_store(raw, order))


def _inspect_store(raw: bytes, order: str) -> None:
    """The properties of all objects are in one array of bytes, which is laid out like a MAT file itself."""
    budget, offset = Budget(), struct.unpack_from(order + "Q", raw, 116)[0]
    if raw[116:124] in (bytes(8), b" " * 8):  # There is none, as the objects of old versions are saved in place.
        return
    kind, body = next(_elements(memoryview(raw)[offset:], order, padded=False))
    if kind == _COMPRESSED:
        kind, body = next(_elements(_inflate(body, order, budget), order))
    store = list(_elements(body, order))[3][1]
    for _, array in _elements(store[8:], order, padded=False):
        _inspect(array, order, budget, 0)


def _load(raw: bytes) -> Variables:
    found = {}
    for name, value in loadmat(io.BytesIO(raw)).items():
        if isinstance(value, matlab.MatlabOpaque) and "s0" in (value.dtype.names or ()):
            name = value[0]["s0"].decode("latin-1")
        if not name.startswith("__"):
            found[name] = _convert(value)
    return found


def _elements(data: memoryview, order: str, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
    """The type and body of each data element."""
    position = 0
    while position < len(data):
        kind, length = struct.unpack_from(order + "II", data, position)
        start, stride = position + 8, 8 + length + (-length % 8 if padded else 0)
        if kind >> 16:
            kind, length, start, stride = kind & 0xFFFF, kind >> 16, position + 4, 8
        if start + length > min(len(data), position + stride):
            raise ValueError("it is cut short")
        yield kind, data[start : start + length]
        position += stride


def _inflate(body: memoryview, order: str, budget: Budget) -> memoryview:
    length = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))[1]
    budget.spend(length // 16)
    return memoryview(zlib.decompressobj().decompress(body, length + 8))


def _inspect(body: memoryview, order: str, budget: Budget, depth: int) -> None:
    """Check an array's tags, sizes and nesting. SciPy trusts them, and can crash on a damaged file."""
    budget.spend(100, depth)
    parts = list(_elements(body, order))
    if not parts:
        return
    flags = struct.unpack(order + "II", parts[0][1])[0]
    category, is_complex = flags & 0xFF, flags >> 11 & 1
    leading = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4}.get(category)
    expected = leading or 4 + is_complex * (category != _CHAR) + 2 * (category == _SPARSE)
    if len(parts) < expected or any(kind not in _DATA_TYPES for kind, _ in parts[:expected]):
        raise ValueError("an array is damaged")
    children = 1 if category in (_FUNCTION, _OPAQUE) else 0
    if category != _OPAQUE:
        shape = np.frombuffer(parts[1][1], order + "i4").tolist()
        if len(shape) < 2 or min(shape) < 0:
            raise ValueError("an array has no valid size")
        budget.spend(max(shape) if category == _SPARSE else max(math.prod(shape), *shape))
        if parts[expected - 1][0] == _UINT32:
            spend_on_reference(np.frombuffer(parts[expected - 1][1], order + "u4"), budget)
        if category == _CELL:
            children = math.prod(shape)
        elif category in (_STRUCT, _OBJECT):
            name_length = struct.unpack(order + "i", parts[expected - 2][1])[0]
            children = math.prod(shape) * (len(parts[expected - 1][1]) // name_length)
    if len(parts) != expected + children or any(kind != _MATRIX for kind, _ in parts[expected:]):
        raise ValueError("a cell or struct is damaged")
    for _, child in parts[expected:]:
        _inspect(child, order, budget, depth + 1)


def _convert(value: Any) -> Any:
    if sparse.issparse(value):
        limits.require(max(value.shape), limits.ENTRIES, "rows or columns", "Save only the model.")
        if value.format == "csc":
            value.check_format(full_check=True)
        return value
    if isinstance(value, matlab.MatlabOpaque):
        fields = value[0]
        name = fields["s2"] if "s2" in value.dtype.names else fields["_Class"]
        return Opaque(name.decode("latin-1") if isinstance(name, bytes) else str(name))
    if isinstance(value, matlab.MatlabObject | matlab.MatlabFunction):
        return Opaque(getattr(value, "classname", "function_handle"))
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        items = [{key: _convert(item[key]) for key in value.dtype.names} for item in value.ravel("F")]
        return items[0] if len(items) == 1 else Cell(items, value.shape)
    if value.dtype.kind == "O":
        return Cell(map(_convert, value.ravel("F")), value.shape)
    return Text(tuple(value.ravel().tolist())) if value.dtype.kind == "U" else value
