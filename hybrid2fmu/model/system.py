"""The validated, immutable linear hybrid system. It knows no file, solver or FMI."""

from __future__ import annotations

import hashlib
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model import frame, guards, interface, names
from hybrid2fmu.model.edits import fits_its_values
from hybrid2fmu.model.matrices import Matrix, require_shape
from hybrid2fmu.model.mode import SAME_PERIOD, Frozen, Mode, checked_vector
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.parameters import Parameter, all_corners, at_start, blended
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.signals import Signal, is_finite
from hybrid2fmu.model.switches import Choices, Switch, Switching
from hybrid2fmu.model.transitions import Transition, checked_seconds, checked_transitions


class HybridModel(Frozen):
    """Linear modes, joined by a Moore automaton that external events drive.

    Several modes with ``transitions=None`` make a switched system: one event for each mode, named as
    the mode, leads there with an identity reset. ``switched=True`` says the same of explicit
    transitions, whose resets may then be anything. With a ``sample_time``, each mode is x⁺ = A x + B u.

    With ``switches``, exports take those inputs in place of events, and ``when`` gives each mode's values of them,
    as in ``{"aired": {"window": True}}``. With an empty list, exports have no event inputs and no output ``mode``.
    If the model has transitions of its own, ``when`` is by event instead: a change to those values fires that event.
    ``mode_outputs`` are Boolean and Integer outputs that follow the mode.

    With ``parameters``, every mode has ``corners``, and is their blend at the parameters' present values.
    ``linearised_from`` names the FMU that the matrices were taken from, so that no bound is mistaken for one on that.
    ``linearised_with`` has the values that were set in that FMU.
    """

    def __init__(
        self,
        name: str,
        modes: Mapping[str, Mode],
        transitions: Iterable[Transition] | None = None,
        *,
        inputs: Sequence[str | Signal] | None = None,
        outputs: Sequence[str | Signal] | None = None,
        events: Sequence[str] | None = None,
        initial_mode: str | None = None,
        initial_state: Matrix | None = None,
        description: str = "",
        switched: bool = False,
        reduction: ReductionRecord | None = None,
        sample_time: float | None = None,
        switches: Sequence[Switch] | None = None,
        when: Choices | None = None,
        parameters: Sequence[Parameter] = (),
        linearised_from: str = "",
        mode_outputs: Sequence[ModeOutput] = (),
        linearised_with: Mapping[str, float] | None = None,
    ) -> None:
        if not all(isinstance(one, ModeOutput) for one in mode_outputs):
            raise InputError("mode_outputs must list such outputs, as in ModeOutput('on', {'a': True, 'b': False}).")
        self.mode_outputs = tuple(mode_outputs)
        self.linearised_with = _checked_settings(linearised_with)
        if not all(isinstance(one, Parameter) for one in parameters):
            raise InputError("parameters must list parameters, as in Parameter('pump', 0, 1).")
        self.parameters = tuple(parameters)
        modes = _at_start(_checked_modes(modes), self.parameters)
        self.sample_time = _common_period(modes, checked_seconds(sample_time, "sample_time"))
        self.name = names.require_text(name, "name")
        self.description = names.require_text(description, "description")
        self.linearised_from = names.require_text(linearised_from, "linearised_from")
        if not name.strip():
            raise InputError("name is empty. Give the model a name.")
        self.modes: Mapping[str, Mode] = _with_period(modes, self.sample_time)
        first = next(iter(modes.values()))
        self.inputs = _signals(inputs, first.B.shape[1], "inputs", "u", "columns of B")
        self.outputs = _signals(outputs, first.C.shape[0], "outputs", "y", "rows of C")
        self.switched = switched or (transitions is None and len(modes) > 1)
        if transitions is None:
            transitions = _all_to_all(modes) if self.switched else ()
        self.transitions = checked_transitions(transitions, modes)
        self.events = _checked_events(events, self.transitions)
        if when and switches is None:
            raise InputError("a mode has 'when', but the model has no switches. List them in 'switches'.")
        self.switching = None if switches is None else self._switching(switches, when or {})
        self.switches: Sequence[Switch] | None = self.switching.switches if self.switching else None
        self.when: Choices | None = self.switching.choices if self.switching else None
        start = next(iter(modes))
        if self.switching and self.switching.chooses_mode:
            start = self.switching.mode_at(self.switching.start)
        self.initial_mode = start if initial_mode is None else initial_mode
        if not isinstance(self.initial_mode, str) or self.initial_mode not in modes:
            with located("initial_mode"):
                raise unknown("mode", initial_mode, modes)
        self.initial_state = checked_vector(
            initial_state, modes[self.initial_mode].size, "initial_state", "as the initial mode has"
        )
        self.guards = self._parsed_guards()
        interface.require_valid(self)
        if reduction is not None and reduction.tested_error is not None and reduction.digest != self.digest:
            reduction = replace(reduction, tested_error=None)  # The tests were of another model.
        if reduction is not None and reduction.linearised_from != linearised_from:
            reduction = replace(reduction, linearised_from=linearised_from)
        self.reduction = self._judged(reduction) if reduction is not None and reduction.certified else reduction

    def _switching(self, switches: Sequence[Switch], when: Choices) -> Switching:
        if self.transitions and not self.switched:
            return Switching.of_events(switches, when, self.events)
        return Switching(switches, when, self.modes)

    def _judged(self, record: ReductionRecord) -> ReductionRecord:
        """The record, no longer certified if an edit or one of the model's own timers has broken its proof."""
        if not self._is_backed(record):
            return replace(record, certified=False)
        if (step := self.early_timer(record.dwell_time)) is not None:
            return replace(record, certified=False, early_timer=step.after)
        return record

    def _is_backed(self, record: ReductionRecord) -> bool:
        """Whether neither the model nor the claim was edited since the proof."""
        if (record.digest, record.fires_itself) != (self.digest, self.fires_itself):
            return False
        if record.frame_digest and record.frame_digest != frame.digest(self):
            return False
        # The signals may be renamed, but a name that has moved to another signal would take the wrong bound.
        recorded = [(list(record.output_bounds), self.outputs), (list(record.input_ranges), self.inputs)]
        renamings = [(old, [signal.name for signal in signals]) for old, signals in recorded]
        for before, now in (*renamings, (record.port_names, self._port_names)):
            if any(new != old and new in before for old, new in zip(before, now, strict=False)):
                return False
        if record.seal or record.steps:
            return record.seal == record.sealed().seal
        return fits_its_values(record, {name: self.modes[name] for name in self.reachable}, self.live_transitions)

    @property
    def _port_names(self) -> list[str]:
        """One list will do, since no two variables of an FMU share a name."""
        ports = frame.ports(self)
        ports["events"] = [names.EVENT_PREFIX + event for event in ports["events"]]
        return [name for group in ports.values() for name in group]

    def with_record(self, record: ReductionRecord) -> HybridModel:
        """A copy whose record is sealed to it, so that a later edit of either shows. It proves nothing."""
        record = replace(record, digest=self.digest, frame_digest=frame.digest(self), fires_itself=self.fires_itself)
        return self.replace(reduction=replace(record, port_names=self._port_names).sealed())

    def early_timer(self, dwell_time: float) -> Transition | None:
        """The transition with the shortest timer, if that can fire within ``dwell_time`` of another transition."""
        entered = {step.target for step in self.live_transitions}
        early = [
            step for step in self.live_transitions if step.source in entered and 0 < (step.after or 0) < dwell_time
        ]
        return min(early, key=lambda step: step.after or 0, default=None)

    def _parsed_guards(self) -> dict[tuple[str, str], guards.Guard]:
        """By source mode and event."""
        found, signals = {}, ([signal.name for signal in side] for side in (self.outputs, self.inputs))
        outputs, inputs = signals
        for number, step in enumerate(self.transitions, 1):
            if step.when is not None:
                with located(f"transition {number} ({step})"):
                    found[step.source, step.event] = guards.parse(step.when, outputs, inputs)
        return found

    def replace(self, **changes: Any) -> HybridModel:
        """A copy with some constructor arguments changed."""
        keys = list(inspect.signature(HybridModel).parameters)
        arguments = {key: getattr(self, key) for key in keys}
        if not self.initial_state.any():
            arguments["initial_state"] = None
        if "sample_time" in changes:  # This overrules the time that the modes have brought.
            changes = changes | {"modes": _with_period(changes.get("modes", self.modes), None)}
        return HybridModel(**arguments | changes)

    def at(self, values: Sequence[float]) -> HybridModel:
        """The model without parameters that this one is at these values of them. Each is clamped to its range."""
        if len(values) != len(self.parameters) or not np.isfinite(values).all():
            raise InputError(f"give a finite value for each of the {len(self.parameters)} parameters.")
        levels, modes = [one.levels for one in self.parameters], dict(self.modes)
        for name, mode in self.modes.items() if self.parameters else ():
            labels = {"output": mode.output, "states": mode.states, "sample_time": mode.sample_time}
            modes[name] = blended(mode.corners, levels, values).replace(**labels)
        return self.replace(modes=modes, parameters=(), reduction=None)

    @cached_property
    def numbers(self) -> Mapping[str, int]:
        """The number of each mode, from 1, as certificates and FMUs count them."""
        return {name: number for number, name in enumerate(self.modes, 1)}

    @cached_property
    def table(self) -> Mapping[tuple[str, str], Transition]:
        """The transitions that change something, by source mode and event."""
        return {(step.source, step.event): step for step in self.transitions if not step.changes_nothing}

    @cached_property
    def routes(self) -> Mapping[str, tuple[Transition, ...]]:
        """For each reachable mode, a shortest way there from the initial mode."""
        return self.routes_from(self.initial_mode)

    def routes_from(self, start: str) -> dict[str, tuple[Transition, ...]]:
        """For each mode that can be reached from ``start``, a shortest way there."""
        routes: dict[str, tuple[Transition, ...]] = {start: ()}
        queue = [start]
        for source in queue:
            for step in self.exits(source):
                if step.target not in routes:
                    routes[step.target] = (*routes[source], step)
                    queue.append(step.target)
        return routes

    def exits(self, mode: str) -> list[Transition]:
        """The transitions from ``mode`` that change something."""
        return [self.table[mode, event] for event in self.events if (mode, event) in self.table]

    @property
    def reachable(self) -> list[str]:
        """The modes that some event sequence reaches, in the model's order."""
        return [name for name in self.modes if name in self.routes]

    @property
    def live_transitions(self) -> list[Transition]:
        """The transitions that change something and start in a reachable mode."""
        return [step for step in self.table.values() if step.source in self.routes]

    @property
    def selectable(self) -> list[str]:
        """The event for each value of the FMU's ``select``; none unless it is a switched system without switches."""
        return list(self.modes) if self.switched and not self.switching else []

    @property
    def moore_outputs(self) -> dict[str, str]:
        """The Moore output of each mode."""
        return {name: name if mode.output is None else mode.output for name, mode in self.modes.items()}

    @property
    def discrete_outputs(self) -> list[str]:
        """The distinct Moore outputs, in order of first appearance."""
        return list(dict.fromkeys(self.moore_outputs.values()))

    @property
    def fires_itself(self) -> bool:
        """Whether any transition has a guard or a timer."""
        return any(step.fires_itself for step in self.transitions)

    @property
    def has_own_events(self) -> bool:
        """Whether a guard or a timer does more than warn."""
        return any(step.fires_itself and not step.warn for step in self.transitions)

    def without_guards(self) -> HybridModel:
        """The model that only outside events drive."""
        if not self.fires_itself:
            return self
        plain = self.replace(
            transitions=[replace(step, when=None, after=None, warn=False) for step in self.transitions]
        )
        return plain.with_record(self.reduction) if self.reduction and self.reduction.certified else plain

    @property
    def units(self) -> dict[str, str]:
        """The unit of each input and output, by name."""
        return {
            signal.name: signal.unit
            for signal in (*self.inputs, *self.outputs, *(one.signal for one in self.parameters))
        }

    @property
    def has_offsets(self) -> bool:
        """Whether any mode has an offset."""
        return any(mode.has_offsets for mode in self.modes.values())

    @property
    def size(self) -> int:
        """The number of states of the largest mode."""
        return max(mode.size for mode in self.modes.values())

    @cached_property
    def digest(self) -> str:
        """A hash of the matrices and the automaton, by number: renaming does not change it."""
        number = {name: index for index, name in enumerate(self.modes)}
        steps = sorted(self.table.values(), key=lambda t: (number[t.source], self.events.index(t.event)))
        table = [(number[t.source], self.events.index(t.event), number[t.target]) for t in steps]
        moore = [self.discrete_outputs.index(output) for output in self.moore_outputs.values()]
        digest = hashlib.sha256(repr((number[self.initial_mode], table, moore)).encode())
        if self.sample_time is not None:
            digest.update(self.sample_time.hex().encode())
        if self.parameters:
            digest.update(repr([one.levels for one in self.parameters]).encode())
        modes = all_corners(self.modes.values())
        parts = [getattr(mode, key) for mode in modes for key in "ABCDE"]
        if self.has_offsets:
            parts += [vector[None] for mode in modes for vector in (mode.offset, mode.output_offset)]
        for part in (*parts, *(step.reset for step in steps), self.initial_state[None]):
            digest.update(repr(None if part is None else tuple(map(int, part.shape))).encode())
            if part is not None:
                rows, columns, entries = sparse.find(part)
                order = np.lexsort((columns, rows))
                digest.update(np.array([rows[order], columns[order], entries[order]], "<f8").tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {mode.size}" for name, mode in self.modes.items())
        return f"HybridModel({self.name!r}, states {{{sizes}}})"


def require_model(value: object) -> HybridModel:
    """``value``, if it is a model; else an error that says how to get one."""
    if not isinstance(value, HybridModel):
        remedy = "Pass its .model." if hasattr(value, "model") else "Read a file with hybrid2fmu.load first."
        raise InputError(f"expected a HybridModel, not a {type(value).__name__}. {remedy}")
    return value


def _checked_modes(modes: Mapping[str, Mode]) -> dict[str, Mode]:
    if not isinstance(modes, Mapping) or not modes or not all(isinstance(m, Mode) for m in modes.values()):
        raise InputError("modes must give at least one mode, by name, each with A, B and C.")
    limits.require(len(modes), limits.MODES, "modes", "Split the model.")
    first, reference = next(iter(modes.items()))
    for name, mode in modes.items():
        if not names.require_text(name, "a mode's name").strip():
            raise InputError("a mode's name is empty. Give it one.")
        outputs, inputs = reference.D.shape
        with located(f"modes.{name}"):
            require_shape(mode.B, (mode.size, inputs), "B", f"every mode has the inputs of {first!r}")
            require_shape(mode.C, (outputs, mode.size), "C", f"every mode has the outputs of {first!r}")
    return dict(modes)


def _checked_settings(given: Mapping[str, float] | None) -> dict[str, float]:
    if given is not None and not (isinstance(given, Mapping) and all(map(is_finite, given.values()))):
        raise InputError("linearised_with must give a number for each name, as in { h = 5 }.")
    return {names.require_text(key, "a name in linearised_with"): float(own) for key, own in (given or {}).items()}


def _at_start(modes: Mapping[str, Mode], parameters: Sequence[Parameter]) -> dict[str, Mode]:
    found = {}
    for name, mode in modes.items():
        with located(f"modes.{name}"):
            found[name] = at_start(mode, parameters)
    return found


def _common_period(modes: Mapping[str, Mode], stated: float | None) -> float | None:
    period = stated or next((mode.sample_time for mode in modes.values() if mode.sample_time), None)
    for name, mode in modes.items():
        own = checked_seconds(mode.sample_time, f"sample_time of mode {name!r}")
        if period and not (math.isclose(own, period, rel_tol=SAME_PERIOD) if own else stated):
            raise InputError(
                f"mode {name!r} is {f'sampled every {own:g} s' if own else 'continuous'}, and the model is sampled "
                f"every {period:g} s. Give all modes the same sample time."
            )
    return period


def _with_period(modes: Mapping[str, Mode], period: float | None) -> dict[str, Mode]:
    return {name: one if one.sample_time == period else one.replace(sample_time=period) for name, one in modes.items()}


def _signals(
    given: Sequence[str | Signal] | None, count: int, key: str, letter: str, source: str
) -> tuple[Signal, ...]:
    if given is None:
        given = [f"{letter}{number + 1}" for number in range(count)]
    if isinstance(given, str) or len(given) != count:
        raise InputError(f"{key} must list {count} names, one for each of the {source}.")
    with located(key):
        return tuple(item if isinstance(item, Signal) else Signal(item) for item in given)


def _all_to_all(modes: Mapping[str, Mode]) -> list[Transition]:
    if len({mode.size for mode in modes.values()}) > 1:
        sizes = ", ".join(f"{name}: {mode.size}" for name, mode in modes.items())
        raise InputError(f"the modes differ in size ({sizes}). Add transitions with reset matrices.")
    for name in modes:
        names.require_identifier(name, "the switched system's mode", names.EVENT_PREFIX)
    return [Transition(source, target, target) for source in modes for target in modes]


def _checked_events(given: Sequence[str] | None, transitions: Sequence[Transition]) -> tuple[str, ...]:
    used = dict.fromkeys(step.event for step in transitions)
    if given is None:
        return tuple(used)
    events = tuple(names.require_identifier(event, "the event", names.EVENT_PREFIX) for event in given)
    for event in used:
        if event not in events:
            with located("transitions"):
                raise InputError(f"{unknown('event', event, events)} For a new event, add it to the list 'events'.")
    return events
