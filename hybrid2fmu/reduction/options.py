"""The options of ``reduce`` that steer the search, checked once."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from hybrid2fmu.errors import InputError, unknown
from hybrid2fmu.reduction.gramians.solution import DwellTime, Solver
from hybrid2fmu.reduction.storage.problem import Effort

Method = Literal["auto", "paper", "scaled"]
_GREAT_EFFORT = Effort(work=1.5e11, accuracy=0.005, most_evaluations=2000, most_unknowns=7500)
"""About ten times the default."""


@dataclass(frozen=True)
class Options:
    """See ``reduce`` for what each means."""

    solver: Solver = "auto"
    dwell_time: DwellTime = 0.0
    refine: bool | None = None
    match_dc: bool = False
    direct_bound: bool = False
    method: Method = "auto"
    horizon: float | None = None

    def __post_init__(self) -> None:
        for name, kind in (("solver", Solver), ("method", Method)):
            if getattr(self, name) not in get_args(kind):
                raise unknown(name, getattr(self, name), get_args(kind))
        if self.horizon is not None and not (isinstance(self.horizon, int | float) and 0 < self.horizon < math.inf):
            raise InputError(f"the horizon is {self.horizon!r}. Give a number of seconds above zero.")
        dwell_time = self.dwell_time
        if dwell_time != "auto" and not (isinstance(dwell_time, int | float) and 0 <= dwell_time < math.inf):
            raise InputError(f"the dwell time is {dwell_time!r}. Give a number of seconds, zero or more, or 'auto'.")

    @property
    def measures(self) -> bool:
        """Whether the measured step is tried."""
        return self.refine is not False or self.direct_bound

    @property
    def is_free(self) -> bool:
        """Whether the measured bound may choose the reduced model and its orders, in place of the paper's rule."""
        return self.method != "paper" and self.refine is not False

    @property
    def effort(self) -> Effort:
        """What the measured step may spend."""
        return _GREAT_EFFORT if self.refine or self.direct_bound else Effort()
