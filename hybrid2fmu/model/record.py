"""What a reduced model remembers of its reduction, and how to state that in words."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from decimal import ROUND_CEILING, Context
from typing import Any

_SEALED = ["error_bound", "dwell_time", "initial_energy", "most_transitions", "direct_bound", "gramian_bound"]
_SEALED += ["jump_gain", "digest", "original_digest", "horizon", "offset_power", "model_round_off", "sample_time"]
_MOST_LISTED = 8
_EQUAL_EVENTS = (
    " It is for equal events in both models. Left to their own guards, the two may switch at different times, and "
    "then part by more."
)
_SHIFTED = (
    " Left to its own guards, the reduced model stays that near to a run of the original whose thresholds are moved: "
    "each by at most the error of the outputs in its guard. It need not stay near the original's own run."
)


def _canonical(value: Any) -> Any:
    """The same text for 2 and 2.0, as files may hold either."""
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return value if isinstance(value, str) else float(value).hex()


def rounded_up(value: float, digits: int = 4) -> str:
    """``value`` in a few digits, never less than it is, so that a printed bound stays a bound."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(repr(float(value)))):.{digits}g}"


def _listed(items: list[str]) -> str:
    shown = items if len(items) <= _MOST_LISTED else [*items[: _MOST_LISTED - 1], "the others as recorded"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


@dataclass(frozen=True)
class ReductionRecord:
    """The ``reduction`` table of a reduced model.

    It claims ‖y − ŷ‖ ≤ error_bound · √(‖u‖² + initial_energy + offset_power · t) in L2 over [0, t], and the same
    of each output with its entry in ``output_bounds``. That holds for t up to ``horizon``, for an original whose
    matrices are exact to ``model_round_off``, and for transitions at least
    ``dwell_time`` apart, and no more than ``most_transitions`` of them. The digests identify the two models
    that the claim was proved for, and the ``seal`` shows whether the claim has been edited since. ``steps``
    gives the kind, the states and the share of the bound of each step of the proof.

    With ``peak_bounds``, no output errs by more than its entry at any instant, while each input stays within its
    entry of ``input_ranges``. The other conditions are the same. ``sample_time`` and ``fires_itself`` are the
    model's, and change how the claim is worded.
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
    gramian_bound: float | None = None
    jump_gain: float | None = None
    most_transitions: int | None = None
    method: str = "paper"
    steps: Sequence[Mapping[str, Any]] = field(default_factory=list)
    horizon: float | None = None
    offset_power: float = 0.0
    model_round_off: float = 0.0
    output_bounds: Mapping[str, float] = field(default_factory=dict)
    seal: str = ""
    peak_bounds: Mapping[str, float] | None = None
    input_ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    sample_time: float | None = None
    fires_itself: bool = False

    def sealed(self) -> "ReductionRecord":
        """The record with a checksum of all that it calls proven. It guards against slips, not against forgery."""
        stated = {key: getattr(self, key) for key in _SEALED} | {"steps": [step["bound"] for step in self.steps]}
        stated["output_bounds"] = list(self.output_bounds.values())
        stated["peak_bounds"] = list((self.peak_bounds or {}).values())
        stated["input_ranges"] = [list(ends) for ends in self.input_ranges.values()]
        text = repr([(key, _canonical(value)) for key, value in stated.items() if value])
        return replace(self, seal=hashlib.sha256(text.encode()).hexdigest())

    def as_dict(self) -> dict[str, Any]:
        """The table as plain JSON data."""
        return asdict(self)

    @property
    def input_size(self) -> str:
        """What the bound multiplies, in plain ASCII."""
        terms = [rounded_up(self.initial_energy)] * bool(self.initial_energy)
        terms += [f"{rounded_up(self.offset_power)} * t"] * bool(self.offset_power)
        return f"sqrt(||u||^2 + {' + '.join(terms)})" if terms else "||u||"

    def statement(self) -> str:
        """The guarantee and its conditions, in plain ASCII."""
        if self.error_bound is None:
            return "UNCERTIFIED: this is a best-effort reduction with no error bound."
        claim = f"||y - y_reduced|| <= {rounded_up(self.error_bound)} * {self.input_size} in L2"
        if self.offset_power:
            claim += " over the first t seconds"
        if self.sample_time:
            claim += f", with u as it is sampled and held every {self.sample_time:.12g} s"
        if self.horizon is not None:
            claim += f", within a horizon of {self.horizon:.12g} s"
        if not self.certified:
            return f"UNCERTIFIED: the model or its record was changed after its reduction, so {claim} has no proof."
        start = "the model's initial state" if self.initial_energy else "a zero state"
        doubt = f" The original's matrices are taken as exact only to {self.model_round_off:g} of their size."
        remarks = doubt * bool(self.model_round_off) + _EQUAL_EVENTS * self.fires_itself
        return f"Proven error bound: {claim}, from {start}, for every input and {self._events}.{remarks}"

    def peak_statement(self, units: Mapping[str, str]) -> str:
        """The peak bounds and their conditions, with the signals' ``units``. Empty if none is proven."""
        if not (self.peak_bounds and self.certified):
            return ""

        def unit(name: str) -> str:
            return f" {units[name]}" if units.get(name) else ""

        errors = [f"{name} by at most {rounded_up(bound, 3)}{unit(name)}" for name, bound in self.peak_bounds.items()]
        ranges = [
            f"{name} from {low:.12g} to {high:.12g}{unit(name)}" for name, (low, high) in self.input_ranges.items()
        ]
        when = "at every instant" if self.horizon is None else f"at every instant of the first {self.horizon:.12g} s"
        return (
            f"Proven peak error: {when}, the reduced model misses {_listed(errors)}. That holds from the model's "
            f"initial state, for {_listed(ranges)}, and {self._events}.{_SHIFTED * self.fires_itself}"
        )

    @property
    def _events(self) -> str:
        events = "every event sequence"
        if self.most_transitions:
            events += f" of up to {self.most_transitions:,} transitions"
        if self.dwell_time:
            events += f" that keeps the dwell time: transitions at least {self.dwell_time:.12g} s apart"
        return events
