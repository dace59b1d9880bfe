"""A reduction is a chain of steps. Each proves a bound between two neighbouring systems, and the bounds add."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import FEWEST_TRANSITIONS, MOST_TRANSITIONS, SPECTRAL
from hybrid2fmu.proof.system import System

_CANCELLING = frozenset({"descriptor", "dead", "split", "deflation"})
_KEEP_THE_TERMS = _CANCELLING - {"deflation"} | {"bilinear", "index_one", "unused"}


@dataclass(frozen=True, eq=False)
class Link:
    """What one step proved about the system before it and ``system``, the one after it.

    Their outputs differ in L2 by at most gain · (1 + excess)^(N/2) · √(‖u‖² + initial_energy), over any N
    transitions that are at least ``dwell_time`` apart.
    """

    kind: str
    system: System
    gain: float = 0.0
    initial_energy: float = 0.0
    dwell_time: float = 0.0
    excess: float = 0.0
    singular_values: Mapping[int, Array] = field(default_factory=dict)
    to_balanced: Mapping[int, Array] = field(default_factory=dict)
    """After a truncation, the map from each mode's states to balanced ones. No proof relies on it."""
    reduced: System | None = None
    """The reduced system, if the step has changed it along with the other."""
    horizon: float | None = None
    model_round_off: float = 0.0
    weights: tuple[Array, Array] | None = None
    """The factors that the step put on the columns of B and on the rows of C."""
    centres: Array | None = None
    """What the step took off each input."""
    peaks: Callable[[Array], Array] | None = None
    """From the largest magnitude of each input, the largest error of each output, if the step has proved that."""

    def bound(self, transitions: int | None) -> float:
        """The gain, with the cost of that many transitions."""
        if not (self.gain and self.excess):
            return self.gain
        growth = (transitions or math.inf) / 2 * math.log1p(self.excess)
        return self.gain * math.exp(growth) if growth < 700 else math.inf


class Step(Protocol):
    """A witness, and its proof. A step is a dataclass of numbers and matrices, so that it can be stored."""

    kind: ClassVar[str]

    def prove(self, system: System, reduced: System) -> Link:
        """Lead from ``system`` to the next one, or raise CheckError. The last step leads to ``reduced``."""


@dataclass(frozen=True)
class Claim:
    """‖y − ŷ‖ ≤ bound · √(‖u‖² + initial_energy + offset_power · t) over [0, t], under the other conditions.

    Each output alone meets the same with its entry in ``output_bounds``.
    """

    bound: float
    output_bounds: Sequence[float]
    initial_energy: float
    offset_power: float
    dwell_time: float
    most_transitions: int | None
    horizon: float | None
    model_round_off: float


@dataclass(frozen=True, eq=False)
class Proved:
    """The ``link`` that a ``step`` gave from ``system``. It is kept only for steps that ignore the reduced system."""

    step: Step
    system: System
    link: Link


def follow(
    system: System, reduced: System, steps: Iterable[Step], known: Sequence[Proved] = ()
) -> tuple[list[Link], System]:
    """Prove each step in turn, starting from ``system``. Return the links, and the system at which to end.

    A step that is ``known`` from the very same system is not proved a second time.
    """
    links = []
    with np.errstate(all="ignore"):  # an overflow ends in a refusal, or in an infinite bound
        for step in steps:
            earlier = (one.link for one in known if _are_alike(one.step, step) and one.system.has_same_balls(system))
            links.append(next(earlier, None) or step.prove(system, reduced))
            system, reduced = links[-1].system, links[-1].reduced or reduced
    return links, reduced


def _are_alike(first: Step, second: Step) -> bool:
    """Whether two steps hold the very same matrices, and equal numbers."""
    if type(first) is not type(second):
        return False
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return all(ours is theirs or (_is_plain(ours) and _is_plain(theirs) and ours == theirs) for ours, theirs in pairs)


def _is_plain(value: object) -> bool:
    numbers = value.values() if isinstance(value, Mapping) else [value]
    return all(isinstance(number, int | float) for number in numbers)


def conclude(links: Sequence[Link], reduced: System, most_transitions: int | None) -> Claim:
    """The claim of a chain that ends at ``reduced``, by the triangle inequality."""
    if not links or not (links[-1].system is reduced or links[-1].system.is_exactly(reduced)):
        raise CheckError("the steps of the certificate do not lead to the reduced model.")
    bounds = [link.bound(most_transitions) for link in links]
    total = sum(bounds) * (1 + SPECTRAL)
    if not total < math.inf:
        raise CheckError("the steps of the certificate give no finite bound for that many transitions.")
    # The square root is concave, so the steps' initial energies may be averaged with their bounds as weights.
    energy = sum(bound * link.initial_energy for bound, link in zip(bounds, links, strict=True)) / (total or 1)
    outputs, inputs = reduced.modes[reduced.initial].D.shape
    on_inputs, on_outputs, centres = np.ones(inputs), np.ones(outputs), np.zeros(inputs)
    for number, link in enumerate(links):
        # A step that mixes the states would let large terms hide a small coupling from the test for round-off.
        if link.kind in _CANCELLING and not {one.kind for one in links[:number]} <= _KEEP_THE_TERMS:
            raise CheckError(f"the {link.kind} step comes after one that mixes the model's states.")
        if number and links[number - 1].system.lasting and link.kind not in ("weights", "projection"):
            raise CheckError("only a projection may follow a deflation.")
        if link.centres is not None:
            if any(bounds[:number]) or any(one.weights or one.centres is not None for one in links[:number]):
                raise CheckError("the inputs are centred after a step that weighs or centres them, or has an error.")
            centres[:-1] = link.centres
        if link.weights is not None:
            if any(bounds[:number]):
                raise CheckError("the signals are weighed after a step that has an error.")
            on_inputs, on_outputs = on_inputs * link.weights[0], on_outputs * link.weights[1]
    return Claim(
        total,
        (total / on_outputs).tolist(),
        energy * (1 + 2 * SPECTRAL),
        _offset_power(on_inputs, centres) if reduced.has_offsets else 0.0,
        max(link.dwell_time for link in links),
        most_transitions,
        min((link.horizon for link in links if link.horizon is not None), default=None),
        max(link.model_round_off for link in links),
    )


def _offset_power(weights: Array, centres: Array) -> float:
    """The last input is held at 1 over its weight. Any other is (u − c) / w, whose square is ≤ u² + c² / (w² − 1)."""
    moved, own = centres[centres != 0], weights[centres != 0]
    if (own < 2).any():
        raise CheckError("an input that is centred has a weight below 2.")
    return float((weights[-1] ** -2 + (moved**2 / (own**2 - 1)).sum()) * (1 + SPECTRAL))


def affordable_transitions(links: Sequence[Link], share: float) -> int | None:
    """The most transitions that add no more than ``share`` to the bound. None if any number is free."""
    if not any(link.gain and link.excess for link in links):
        return None
    count, most = MOST_TRANSITIONS, (1 + share) * sum(link.gain for link in links)
    while count > FEWEST_TRANSITIONS and sum(link.bound(count) for link in links) > most:
        count //= 10
    return count


def dwell_time_for(decay: float, jump_gain: float) -> float:
    """The time in which a storage function that decays at twice ``decay`` makes up for one ``jump_gain``."""
    if not (0 <= decay < math.inf and 1 <= jump_gain < math.inf) or (jump_gain > 1 and decay == 0):
        raise CheckError(f"decay is {decay} and jump_gain is {jump_gain}; they must be above 0 and at least 1.")
    return math.log(jump_gain) / (2 * decay) * (1 + SPECTRAL) if decay else 0.0
