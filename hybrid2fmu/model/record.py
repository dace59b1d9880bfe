"""What a reduced model remembers of its reduction, and how to state that in words."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, Context
from typing import Any


def rounded_up(value: float, digits: int = 4) -> str:
    """``value`` in a few digits, never less than it is, so that a printed bound stays a bound."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(repr(float(value)))):.{digits}g}"


@dataclass(frozen=True)
class ReductionRecord:
    """The ``reduction`` table of a reduced model.

    It claims ‖y − ŷ‖ ≤ error_bound · √(‖u‖² + initial_energy) in L2, for transitions at least
    ``dwell_time`` apart. The digests identify the two models that the claim was proved for.
    """

    orders: Mapping[str, int]
    singular_values: Mapping[str, list[float]]
    error_bound: float | None
    certified: bool
    dwell_time: float = 0.0
    initial_energy: float = 0.0
    match_dc: bool = False
    lower_bound: float | None = None
    direct_bound: float | None = None
    solver: str = ""
    digest: str = ""
    original_digest: str = ""

    def as_dict(self) -> dict[str, Any]:
        """The table as plain JSON data."""
        return asdict(self)

    def statement(self) -> str:
        """The guarantee and its conditions, in plain ASCII."""
        if self.error_bound is None:
            return "UNCERTIFIED: this is a best-effort reduction with no error bound."
        size = f"sqrt(||u||^2 + {rounded_up(self.initial_energy)})" if self.initial_energy else "||u||"
        claim = f"||y - y_reduced|| <= {rounded_up(self.error_bound)} * {size} in L2"
        if not self.certified:
            return f"UNCERTIFIED: the model was changed after its reduction, so {claim} is not proven."
        events = "every event sequence"
        if self.dwell_time:
            events += f" that keeps the dwell time: transitions at least {self.dwell_time:.12g} s apart"
        start = "the model's initial state" if self.initial_energy else "a zero state"
        return f"Proven error bound: {claim}, from {start}, for every input and {events}."
