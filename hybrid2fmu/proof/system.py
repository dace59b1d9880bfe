"""The reachable part of a hybrid model, in balls. Each step of a proof takes one and gives the next."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, Matrix, same
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.cancellation import Sum


@dataclass(frozen=True, eq=False)
class BallMode:
    """E x' = A x + B u and y = C x + D u. An E of None is the identity. A and E may be sparse."""

    name: str
    A: Ball
    B: Ball
    C: Ball
    D: Ball
    E: Ball | None = None

    @property
    def size(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    def rate(self, forces: Ball) -> Ball:
        """E⁻¹ · forces."""
        return forces if self.E is None else solve(self.E, forces)

    @cached_property
    def explicit(self) -> BallMode:
        """The same mode with no E, dense."""
        rates = self.rate(Ball.block([[self.A, self.B]]))
        return replace(self, A=rates[:, : self.size], B=rates[:, self.size :], E=None)


@dataclass(frozen=True, eq=False)
class Jump:
    """A transition between modes, by their numbers. A reset of None is the identity."""

    name: str
    source: int
    target: int
    reset: Ball | None

    def moved(self, states: Ball) -> Ball:
        """reset · states."""
        return states if self.reset is None else self.reset @ states

    def backwards(self) -> Jump:
        """The jump of the transposed system."""
        return Jump(self.name, self.target, self.source, self.reset and self.reset.T)


@dataclass(frozen=True, eq=False)
class Lasting:
    """States U that do not decay, and that no run of a system enters. See ``Deflation``. ``flows`` are their own A."""

    weights: Array
    U: Array
    flows: Mapping[int, Array]
    rate: float


@dataclass(frozen=True, eq=False)
class System:
    """Modes by their numbers in the model, and a ``start`` column in mode ``initial``.

    If it ``has_offsets``, they are its last input, which is held at a constant. A sampled system that was
    mapped to continuous time has the ``sample_rate`` 2/T.
    """

    modes: Mapping[int, BallMode]
    jumps: Sequence[Jump]
    initial: int
    start: Ball
    has_offsets: bool = False
    sample_rate: float = 0.0
    lasting: Lasting | None = None

    @staticmethod
    def of(model: HybridModel, original: HybridModel | None = None) -> System:
        """``model``, with a jump for each transition of ``original``, so that the two can be laid side by side."""
        original = original or model
        _require_same_automaton(original, model)
        number, steps = model.numbers, {(step.source, step.event): step for step in model.transitions}
        modes, jumps = {}, []
        for name in original.reachable:
            mode = model.modes[name].homogeneous if original.has_offsets else model.modes[name]
            E = None if mode.E is None else Ball.of(mode.E)
            modes[number[name]] = BallMode(name, Ball.of(mode.A), Ball.of(mode.B), Ball.of(mode.C), Ball.of(mode.D), E)
        for step in original.live_transitions:
            reset = steps[step.source, step.event].reset
            ends = number[step.source], number[step.target]
            jumps.append(Jump(str(step), *ends, None if reset is None else Ball.of(reset).dense))
        return System(
            modes, jumps, number[model.initial_mode], Ball.of(model.initial_state[:, None]), original.has_offsets
        )

    def matrix(self, jump: Jump) -> Ball:
        """The reset of ``jump``, even if that is the identity."""
        return jump.reset or Ball.of(np.eye(self.modes[jump.source].size))

    def flow(self, number: int) -> Sum:
        """That mode's A with its terms. The map from discrete time has subtracted I from the file's A."""
        A = self.modes[number].explicit.A
        return Sum(A, np.abs(A.high) + self.sample_rate * np.eye(len(A.high)))

    def changed(self, change: Callable[[BallMode], BallMode]) -> System:
        """The system with ``change`` made to each mode."""
        return replace(self, modes={number: change(mode) for number, mode in self.modes.items()})

    def transposed(self) -> System:
        """The system for Aᵀ, Cᵀ and Bᵀ, whose jumps run backwards. Its start is left as it is."""

        def turned(mode: BallMode) -> BallMode:
            return BallMode(mode.name, mode.explicit.A.T, mode.C.T, mode.explicit.B.T, mode.D.T)

        return replace(self.changed(turned), jumps=[jump.backwards() for jump in self.jumps])

    def _parts(self) -> list[Ball | None]:
        flows = [getattr(mode, letter) for mode in self.modes.values() for letter in "ABCDE"]
        return [self.start, *flows, *(jump.reset for jump in self.jumps)]

    def is_exactly(self, other: System) -> bool:
        """Whether the two have the very same numbers."""
        pairs = zip(self._parts(), other._parts(), strict=True)
        return all(ours.is_exactly(theirs) if ours and theirs else ours is theirs for ours, theirs in pairs)

    def has_same_balls(self, other: System) -> bool:
        """Whether the two have the same midpoints and the same radii, so that a step proves the same of both."""

        def layers(system: System) -> list[Matrix | None]:
            return [layer for part in system._parts() for layer in (vars(part).values() if part else [None])]

        return all(same(ours, theirs) for ours, theirs in zip(layers(self), layers(other), strict=True))


def _require_same_automaton(original: HybridModel, reduced: HybridModel) -> None:
    def outline(one: HybridModel) -> dict[str, object]:
        return {
            "modes": list(one.modes),
            "inputs": [signal.name for signal in one.inputs],
            "outputs": [signal.name for signal in one.outputs],
            "events": one.events,
            "initial mode": one.initial_mode,
            "Moore outputs": one.moore_outputs,
            "transitions": {(step.source, step.event, step.target) for step in one.transitions},
        }

    for (what, first), second in zip(outline(original).items(), outline(reduced).values(), strict=True):
        if first != second:
            raise CheckError(f"the two models differ in their {what}.")
    if reduced.has_offsets and not original.has_offsets:
        raise CheckError("the reduced model has offsets, and the original has none.")
    for step in reduced.live_transitions:
        if (step.source, step.event) not in original.table:
            raise CheckError(f"{step} resets the reduced model, and changes nothing in the original.")
