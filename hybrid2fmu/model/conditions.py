"""The one list of conditions under which a record's bounds hold. Every summary, file and report prints this list."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from hybrid2fmu.model.matrices import Array

_MOST_LISTED = 8
_CLOCK_NOISE = 1e-9
"""The share of a dwell time or a horizon that a clock's round-off may take."""


class Claim(Protocol):
    """The part of a ``ReductionRecord`` that limits where its bounds hold."""

    @property
    def input_ranges(self) -> Mapping[str, Sequence[float]]: ...
    @property
    def parameter_ranges(self) -> Mapping[str, Sequence[float]]: ...
    @property
    def sample_time(self) -> float | None: ...
    @property
    def dwell_time(self) -> float: ...
    @property
    def most_transitions(self) -> int | None: ...
    @property
    def horizon(self) -> float | None: ...
    @property
    def fires_itself(self) -> bool: ...
    @property
    def model_round_off(self) -> float: ...


@dataclass(frozen=True)
class Condition:
    """The ``text`` completes "It holds for". ``bounds`` names those that need it: "l2", "peak" or both."""

    kind: str
    text: str
    bounds: tuple[str, ...]


def listed(items: list[str]) -> str:
    """As in "a, b and c", cut short if there are many."""
    shown = items if len(items) <= _MOST_LISTED else [*items[: _MOST_LISTED - 1], "the others as recorded"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def conditions_of(claim: Claim, units: Mapping[str, str]) -> list[Condition]:
    """All that the claim rests on, with the signals' ``units``."""
    if claim.sample_time:
        inputs = f"any inputs, with u as it is sampled and held every {claim.sample_time:.12g} s"
        found = [Condition("sample_time", inputs, ("l2",))]
    else:
        found = [Condition("inputs", "any inputs", ("l2",))]
    if claim.input_ranges:
        ranges = _in_words(claim.input_ranges, units)
        found.append(Condition("ranges", f"any inputs within their ranges ({ranges})", ("peak",)))
    both = ("l2", "peak") if claim.input_ranges else ("l2",)
    if claim.parameter_ranges:
        ranges = _in_words(claim.parameter_ranges, units)
        found.append(Condition("parameters", f"any course of the parameters within their ranges ({ranges})", both))
    return found + [Condition(kind, text, both) for kind, text in _shared(claim)]


def _in_words(ranges: Mapping[str, Sequence[float]], units: Mapping[str, str]) -> str:
    return listed(
        [
            f"{name} from {low:.12g} to {high:.12g} {units.get(name, '')}".rstrip()
            for name, (low, high) in ranges.items()
        ]
    )


def _shared(claim: Claim) -> Iterator[tuple[str, str]]:
    own = ", the model's own included" * claim.fires_itself
    if claim.dwell_time:
        yield "dwell_time", f"transitions at least {claim.dwell_time:.12g} s apart (the dwell time){own}"
    else:
        yield "timing", "any timing of the events"
    if claim.most_transitions:
        yield "most_transitions", f"runs of up to {claim.most_transitions:,} transitions{own}"
    if claim.horizon is not None:
        yield "horizon", f"runs within a horizon of {claim.horizon:.12g} s"
    yield "start", "a start from the model's initial state"
    if claim.fires_itself:
        yield (
            "outside_events",
            "the same events in both models, as when they come from outside only (left to their own guards, the two "
            "may switch at different times, and then part by more)",
        )
    if claim.model_round_off:
        yield (
            "model_round_off",
            f"an original whose matrices are exact only to {claim.model_round_off:g} of their size (where a state "
            "does not decay, that round-off grows with time and is not in the bound)",
        )


def breaches(claim: Claim, transitions: Sequence[float], length: float, inputs: Array) -> list[str]:
    """A sentence for each condition that a run breaks, from the times of its transitions, its length and inputs."""
    found = []
    gap, time = min(((after - before, after) for before, after in pairwise(transitions)), default=(np.inf, 0.0))
    if gap < claim.dwell_time * (1 - _CLOCK_NOISE):
        found.append(
            f"At time {time:g} a transition came {gap:g} s after the last, within the dwell time of "
            f"{claim.dwell_time:g} s."
        )
    if len(transitions) > (claim.most_transitions or np.inf):
        found.append(f"The run has more than {claim.most_transitions:,} transitions.")
    if length > (claim.horizon or np.inf) * (1 + _CLOCK_NOISE):
        found.append(f"The run is longer than the horizon of {claim.horizon:g} s.")
    found += ["The error bounds do not hold for it."] * bool(found)
    for (name, (low, high)), values in zip(claim.input_ranges.items(), inputs.T, strict=False):
        if values.min() < low or values.max() > high:
            found.append(f"{name} leaves its range from {low:g} to {high:g}, so the peak bounds do not hold.")
    return found
