"""One description of an export's variables and automaton, shared by every backend."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from hybrid2fmu.exporters.ranges import watches
from hybrid2fmu.model import names
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.frequency import Response, time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.sampled import twin
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.switches import Position, Switch
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.si_units import base_unit
from hybrid2fmu.simulation.rules import rules_of, time_unit
from hybrid2fmu.simulation.sparse_poles import slowest_time
from hybrid2fmu.simulation.sparse_stepping import is_large

_NUMBERS_PER_DESCRIPTION = 50
_PART = r"[A-Za-z_][A-Za-z0-9_]*(\[[0-9]+(,[0-9]+)*\])?"
_STRUCTURED = re.compile(rf"{_PART}(\.{_PART})*")


@dataclass(frozen=True, eq=False)
class Variable:
    """An FMU variable. In FMI 2 its ``reference`` is also its index in the list of variables."""

    reference: int
    name: str
    causality: str
    description: str = ""
    unit: str = ""
    type: str = "Real"
    start: float | None = None
    limits: tuple[float | None, float | None] = (None, None)
    derivative_of: Variable | None = None
    nominal: float | None = None
    fmu_name: str = ""

    @property
    def variability(self) -> str:
        """As FMI calls it."""
        if self.causality == "parameter":
            return "tunable" if self.type == "Integer" else "fixed"
        return "continuous" if self.type == "Real" else "discrete"


def _legend(labels: Sequence[str]) -> str:
    entries = [f"{number} = {label}" for number, label in enumerate(labels, 1)]
    return ", ".join(entries[:_NUMBERS_PER_DESCRIPTION]) + ", ..." * (len(entries) > _NUMBERS_PER_DESCRIPTION)


def _free(wanted: str, taken: Collection[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def default_identifier(model: HybridModel) -> str:
    """A reduced model gets another than its original, so that both can be linked or loaded together."""
    suffix = "_reduced" * (model.reduction is not None)
    return names.identifier(model.name, longest=names.LONGEST - len(suffix)) + suffix


class Description:
    """The interface of ``model``. Value references of inputs and outputs are the same in every backend.

    ``with_states`` adds the states and their derivatives, which Model Exchange needs, unless the model is large.
    ``model`` is what the export runs: the ``given`` one, in other states if its E is singular.

    A model with switches has no inputs for its events. If it has transitions of its own, its FMU has their counters as
    tunable parameters instead, so that ``verify`` can give two FMUs the same events. Text (``is_text``) has none.
    """

    def __init__(
        self, given: HybridModel, with_states: bool = False, name: str | None = None, is_text: bool = False
    ) -> None:
        model = regular(given)
        self.given, self.model, self.with_states = given, model, with_states
        self.is_large = is_large(model)
        self.record = given.reduction
        self.identifier = name or default_identifier(given)
        self.watches = watches(given)
        references = count(1)

        def real(signal: Signal, causality: str, start: float | None) -> Variable:
            words, limits = (signal.description, signal.unit), (signal.min, signal.max)
            named = next(references), signal.name, causality
            return Variable(*named, *words, start=start, limits=limits, fmu_name=signal.fmu_name)

        def switch(one: Switch) -> Variable:
            limits = (None, None) if one.is_boolean else (min(one.values), max(one.values))
            named, kind = (next(references), one.name, "input"), "Boolean" if one.is_boolean else "Integer"
            return Variable(*named, one.description, type=kind, start=one.start, limits=limits, fmu_name=one.fmu_name)

        def mode_output(one: ModeOutput) -> Variable:
            kind = "Boolean" if one.is_boolean else "Integer"
            return Variable(next(references), one.name, "output", one.description, type=kind, fmu_name=one.fmu_name)

        def integer(name: str, causality: str, text: str, limits: tuple[int, int] | None = None) -> Variable:
            start, ends = 0 if causality in ("input", "parameter") else None, limits or (None, None)
            return Variable(next(references), name, causality, text, type="Integer", start=start, limits=ends)

        self.inputs = [real(signal, "input", signal.start_value) for signal in model.inputs]
        self.outputs = [real(signal, "local" if signal.hidden else "output", None) for signal in model.outputs]
        counted, causality = model.events, "input"
        if model.switching:
            counted, causality = () if model.switching.chooses_mode or is_text else model.events, "parameter"
        self.counters = [
            integer(names.EVENT_PREFIX + event, causality, f"A rise by k fires the event {event} k times")
            for event in counted
        ]
        modes, moore = list(model.modes), model.discrete_outputs
        text = f"A change to k goes to mode k; 0 does nothing. {_legend(modes)}"
        self.select = [integer("select", "input", text, (0, len(modes)))] if model.selectable else []
        self.switches = [switch(one) for one in model.switches or ()]
        self.triggers = [*self.counters, *self.select, *self.switches]
        self.interface = [*self.inputs, *self.outputs, *self.triggers]
        # A model with switches stands in for a plant that has no such outputs, so there they are only for plots.
        told, taken = "local" if model.switching else "output", {variable.name for variable in self.interface}
        taken |= {one.fmu_name for one in model.mode_outputs}
        text = f"The active mode: {_legend(modes)}"
        self.mode = integer(_free("mode", taken), told, text, (1, len(modes)))
        text = f"The Moore output: {_legend(moore)}"
        self.discrete_output = integer(_free("discrete_output", taken), told, text, (1, len(moore)))
        self.interface += [self.mode, self.discrete_output]
        if model.fires_itself:
            text = "If false, guards and timers are off, and only the event inputs cause transitions"
            self.interface.append(
                Variable(next(references), names.GUARDS_SWITCH, "parameter", text, type="Boolean", start=True)
            )
        self.parameters = [real(one.signal, "input", one.start) for one in model.parameters]
        self.mode_outputs = [mode_output(one) for one in model.mode_outputs]
        self.interface += [*self.parameters, *self.mode_outputs]
        self.rules, self.time_unit = rules_of(model), time_unit(model)
        stem = self.unused_name("x")
        nominals = self.nominals() if with_states and not (self.is_large or model.sample_time) else []
        values = zip(self.padded_initial_state.tolist(), nominals, strict=False)
        self.states = [
            Variable(next(references), f"{stem}[{number}]", "local", start=start, nominal=nominal)
            for number, (start, nominal) in enumerate(values, 1)
        ]
        self.derivatives = [Variable(next(references), f"der({x.name})", "local", derivative_of=x) for x in self.states]
        guards = max(map(len, self.rules)) if self.states and model.guards else 0
        # One more changes sign while an outside event waits, since some importers enter Event Mode for nothing else.
        count_of_indicators = guards + bool(self.triggers and with_states and not self.is_large)
        stem = self.unused_name("indicator")
        self.indicators = [Variable(next(references), f"{stem}[{k + 1}]", "local") for k in range(count_of_indicators)]
        self.variables = [*self.interface, *self.states, *self.derivatives, *self.indicators]

    def unused_name(self, wanted: str) -> str:
        """``wanted``, with underscores added until neither a variable nor the model has that name."""
        stems = (variable.fmu_name.partition("[")[0] for variable in self.interface)
        return _free(wanted, {self.identifier, *(variable.name for variable in self.interface), *stems})

    @property
    def naming_convention(self) -> str:
        """FMI's word for whether every name has the form of a Modelica one."""
        is_structured = all(_STRUCTURED.fullmatch(one.fmu_name or one.name) for one in self.interface)
        return "structured" if is_structured else "flat"

    @property
    def trigger_starts(self) -> list[int]:
        """The value of each event counter, ``select`` and switch until it is set."""
        return [int(variable.start or 0) for variable in self.triggers]

    @property
    def positions(self) -> dict[Position, int]:
        """For each combination of the switches' values, the place of its event among the ``select_events``."""
        chosen = self.model.switching.positions if self.model.switching and self.switches else {}
        places = {event: place for place, event in enumerate(self.model.when or ())}
        return {position: places[event] for position, event in chosen.items()}

    @property
    def mode_output_values(self) -> list[list[int]]:
        """For each Boolean or Integer output of the model, its value in each mode."""
        return [[int(one.values[name]) for name in self.model.modes] for one in self.model.mode_outputs]

    @property
    def guard_terms(self) -> list[list[list[float]]]:
        """By mode and rule, the guard's factors on the outputs and then the inputs. A timer alone has zeros."""
        model, zeros = self.model, [0.0] * (len(self.outputs) + len(self.inputs))
        terms = {key: [*one.outputs.tolist(), *one.inputs.tolist()] for key, one in model.guards.items()}
        return [
            [terms.get((name, model.events[rule.event]), zeros) for rule in rules]
            for name, rules in zip(model.modes, self.rules, strict=True)
        ]

    @property
    def padded_initial_state(self) -> Array:
        """The initial state, with zeros up to the size of the largest mode."""
        return np.pad(self.model.initial_state, (0, self.model.size - len(self.model.initial_state)))

    @property
    def linear_modes(self) -> list[Mode]:
        """The modes, with one more input that is held at 1 if any of them has an offset."""
        modes = self.model.modes.values()
        return [mode.homogeneous for mode in modes] if self.model.has_offsets else list(modes)

    @property
    def linear_corners(self) -> list[list[Mode]]:
        """For each mode, the same of its corners. Without parameters a mode is its own only corner."""
        modes = [mode.corners or [mode] for mode in self.model.modes.values()]
        return [[one.homogeneous if self.model.has_offsets else one for one in own] for own in modes]

    def nominals(self) -> list[float]:
        """How large each state gets under unit inputs, but at most 1. Solvers take their absolute tolerance from it."""
        sizes = np.abs(self.padded_initial_state)
        for mode in self.linear_modes:
            A, B = mode.explicit
            with suppress(np.linalg.LinAlgError):
                response = np.linalg.solve(5 / self.stop_time * np.eye(mode.size) - A, B)
                sizes[: mode.size] = np.maximum(sizes[: mode.size], np.abs(response).max(axis=1))
        return [float(f"{size:.1g}") for size in np.minimum(1, np.maximum(sizes, 1e-2 * sizes.max() or 1))]

    @property
    def units(self) -> dict[str, dict[str, float] | None]:
        """Each unit in use, with its SI exponents if they are known."""
        return {variable.unit: base_unit(variable.unit) for variable in self.interface if variable.unit}

    @property
    def summary(self) -> str:
        """A failed test first, then the model's own description and its guarantees, from the peak bounds on."""
        failure, statement = (self.record.failed_tests, self.record.statement()) if self.record else ("", "")
        parts = [failure, self.given.description, self.peak_statement, statement]
        return " ".join(filter(None, parts))

    @property
    def peak_statement(self) -> str:
        """The peak bounds in the signals' units; empty if none is proven."""
        return self.record.peak_statement(self.given.units) if self.record else ""

    @property
    def input_starts(self) -> list[float]:
        """The value of each Real input until it is set."""
        return [signal.start_value for signal in self.model.inputs]

    @property
    def dwell_time(self) -> float:
        """The least time between transitions that the bound allows; 0 for any."""
        return float(self.record.dwell_time) if self.record else 0.0

    @property
    def horizon(self) -> float:
        """The longest run that the bound covers; 0 for any."""
        return float(self.record.horizon or 0) if self.record else 0.0

    @cached_property
    def stop_time(self) -> float:
        """A default experiment that is long enough to see the slowest mode settle, but within the horizon."""
        model = twin(self.model)
        modes = [model.modes[name] for name in model.reachable]
        if self.is_large:
            slowest = max(map(slowest_time, modes))
        else:
            slowest = time_scales(np.concatenate([Response(mode).poles for mode in modes]))[0]
        waits = [self.dwell_time, *(step.after or 0 for step in model.transitions)]
        length = min(float(f"{max(5 * slowest, 10 * max(waits)):.1g}"), self.horizon or np.inf)
        period = self.model.sample_time
        return 100 * period * min(max(round(length / period / 100), 1), 100) if period else length

    @property
    def initial_mode(self) -> int:
        """The initial mode, counted from 0."""
        return list(self.model.modes).index(self.model.initial_mode)

    @property
    def moore(self) -> list[int]:
        """Each mode's value of ``discrete_output``."""
        return [self.model.discrete_outputs.index(output) + 1 for output in self.model.moore_outputs.values()]

    @property
    def select_events(self) -> list[int]:
        """The events, counted from 0, among which the switches choose, or else ``select``."""
        labels = self.model.when if self.model.when else self.model.selectable
        return [self.model.events.index(label) for label in labels if label in self.model.events]

    @cached_property
    def moves(self) -> list[list[tuple[int, int]]]:
        """By mode and event: the target from 0, or −1 for no change; the transition from 1, or 0 for no reset."""
        mode = {name: index for index, name in enumerate(self.model.modes)}
        table = {
            (step.source, step.event): (mode[step.target], 0 if step.reset is None else number)
            for number, step in enumerate(self.model.transitions, 1)
            if not step.changes_nothing
        }
        return [[table.get((name, event), (-1, 0)) for event in self.model.events] for name in mode]
