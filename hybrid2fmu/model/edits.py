"""Notice an edited claim in a record that was stored with no seal."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.record import ReductionRecord

_SLACK = 1e-5
_ROUND_OFF = 1e-10


def fits_its_values(record: ReductionRecord, modes: Mapping[str, Any], transitions: Sequence[Any]) -> bool:
    """For a record with no seal: whether its bound and dwell time are what its singular values give.

    Such a record is that of a plain balanced truncation. Its bound is 2 √μ times the dropped values, and the
    kept ones are Gramians of the reduced ``modes`` and ``transitions``, for that μ and the recorded dwell time.
    """
    bound = record.error_bound or 0.0
    values = {name: np.array(record.singular_values.get(name, []), float) for name in modes}
    if any(len(values[name]) < mode.size for name, mode in modes.items()) or bound < (record.lower_bound or 0):
        return False
    least: dict[bytes, float] = {}
    for name, mode in modes.items():
        key = values[name].tobytes()
        least[key] = max(least.get(key, 0.0), 2 * float(values[name][mode.size :].sum()))
    dropped = sum(least.values())
    if not dropped or bound < dropped * (1 - _SLACK):
        return not dropped
    gain = (bound / dropped) ** 2 if record.dwell_time else 1.0
    decay = math.log(gain) / (2 * record.dwell_time) if record.dwell_time else 0.0
    # A mode whose smallest value is round-off was kept in its own states, so the values say nothing about it.
    kept = {
        name: own[: modes[name].size] for name, own in values.items() if own[modes[name].size - 1] > _ROUND_OFF * own[0]
    }
    for name, own in kept.items():
        mode = modes[name]
        for A, B in ((mode.A, mode.B), (mode.A.T, mode.C.T)):
            half = A * own + np.diag(decay * (1 - 1e3 * _SLACK) * own)
            if not _is_negative(half + half.T + B @ B.T, abs(A).sum(axis=1) * own):
                return False
    for step in transitions:
        if step.source in kept and step.target in kept:
            before, after = kept[step.source], kept[step.target]
            M = step.matrix(len(before))
            for reset, start, end in ((M, before, after), (M.T, after, before)):
                if not _is_negative((reset * start) @ reset.T / gain - np.diag(end), 1e2 * end):
                    return False
    return True


def _is_negative(matrix: Array, sizes: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix - np.diag(_SLACK * sizes))[-1] <= 0)
