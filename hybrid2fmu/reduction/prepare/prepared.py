"""A model on its way to the solvers: the steps that led to it, and the way back for a reduced one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import Response
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link, Step, follow
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.large.basis import Basis
from hybrid2fmu.reduction.large.energy import dissipated_energy

Restore = Callable[[System], System]


@dataclass(frozen=True, eq=False)
class Prepared:
    """``steps`` lead from ``original`` to ``system``. Each of ``restores`` undoes one of them for a reduced system.

    ``names`` are those of the states that are left. ``kept`` counts each mode's states that were split off, and
    ``shift`` is the horizon's. ``physical`` is the last stage before any weights, horizon or projection, if that
    is not this one.
    """

    original: HybridModel
    system: System
    steps: Sequence[Step] = ()
    restores: Sequence[Restore] = ()
    notes: Sequence[str] = ()
    names: Mapping[int, Sequence[str]] = field(default_factory=dict)
    kept: Mapping[str, int] = field(default_factory=dict)
    shift: float = 0.0
    physical: Prepared | None = None
    links: Sequence[Link] = ()
    """What each step proved, but for any change to the reduced system."""
    gramians: tuple[Array, Array] | None = None
    """A P and a Q for all modes of ``system``, which a projection finds on its way."""
    sketch: Basis | None = None
    """The beginnings of a large model's projection. Its responses are then those of the small model."""
    obstacle: str = ""
    """Why the poles that do not decay could not be split off, for a refusal to tell."""

    @staticmethod
    def of(original: HybridModel) -> Prepared:
        """Before any step."""
        names = {original.numbers[name]: mode.states for name, mode in original.modes.items() if mode.states}
        return Prepared(original, System.of(original), names=names)

    def then(self, step: Step, restore: Restore | None = None, link: Link | None = None) -> Prepared:
        """After ``step``, taken with the proof's own arithmetic unless its result is given. May raise CheckError."""
        link = link or follow(self.system, self.system, [step])[0][0]
        restores = [*self.restores, restore] if restore else self.restores
        return replace(
            self, system=link.system, steps=[*self.steps, step], restores=restores, links=[*self.links, link]
        )

    @property
    def is_projected(self) -> bool:
        """Whether a large model was projected on the way."""
        return any(step.kind == "projection" for step in self.steps)

    @property
    def is_discrete(self) -> bool:
        """Whether ``system`` is sampled, and not yet mapped to continuous time."""
        return bool(self.original.sample_time) and not self.system.sample_rate

    def noting(self, note: str) -> Prepared:
        """With one more thing to tell the user."""
        return replace(self, notes=[*self.notes, note])

    @cached_property
    def model(self) -> HybridModel:
        """The nearest model to ``system`` in double precision. Offsets are its last input."""
        if not (self.steps or self.original.has_offsets):
            return self.original
        frame = regular(self.original) if len(self.system.modes) < len(self.original.modes) else self.original
        frame = twin(frame) if len(self.system.modes) < len(frame.modes) else frame
        unreachable = {
            n: m.homogeneous if self.original.has_offsets else m
            for n, m in frame.modes.items()
            if n not in frame.routes
        }
        return _as_model(self.system, frame, self.original.live_transitions, unreachable, self.names).replace(
            sample_time=None
        )

    @cached_property
    def energy(self) -> Dissipative | None:
        """What the sparse routes need. Their proofs are for matrices that are known exactly, as a file's are."""
        is_exact = not any(mode.A.radius.sum() for mode in self.system.modes.values())
        if is_exact and (lasting := self.system.lasting):
            return Dissipative.of(self.system, lasting.weights)
        if is_exact and self.sketch and (known := self.sketch.system):
            return Dissipative.of(self.system, known.weights, known.gamma, known.rho)
        return dissipated_energy(self.model) if is_exact else None

    @cached_property
    def responses(self) -> dict[str, Response]:
        """The frequency response of each reachable mode of ``model``."""
        modes = {name: self.model.modes[name] for name in self.model.reachable}
        if basis := self.sketch:
            left = basis.system.rows.T @ basis.V
            pairs = zip(modes.items(), basis.A, strict=True)
            modes = {name: Mode(A, left.T @ mode.B, mode.C @ basis.V, mode.D) for (name, mode), A in pairs}
        return {name: Response(mode) for name, mode in modes.items()}

    def restored(self, reduced: HybridModel, since: Prepared | None = None) -> HybridModel:
        """A reduced ``model`` as a reduced original, or as a reduction of the earlier stage ``since``."""
        if self.model is self.original:
            return reduced
        # A reset that acted only on states that are gone is no transition of ``model``, but it is one of ``system``.
        found, live = System.of(reduced, self.model), self.original.live_transitions
        resets = {(step.source, step.event): step.reset for step in reduced.transitions}
        jumps = [
            replace(jump, reset=None if (M := resets[step.source, step.event]) is None else Ball.of(M).dense)
            for step, jump in zip(live, self.system.jumps, strict=True)
        ]
        system = replace(found, jumps=jumps)
        for restore in reversed(self.restores[len(since.restores) if since else 0 :]):
            system = restore(system)
        model = _as_model(
            system, reduced, live, {n: m for n, m in reduced.modes.items() if n not in reduced.routes}, {}
        )
        if since is not None:
            return model
        modes = {name: _with_offsets(mode) if self.original.has_offsets else mode for name, mode in model.modes.items()}
        if self.original.sample_time:  # a mode that no event reaches was kept whole, and is not mapped back
            modes |= {name: mode for name, mode in self.original.modes.items() if name not in model.routes}
        return model.replace(
            modes=modes,
            inputs=self.original.inputs,
            outputs=self.original.outputs,
            sample_time=self.original.sample_time,
        )


def _with_offsets(mode: Mode) -> Mode:
    return mode.replace(B=mode.B[:, :-1], D=mode.D[:, :-1], offset=mode.B[:, -1], output_offset=mode.D[:, -1])


def _as_model(
    system: System,
    frame: HybridModel,
    live: Sequence[Transition],
    unreachable: Mapping[str, Mode],
    names: Mapping[int, Sequence[str]],
) -> HybridModel:
    """``system`` in the automaton of ``frame``. Its jumps are the ``live`` transitions."""

    def rounded(number: int, mode: BallMode) -> Mode:
        parts = {letter: part.high for letter in "ABCDE" if (part := getattr(mode, letter))}
        return Mode(**parts, output=frame.modes[mode.name].output, states=names.get(number))

    found = {mode.name: rounded(number, mode) for number, mode in system.modes.items()} | dict(unreachable)
    jumps = {(step.source, step.event): jump for step, jump in zip(live, system.jumps, strict=True)}
    transitions = []
    for step in frame.transitions:
        shape = found[step.target].size, found[step.source].size
        if jump := jumps.get((step.source, step.event)):
            step = replace(step, reset=jump.reset and jump.reset.high)
        elif shape != (frame.modes[step.target].size, frame.modes[step.source].size) and not step.changes_nothing:
            step = replace(step, reset=np.zeros(shape))  # no run takes it, and its states no longer fit
        transitions.append(step)
    modes = {name: found[name] for name in frame.modes}
    start = system.start.high
    return frame.replace(
        modes=modes, transitions=transitions, initial_state=start, inputs=None, outputs=None, reduction=None
    )
