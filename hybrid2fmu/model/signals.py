"""An input or an output of a model."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hybrid2fmu.errors import InputError
from hybrid2fmu.model import names

INPUT_KEYS = ("min", "max", "start")


def is_finite(value: Any) -> bool:
    """Whether it is a real number that a double can hold, and no truth value."""
    if isinstance(value, int):
        return not isinstance(value, bool) and abs(value) <= sys.float_info.max
    return isinstance(value, Real) and math.isfinite(value)


@dataclass(frozen=True)
class Signal:
    """An input or an output. Its name becomes an FMU variable.

    An input may have a range, from ``min`` to ``max``, and a ``start`` that exports hold until the input is set.
    In a model with switches, ``fmu_name`` is its name in an FMU, where that is no identifier, as ``T[2]`` is none.
    A ``hidden`` output is there for guards to read. Its error is bounded like any other's, but it is no port.
    """

    name: str
    unit: str = ""
    description: str = ""
    min: float | None = None
    max: float | None = None
    start: float | None = None
    fmu_name: str = ""
    hidden: bool = False

    def __post_init__(self) -> None:
        names.require_identifier(self.name, "the name")
        names.require_text(self.unit, "the unit")
        names.require_text(self.description, "the description")
        names.require_text(self.fmu_name, "fmu_name")
        if not isinstance(self.hidden, bool):
            raise InputError(f"hidden of {self.name!r} is {self.hidden!r:.40}. Give true or false.")
        for key in INPUT_KEYS:
            if (value := getattr(self, key)) is not None:
                if not is_finite(value):
                    raise InputError(f"{key} of {self.name!r} is {value!r:.40}. Give a finite number, or leave it out.")
                object.__setattr__(self, key, float(value))
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min of {self.name!r} is {self.min!r}, above its max of {self.max!r}. Swap them.")
        if self.start is not None and self.start != (nearest := self.nearest(self.start)):
            end = "below its min" if self.start < nearest else "above its max"
            raise InputError(
                f"start of {self.name!r} is {self.start!r}, {end} of {nearest!r}. "
                "Move it into the range, or leave it out."
            )

    def nearest(self, value: float) -> float:
        """``value``, moved into the range."""
        value = value if self.min is None else max(value, self.min)
        return value if self.max is None else min(value, self.max)

    @property
    def start_value(self) -> float:
        """The ``start``, or else the value in the range that is nearest to zero."""
        return self.nearest(0.0) if self.start is None else self.start

    @property
    def range(self) -> tuple[float, float] | None:
        """Both ends, if it has both."""
        return None if self.min is None or self.max is None else (self.min, self.max)
