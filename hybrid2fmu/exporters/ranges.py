"""The ranges that an export watches its inputs for, and the words of its warning."""

import math
import sys
from dataclasses import dataclass

from hybrid2fmu.model.system import HybridModel

_ROUND_OFF = 1e-12
"""An importer that interpolates up to an end may pass it by this share of the end's size."""


@dataclass(frozen=True)
class Watch:
    """Input number ``index``, from 0, draws a warning outside ``low`` to ``high``, which are finite."""

    index: int
    name: str
    low: float
    high: float
    complaint: str


def watches(model: HybridModel) -> list[Watch]:
    """One for each input with a min or a max. A range that was widened after the proof counts as it was proved."""
    record = model.reduction
    proved = list(record.input_ranges.values()) if record and record.certified and record.peak_bounds else []
    found = []
    for index, signal in enumerate(model.inputs):
        low = -math.inf if signal.min is None else signal.min
        high = math.inf if signal.max is None else signal.max
        consequence = ""
        if index < len(proved) and (low <= proved[index][0] and proved[index][1] <= high):
            low, high = proved[index]
            consequence = " The peak bounds no longer hold."
        elif index < len(proved):
            low, high = max(low, proved[index][0]), min(high, proved[index][1])
        if ends := [abs(end) for end in (low, high) if math.isfinite(end)]:
            slack, most = _ROUND_OFF * max(ends), sys.float_info.max
            complaint = f"outside its range {_in_words(low, high)}.{consequence}"
            found.append(Watch(index, signal.name, max(low - slack, -most), min(high + slack, most), complaint))
    return found


def _in_words(low: float, high: float) -> str:
    """As in "from 0 to 5". One end may be infinite."""
    if math.isinf(low):
        return f"up to {high:.12g}"
    return f"from {low:.12g} upwards" if math.isinf(high) else f"from {low:.12g} to {high:.12g}"
