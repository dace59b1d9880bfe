"""The groups and data sets of an HDF5 file, within the size limits and without following links."""

from typing import Any

import h5py
import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.variables import Budget

_LINKED = "it links to other data. Save the matrices in the file itself."


def members(group: Any) -> dict[str, Any]:
    """The nodes of a group, by name."""
    if not all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
        raise InputError(_LINKED)
    return dict(group.items())


def stored(dataset: Any, budget: Budget) -> Any:
    """The array of a data set, with its indices in HDF5's order. MATLAB and Octave reverse them."""
    if dataset.external or dataset.is_virtual:
        raise InputError(_LINKED)
    budget.spend((dataset.size or 0) * max(1, dataset.dtype.itemsize // 8))
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
