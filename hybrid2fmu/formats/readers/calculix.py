"""The matrices that CalculiX writes with ``SOLVER=MATRIXSTORAGE``: a file for each, and one that names the rows."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.deck import read_time_increment
from hybrid2fmu.formats.readers.variables import ROW_NAMES, Text, Variables
from hybrid2fmu.formats.tables.text import read_text

_STRUCTURE, _HEAT = (".sti", ".mas"), (".con", ".sph")
SUFFIXES = (*_STRUCTURE, *_HEAT, ".dof")
_LABEL = re.compile(r"([0-9]{1,10})\.([0-9]{1,2})")
_ENTRY = re.compile(r"\s*([0-9]+\s+[0-9]+\s+[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?\s*)?")


def read_calculix(path: Path) -> Variables:
    """The whole export that ``path`` is a part of. Rows are sorted by node and then by degree of freedom."""
    suffix = path.suffix.lower()
    is_heat = suffix in _HEAT or (suffix == ".dof" and not _beside(path, ".sti").is_file())
    files = [_beside(path, own) for own in ((*_HEAT, ".dof", ".inp") if is_heat else (*_STRUCTURE, ".dof"))]
    if missing := [file.name for file in files if not file.is_file()]:
        raise InputError(
            f"{' and '.join(missing)} must lie beside it. CalculiX writes .sti, .mas and .dof for *FREQUENCY, and "
            ".con, .sph and .dof for *HEAT TRANSFER, each with SOLVER=MATRIXSTORAGE. For heat, the step must be "
            "transient, and its deck is needed for the time increment."
        )
    labels = _labels(files[2])
    order = np.lexsort(labels.T[::-1])
    first, second = (_matrix(file, np.argsort(order)) for file in files[:2])
    names = {ROW_NAMES: Text(tuple(f"{node}.{dof}" for node, dof in labels[order].tolist()))}
    if not is_heat:
        return names | {"stiffness": first, "mass": second}
    # The first is the matrix of an implicit Euler step: the conductivity plus the capacity over the time increment.
    return names | {"A": second / read_time_increment(files[3]) - first, "E": second}


def _beside(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _labels(path: Path) -> Any:
    words = read_text(path).split()
    limits.require(len(words), limits.STATES, "degrees of freedom", "Use a coarser mesh.")
    matches = [_LABEL.fullmatch(word) for word in words]
    if not words or not all(matches):
        where = f"entry {matches.index(None) + 1} of {path.name} is not NODE.DOF" if words else f"{path.name} is empty"
        raise InputError(f"{where}. Run CalculiX again.")
    labels = np.array([match.groups() for match in matches if match], np.int64)
    if len(np.unique(labels, axis=0)) < len(labels):
        raise InputError(f"{path.name} names a degree of freedom twice. Run CalculiX again.")
    return labels


def _matrix(path: Path, places: Any) -> Any:
    """The file has one triangle. ``places`` says where each of its rows goes."""
    text, size = read_text(path), len(places)
    try:
        with warnings.catch_warnings(action="ignore"):
            entries = np.loadtxt(io.StringIO(text), "i8,i8,f8", ndmin=1)
    except (ValueError, OverflowError):
        number = next((k for k, line in enumerate(text.splitlines(), 1) if not _ENTRY.fullmatch(line)), 1)
        raise InputError(f"line {number} of {path.name} is not 'row column value'. Run CalculiX again.") from None
    rows, columns, values = entries["f0"] - 1, entries["f1"] - 1, entries["f2"]
    # Every row ends with its diagonal entry, even if that is zero, so a file that was cut short lacks one.
    if (rows == columns).sum() != size or min(rows.min(), columns.min()) < 0 or max(rows.max(), columns.max()) >= size:
        raise InputError(
            f"{path.name} is cut short, or is not for the {size:,} rows of {path.with_suffix('.dof').name}. Take all "
            "three files from one run of CalculiX."
        )
    if not text.endswith("\n") and not re.search(r"[eE][-+][0-9]{2,3}\s*\Z", text[-40:]):
        raise InputError(f"{path.name} ends in the middle of a number. Run CalculiX again.")
    if not ((rows <= columns).all() or (rows >= columns).all()):
        raise InputError(f"{path.name} has entries on both sides of the diagonal. Give the file that CalculiX wrote.")
    half = sparse.csr_array((values, (places[rows], places[columns])), shape=(size, size))
    if half.nnz < len(values):
        raise InputError(f"{path.name} gives an entry twice. Give the file that CalculiX wrote.")
    whole = sparse.csr_array(half + half.T - sparse.diags_array(half.diagonal()))
    whole.eliminate_zeros()
    return whole
