"""A model on its way to the solvers: the steps that led to it, and the way back for a reduced one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.chain import Link, Proved, Step, follow
from hybrid2fmu.proof.coordinates import Coordinates
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.proof.truncation import Truncation
from hybrid2fmu.reduction.findings import Finding
from hybrid2fmu.reduction.projection.energy import dissipated_energy
from hybrid2fmu.reduction.projection.krylov import KrylovBasis

Lift = Callable[[System], System]
"""It undoes one step for a reduced system."""


@dataclass(frozen=True, eq=False)
class Stage:
    """The proof's ``steps`` lead from the ``original`` to ``system``, and ``links`` are what each has proved.

    Each transform takes a stage and returns the next one. ``lift`` takes a reduced model all the way back.
    """

    original: HybridModel
    system: System
    steps: Sequence[Step] = ()
    links: Sequence[Link] = ()
    lifts: Sequence[Lift] = ()
    findings: Sequence[Finding] = ()
    """Notes for the user."""
    names: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """The names of each mode's states, while they are still the original's."""
    kept: Mapping[str, int] = field(default_factory=dict)
    """How many states of each mode were split off because they do not decay. The reduced model keeps them."""
    obstacle: Finding | None = None
    """Why such states could not be split off."""
    shift: float = 0.0
    """How far a horizon has moved the poles to the left."""
    last_exact: Stage | None = None
    """The stage before any weights, horizon or approximation, unless it is this one."""
    krylov: KrylovBasis | None = None
    """For a large model: the basis for its projection. Until that step, its small model gives the ``responses``."""
    projected: HybridModel | None = None
    """After a projection: the small model, lifted to the original's terms."""
    gramians: tuple[Array, Array] | None = None
    """A P and a Q for all modes of ``system``, which the proof of a projection finds on its way."""
    middle: Certificate | None = None
    """The Gramians and the bases of the truncation to a middle order, if there was one."""
    is_proved: bool = True
    """False after a projection that has no proof. Only tests can follow."""

    @staticmethod
    def of(original: HybridModel) -> Stage:
        """Before any step."""
        names = {original.numbers[name]: mode.states for name, mode in original.modes.items() if mode.states}
        return Stage(original, System.of(original), names=names)

    def then(self, step: Step, lift: Lift | None = None, link: Link | None = None) -> Stage:
        """After ``step``, taken with the proof's own arithmetic unless its result is given. May raise CheckError."""
        link = link or follow(self.system, self.system, [step])[0][0]
        lifts = [*self.lifts, lift] if lift else self.lifts
        return replace(self, system=link.system, steps=[*self.steps, step], lifts=lifts, links=[*self.links, link])

    def noting(self, *findings: Finding) -> Stage:
        """With more to tell the user."""
        return replace(self, findings=[*self.findings, *findings])

    @property
    def exact(self) -> Stage:
        """The last stage whose outputs are exactly the original's."""
        return self.last_exact or self

    @property
    def spent(self) -> float:
        """The part of the L2 bound that the steps so far take."""
        return sum(link.gain for link in self.links)

    @property
    def is_discrete(self) -> bool:
        """Whether ``system`` is sampled, and not yet mapped to continuous time."""
        return bool(self.original.sample_time) and not self.system.sample_rate

    @property
    def is_stable(self) -> bool:
        """Whether every mode decays."""
        return all(is_stable(response.poles) for response in self.responses.values())

    @cached_property
    def model(self) -> HybridModel:
        """The nearest model to ``system`` in double precision. Offsets are its last input."""
        if self.is_proved and not (self.steps or self.original.has_offsets):
            return self.original
        frame = self.original
        if len(self.system.modes) < len(frame.modes):
            frame = twin(regular(frame))
        unreachable = {
            name: mode.homogeneous if self.original.has_offsets else mode
            for name, mode in frame.modes.items()
            if name not in frame.routes
        }
        model = _as_model(self.system, frame, self.original.live_transitions, unreachable, self.names)
        return model.replace(sample_time=None)

    @cached_property
    def energy(self) -> Dissipative | None:
        """What the proof of a projection needs. It is for matrices that are known exactly, as a file's are."""
        if any(mode.A.radius.sum() for mode in self.system.modes.values()):
            return None
        if lasting := self.system.lasting:
            return Dissipative.of(self.system, lasting.weights)
        if self.krylov is None:
            return dissipated_energy(self.model)
        known = self.krylov.pencils.energy
        return known and Dissipative.of(self.system, known.weights, known.gamma, known.rho)

    @cached_property
    def responses(self) -> dict[str, Response]:
        """The frequency response of each reachable mode of ``model``."""
        modes = {name: self.model.modes[name] for name in self.model.reachable}
        if self.krylov is not None:
            modes = {mode.name: self.krylov.small_mode(number, mode) for number, mode in self.system.modes.items()}
        return {name: Response(mode) for name, mode in modes.items()}

    def certificate(self, last: Certificate) -> Certificate:
        """The whole certificate, given that of the last truncation."""
        if self.middle is None:
            return replace(last, before=self.steps)
        at = next(at for at, step in enumerate(self.steps) if step.kind == Truncation.kind)
        # Programs map states with V and W, so these are the products of both truncations' bases.
        change = next((step.T for step in self.steps[at + 1 :] if isinstance(step, Coordinates)), {})
        V = {k: V @ (change[k] @ last.V[k] if change else last.V[k]) for k, V in self.middle.V.items()}
        W = {
            k: W @ (np.linalg.solve(change[k].T, last.W[k]) if change else last.W[k]) for k, W in self.middle.W.items()
        }
        rest = replace(last, before=self.steps[at + 1 :], peaks=())
        return replace(self.middle, V=V, W=W, before=self.steps[:at], peaks=last.peaks, rest=rest)

    @property
    def costly_steps(self) -> list[Proved]:
        """The projection and the middle truncation with their proofs, so that these need not be repeated."""
        systems = [System.of(self.original), *(link.system for link in self.links)]
        triples = zip(self.steps, systems, self.links, strict=False)
        return [Proved(*triple) for triple in triples if triple[0].kind in ("projection", "truncation")]

    def lift(self, reduced: HybridModel, to: Stage | None = None) -> HybridModel:
        """A reduction of ``model`` as one of the original, or of the model of the earlier stage ``to``."""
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
        for lift in reversed(self.lifts[len(to.lifts) if to else 0 :]):
            system = lift(system)
        unreachable = {name: mode for name, mode in reduced.modes.items() if name not in reduced.routes}
        model = _as_model(system, reduced, live, unreachable, {})
        if to is not None:
            return model
        modes = {name: _with_offsets(mode) if self.original.has_offsets else mode for name, mode in model.modes.items()}
        if self.original.sample_time:  # A mode that no event reaches was kept whole, and is not mapped back.
            modes |= {name: mode for name, mode in self.original.modes.items() if name not in model.routes}
        return model.replace(
            modes=modes,
            inputs=self.original.inputs,
            outputs=self.original.outputs,
            sample_time=self.original.sample_time,
        )

    def without_offsets(self, model: HybridModel) -> HybridModel:
        """``model``, which has the signals of this stage, without the input that stands for the offsets."""
        if not self.original.has_offsets:
            return model
        modes = {name: mode.replace(B=mode.B[:, :-1], D=mode.D[:, :-1]) for name, mode in model.modes.items()}
        return model.replace(modes=modes, inputs=None)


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
            step = replace(step, reset=np.zeros(shape))  # No run takes it, and its states no longer fit.
        transitions.append(step)
    modes = {name: found[name] for name in frame.modes}
    start = system.start.high
    return frame.replace(
        modes=modes, transitions=transitions, initial_state=start, inputs=None, outputs=None, reduction=None
    )
