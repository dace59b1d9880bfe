"""The ranges that an FMU declares for its inputs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid2fmu.model.matrices import Array

Ranges = Mapping[str, tuple[float | None, float | None]]
"""A min and a max for some inputs. None leaves an end as it is."""

INPUT_LIMITS = " input limits"
"""The key of the absolute min and max of each input, a row for each. An open end is infinite."""
_PLACEHOLDER = 1e30
"""Tools write "no limit" as 1e60, or as the largest number of single or double precision."""


def declared_limits(inputs: Sequence[Any]) -> Array:
    """The limits of FMPy's variables. A variable's own override those of its declared type."""

    def end(variable: Any, key: str, open_end: float) -> float:
        texts = (getattr(owner, key, None) for owner in (variable, variable.declaredType))
        value = next((float(text) for text in texts if text is not None), open_end)
        return value if abs(value) < _PLACEHOLDER else open_end

    return np.reshape([[end(one, "min", -math.inf), end(one, "max", math.inf)] for one in inputs], (-1, 2))
