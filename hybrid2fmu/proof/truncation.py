"""The truncation step of Gosea, Petreczky, Leth, Wisniewski and Antoulas: twice the dropped singular values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import EQUAL_VALUES, SPECTRAL
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link, dwell_time_for
from hybrid2fmu.proof.definite import witness
from hybrid2fmu.proof.factored import FactoredGramians
from hybrid2fmu.proof.gramians import Balanced, prove_gramians
from hybrid2fmu.proof.projection import Basis, project
from hybrid2fmu.proof.storage import Witnesses
from hybrid2fmu.proof.system import System


@dataclass(frozen=True, eq=False)
class Truncation:
    """Keep ``orders`` balanced states of each mode, by the Gramians P and Q or by one ``factored`` pair.

    The Gramians alone decide which states are kept. V, where given, only names coordinates for them, so no
    V can make the step false. The result is the exact projection; a later step pays for rounding it.
    """

    kind: ClassVar[str] = "truncation"
    orders: Mapping[int, int]
    P: Witnesses
    Q: Witnesses
    factored: FactoredGramians | None
    V: Mapping[int, Array]
    decay: float = 0.0
    jump_gain: float = 1.0
    match_dc: bool = False

    def prove(self, system: System, reduced: System) -> Link:
        """Where modes share their Gramians, each dropped value counts once."""
        dwell_time = dwell_time_for(self.decay, self.jump_gain)
        if self.factored is None:
            gramians = prove_gramians(system, self.P, self.Q, self.decay, self.jump_gain)
        else:
            gramians = self.factored.prove(system, self.decay)
        for number, mode in system.modes.items():
            if not 1 <= self.orders[number] <= (most := gramians.balanced[number].most_states):
                raise CheckError(
                    f"mode {mode.name!r} has {most} balanced states, and cannot keep {self.orders[number]}."
                )
            if number in self.V:
                witness(self.V[number], (mode.size, self.orders[number]), f"V_{number} (mode {mode.name!r})")
        dropped, bases, to_balanced = 0.0, {}, {}
        for shared in dict.fromkeys(gramians.balanced.values()):
            numbers = [number for number, own in gramians.balanced.items() if own is shared]
            dropped += _dropped(shared.values, [self.orders[number] for number in numbers])
            for number, (basis, T) in self._bases(shared, numbers).items():
                bases[number], to_balanced[number] = basis, T
        return Link(
            self.kind,
            project(system, bases, self.match_dc),
            2 * math.sqrt(self.jump_gain) * dropped,
            gramians.initial_energy,
            dwell_time,
            gramians.excess,
            {number: shared.values for number, shared in gramians.balanced.items()},
            to_balanced,
            model_round_off=gramians.model_round_off,
        )

    def _bases(self, shared: Balanced, numbers: list[int]) -> dict[int, tuple[Basis, Array]]:
        """The bases of modes that share their Gramians, and their maps to balanced states."""
        size = len(shared.values)
        cut = [number for number in numbers if self.orders[number] < size]
        widest = max(cut, key=self.orders.__getitem__, default=None)
        mix = np.eye(0) if widest is None else _leading(shared, self.orders[widest], self.V.get(widest))
        distinct: dict[object, tuple[Basis, Array]] = {}
        found = {}
        for number in numbers:
            order, given = self.orders[number], self.V.get(number)
            key = order if given is None else given.tobytes()
            if key not in distinct:
                V, W = shared.bases(mix[:, :order] if order < size else np.eye(size))
                T = np.eye(order) if given is None else (W.T @ given).high
                basis = Basis(V @ T, W) if order < size else Basis(V if given is None else Ball.of(given))
                distinct[key] = basis, T
            found[number] = distinct[key]
        return found


def _dropped(values: Array, orders: list[int]) -> float:
    """The sum of the values that any of these orders drops. V may choose among equal ones, so they count in full."""
    cut, raised = max((order for order in orders if order < len(values)), default=0), values.copy()
    if cut and (equal := _equal_to(values, cut))[-1] >= cut:
        raised[equal] = values[equal[0]]
    tail = raised[min(orders) :]
    return float(tail.sum() + len(tail) * SPECTRAL * values[0])


def _equal_to(values: Array, order: int) -> Array:
    """The places of the values that cannot be told from the last one that is kept."""
    return np.flatnonzero(np.abs(values - values[order - 1]) <= EQUAL_VALUES * values[0])


def _leading(shared: Balanced, order: int, given: Array | None) -> Array:
    """The first ``order`` balanced states, as columns. Among equal values at the cut, ``given`` chooses."""
    equal = _equal_to(shared.values, order)
    first, end = equal[0], min(equal[-1] + 1, shared.most_states)
    if given is None or end == order:
        return np.eye(order)
    mix = np.eye(end, order)
    mix[first:, first:] = np.linalg.qr((shared.bases(np.eye(end)[:, first:])[1].T @ given[:, first:]).high)[0]
    return mix
