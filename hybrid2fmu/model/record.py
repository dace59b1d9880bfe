"""What a reduced model remembers of its reduction, and how to state that in words."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.model.conditions import Condition, conditions_of, listed

_SEALED = ["error_bound", "dwell_time", "initial_energy", "most_transitions", "direct_bound", "gramian_bound"]
_SEALED += ["jump_gain", "digest", "original_digest", "horizon", "offset_power", "model_round_off", "sample_time"]
_SEALED += ["frame_digest", "port_names"]
_OWN_RUN = (
    " Left to its own guards, and while its own events meet those conditions, the reduced model stays that near to a "
    "run of the original whose thresholds are moved: each by at most the error of the outputs in its guard, and by an "
    "amount that may differ from one crossing to the next. It need not stay near the original's own run."
)


def _canonical(value: Any) -> Any:
    """The same text for 2 and 2.0, as files may hold either."""
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return value if isinstance(value, str) else float(value).hex()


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
    model's. ``early_timer`` is a timer of the model that is shorter than the dwell time, and so voids the claim.
    ``tested_error`` is the largest gain that a search found, and is no bound. ``port_names`` are the FMU's variables
    as the claim was proved. If the original was ``linearised_from`` an FMU, the bounds are against that linear model
    and not against the FMU. ``failed_tests`` says how the model failed the tests of ``build``, if it did.
    ``conditions`` lists all that the bounds rest on, and every sentence about them is made from that list.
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
    frame_digest: str = ""
    early_timer: float | None = None
    tested_error: float | None = None
    parameter_ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    port_names: Sequence[str] = field(default_factory=list)
    linearised_from: str = ""
    failed_tests: str = ""
    tolerances: Mapping[str, float] = field(default_factory=dict)
    """The most that each output may differ from the plant's FMU, in runs in which both fire their own events."""
    run_lengths: Sequence[float] = field(default_factory=list)
    """How long those runs are, in seconds."""
    is_approximate: bool = False
    """Whether the original only approximates that FMU, or switches by itself, so that no bound covers the FMU."""

    def sealed(self) -> "ReductionRecord":
        """The record with a checksum of all that it calls proven. It guards against slips, not against forgery."""
        stated = {key: getattr(self, key) for key in _SEALED} | {"steps": [step["bound"] for step in self.steps]}
        stated["output_bounds"] = list(self.output_bounds.values())
        stated["peak_bounds"] = list((self.peak_bounds or {}).values())
        stated["input_ranges"] = [list(ends) for ends in self.input_ranges.values()]
        stated["parameter_ranges"] = [list(ends) for ends in self.parameter_ranges.values()]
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

    @property
    def against(self) -> str:
        """Words to follow "error", where the original only stands for the user's plant. Else empty."""
        if not self.linearised_from:
            return ""
        if self.is_approximate or self.fires_itself:
            return f" against {self.stand_in} (not against {self.linearised_from} itself)"
        return f" against the linear model of {self.linearised_from} (not against that FMU itself)"

    @property
    def stand_in(self) -> str:
        """What the bounds are about, in place of the user's plant."""
        if self.fires_itself:
            return "the recovered model under equal events"
        return "the recovered model" if self.is_approximate else "the linear model"

    def without_bounds(self) -> "ReductionRecord":
        """The record of a reduction that proves nothing."""
        nothing: dict[str, Any] = dict.fromkeys(("error_bound", "peak_bounds", "direct_bound", "gramian_bound"))
        return replace(self, certified=False, output_bounds={}, input_ranges={}, steps=[], seal="", **nothing)

    def conditions(self, units: Mapping[str, str] | None = None) -> list[dict[str, Any]]:
        """What the bounds rest on, as plain data: each has a ``kind``, a ``text``, and the ``bounds`` that need it."""
        return [asdict(one) | {"bounds": list(one.bounds)} for one in self._conditions(units)]

    def holds_for(self, units: Mapping[str, str] | None = None, bound: str | None = None) -> str:
        """The conditions of the "l2" or the "peak" bound in words. By default, of the peak bound if there is one."""
        bound = bound or ("peak" if self.peak_bounds else "l2")
        return "; ".join(one.text for one in self._conditions(units) if bound in one.bounds)

    def _conditions(self, units: Mapping[str, str] | None) -> list[Condition]:
        return conditions_of(self, units or {}) if self.certified else []

    def statement(self) -> str:
        """The guarantee and its conditions, in plain ASCII."""
        if self.early_timer is not None:
            return (
                f"UNCERTIFIED: the proof needs a dwell time of {self.dwell_time:.12g} s between transitions, and one "
                f"of the model's own timers can fire after {self.early_timer:.12g} s."
            )
        if self.error_bound is None and self.tested_error is not None:
            runs = f" of up to {self.horizon:.4g} s" if self.horizon else ""
            changes = "changes of a parameter or a mode" if self.parameter_ranges else "transitions"
            runs += f", with {changes} at least {self.dwell_time:.12g} s apart" * bool(self.dwell_time)
            return (
                f"UNCERTIFIED: the error{self.against} is tested, not proved. The largest ||y - y_reduced|| / ||u|| "
                f"that a search over inputs and events found is {rounded_up(self.tested_error)}, in runs from "
                f"rest{runs}. Other runs may err more."
            )
        if self.error_bound is None and self.tolerances:
            return f"UNCERTIFIED: the error against {self.linearised_from} is tested, and no bound is proved."
        if self.error_bound is None:
            return "UNCERTIFIED: this is a best-effort reduction with no error bound."
        if not self.certified:
            return "UNCERTIFIED: the model or its record was changed after its reduction, so its bound has no proof."
        claim = f"||y - y_reduced|| <= {rounded_up(self.error_bound)} * {self.input_size} in L2"
        claim += " over the first t seconds" * bool(self.offset_power)
        return f"Proven error bound{self.against}: {claim}. It holds for: {self.holds_for(bound='l2')}."

    def peak_statement(self, units: Mapping[str, str]) -> str:
        """The peak bounds and their conditions, with the signals' ``units``. Empty if none is proven."""
        if not (self.peak_bounds and self.certified):
            return ""
        errors = [
            f"{name} by at most {rounded_up(bound, 3)} {units.get(name, '')}".rstrip()
            for name, bound in self.peak_bounds.items()
        ]
        claim = f"at every instant, the reduced model misses {listed(errors)}"
        statement = f"Proven peak error{self.against}: {claim}. It holds for: {self.holds_for(units)}."
        return statement + _OWN_RUN if self.fires_itself else statement
