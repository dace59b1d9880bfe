"""A mode of a model file, with what its data files say about it."""

import logging
from dataclasses import replace
from typing import Any

from scipy import sparse

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign import second_order
from hybrid2fmu.formats.foreign.account import unused, warn
from hybrid2fmu.formats.foreign.assembly import (
    NamedMode,
    assemble,
    state_order,
)
from hybrid2fmu.formats.foreign.found import NONE, System, headings, marks_around, only_matrix
from hybrid2fmu.formats.foreign.layouts import find_systems
from hybrid2fmu.formats.foreign.marks import joined
from hybrid2fmu.formats.native.entries import (
    IN_MAT_FILE,
    OFFSETS,
    REFERENCE_KEYS,
    Opener,
    read_matrix_entry,
    read_name,
    read_table,
    require_keys,
)
from hybrid2fmu.formats.readers.variables import Variables, lookup, shortened
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import as_matrix
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.transitions import Transition, checked_seconds

log = logging.getLogger(__name__)

_EXACT_UP_TO = 4500
"""A stored certificate is for the very numbers of its model file. Up to this size one may rest on massless rows."""


def read_mode(table: dict[str, Any], opener: Opener) -> NamedMode:
    """The mode that a table describes."""
    try:
        return _mode(table, opener)
    except InputError as error:
        if "--variable" not in str(error):
            raise
        raise InputError(
            f'{error} In a model file, choose a system by variable = "NAME", or in place of file give each matrix '
            'as in A = { file = "...", variable = "NAME" }.'
        ) from None


def _mode(table: dict[str, Any], opener: Opener) -> NamedMode:
    rayleigh = read_rayleigh(table.get("damping"))
    unset = [("D", 0), ("damping", table["damping"] if rayleigh else 0)]
    given = [key for key in (*"ABCDE", *second_order.KEYS) if key in table and (key, table[key]) not in unset]
    is_second_order = any(key in table for key in second_order.KEYS)
    parts = {key: read_matrix_entry(table[key], key, opener) for key in given}
    if table.keys() & {"file", "variable", "index"}:
        require_keys(table, ["file"])
        with located(table["file"]):
            system = _whole_mode(table, opener(read_name(table, "file")))
    else:
        require_keys(parts, "MKB" + "C" * ("C_velocity" not in parts) if is_second_order else "ABC")
        system = System({}, "the mode")
    units = {system.seconds} if {"K" if is_second_order else "A", "B"} - parts.keys() else set()
    for key in given:
        if isinstance(table[key], dict):
            with located(key):
                system, seconds = _with_marks(system, key, table, opener)
        else:
            seconds = 1.0
        units |= {seconds} if key in ("A", "B", "M", "K") else set()
    if len(units) > 1:
        raise InputError("A and B differ in their unit of time. Take both from one file, or convert both to seconds.")
    matrices = dict(system.matrices) | {key: as_matrix(part, key) for key, part in parts.items()}
    is_typed = not any(isinstance(table[key], dict) for key in given) and "file" not in table
    system = replace(system, triangles=read_name(table, "triangles") if "triangles" in table else "keep" * is_typed)
    seconds, offsets = units.pop(), _offsets(table, opener)
    if is_second_order or "K" in matrices:
        second_order.require_continuous(table.get("sample_time") or system.sampling)
        forces = {"offset": offsets.pop("offset")} if "offset" in offsets else {}
        matrices = second_order.first_order(
            replace(system, matrices=matrices | forces, seconds=seconds), rayleigh, _EXACT_UP_TO
        )
        system = replace(system, sources={}, triangles="keep")
    elif not system.matrices:
        # What is typed is held to its shape, but for a flat B, which is a column.
        is_flat = isinstance(table["B"], list) and not any(isinstance(row, list) for row in table["B"])
        Mode(**matrices | {"B": matrices["B"].T if is_flat and matrices["A"].shape[0] > 1 else matrices["B"]})
    named = assemble(
        replace(system, matrices=matrices, seconds=seconds),
        sample_time=checked_seconds(table.get("sample_time"), "sample_time"),
    )
    named = replace(named, mode=named.mode.replace(**offsets))
    if "states" in table:
        listed = replace(named, mode=named.mode.replace(states=table["states"]))
        is_ordering = set(named.mode.states or ()) == set(table["states"])
        named = named.with_states_of(listed, "the mode and its file") if is_ordering else listed
    return replace(named, mode=named.mode.replace(output=table["output"])) if "output" in table else named


def read_rayleigh(entry: Any) -> second_order.Rayleigh | None:
    """None for damping that is a matrix, or absent."""
    if not isinstance(entry, dict) or any(key.lower() in REFERENCE_KEYS for key in entry):
        return None

    def is_amount(value: Any) -> bool:
        return type(value) in (int, float) and 0 <= value < 1e100

    with located("damping"):
        table = read_table(entry, ("ratio", "at_hz"), ("ratio", "at_hz"))
        ratio, at_hz = table["ratio"], table["at_hz"]
        if not is_amount(ratio):
            raise InputError("ratio must be a number that is not negative, as in ratio = 0.01 for 1 %.")
        if not (isinstance(at_hz, list) and len(at_hz) == 2 and all(is_amount(one) and one > 0 for one in at_hz)):
            raise InputError("at_hz must list two positive frequencies, as in at_hz = [1.4, 100].")
    return second_order.Rayleigh(ratio, (at_hz[0], at_hz[1]))


def _offsets(table: dict[str, Any], opener: Opener) -> dict[str, Any]:
    """The offsets that are given. A typed one is per second, and one from a file per that file's unit of time."""
    found = {key: read_matrix_entry(table[key], key, opener) for key in OFFSETS if key in table}
    if isinstance(table.get("offset"), dict):
        reference = read_table(table["offset"], REFERENCE_KEYS)
        variables = opener(reference["file"])
        with located("offset"), located(reference["file"]):
            name = reference.get("variable") or only_matrix(variables) or "offset"
            marks = marks_around(variables, name)
            found["offset"] = found["offset"] / (1 if table.get("sample_time") or marks.sampling() else marks.seconds())
    return found


def _with_marks(system: System, key: str, table: dict[str, Any], opener: Opener) -> tuple[System, float]:
    """The system with what a file says about the one matrix that is taken from it, and that file's unit of time."""
    reference = read_table(table[key], REFERENCE_KEYS)
    variables = opener(reference["file"])
    if IN_MAT_FILE in variables:
        return system, 1.0
    name = reference.get("variable") or only_matrix(variables) or key
    with located(reference["file"]):
        marks = marks_around(variables, name)
        kind = {"A": "state", "B": "input", "C": "output", "C_velocity": "output"}.get(key)
        lists = {label: entries for label, entries in marks.lists().items() if label == f"{kind}_names"}
        system = replace(
            system, lists={**system.lists, **lists}, headings={**system.headings, key: headings(variables, name)}
        )
        system = replace(system, sampling=system.sampling or marks.sampling())
        if key == "A":
            state, point = marks.start(max((*lookup(variables, name).shape, 1)))
            system = replace(system, initial_state=state, operating_point=point)
            path, node = marks.scopes[0]
            left = [
                joined(path, other) for other in "DE" if other in node and other not in table.keys() | system.matrices
            ]
            warn(reference["file"], variables, [system], left)
        elif only_matrix(variables):
            warn(reference["file"], variables, [], [])
        return system, marks.seconds()


def _whole_mode(table: dict[str, Any], variables: Variables) -> System:
    """The system in a file. Matrices given beside ``file`` take the place of its own."""
    choice = read_name(table, "variable") if "variable" in table else None
    systems = find_systems(variables, choice, {key: NONE for key in (*"BCDE", "damping", "C_velocity") if key in table})
    index = table.get("index", 1 if len(systems) == 1 else None)
    if type(index) is not int or not 1 <= index <= len(systems):
        raise InputError(f"it holds {len(systems)} modes. Choose one with index = 1 to {len(systems)}.")
    system = systems[index - 1]
    if left := unused(variables, systems):
        log.info("Not used from %s: %s.", table["file"], shortened(left))
    warn(table["file"], variables, [system], [name for name in left if name not in table and choice is None])
    return replace(
        system, matrices={key: part for key, part in system.matrices.items() if key != "D" or abs(part).sum()}
    )


def as_listed(named: NamedMode, inputs: list[Signal] | None, outputs: list[Signal] | None) -> NamedMode:
    """A list of the file's own names gives their order. Any other list renames them."""
    wanted = []
    for own, listed in zip(named.labels(), (inputs, outputs), strict=True):
        spelt = {names.identifier(label): label for label in own if label}
        labels = [spelt.get(signal.name, signal.name) for signal in listed or []]
        is_renaming = all(ours == theirs or theirs not in own for ours, theirs in zip(own, labels, strict=False))
        wanted.append([] if is_renaming else labels)
    return named.with_signals_of(wanted[0], wanted[1], "the model file and its data file")


def with_named_reset(step: Transition, modes: dict[str, NamedMode]) -> Transition:
    """Without a reset, each named state keeps its value."""
    ends = [modes[end].mode for end in (step.source, step.target) if isinstance(end, str) and end in modes]
    is_implied = step.reset is None and len(ends) == 2
    order = state_order(ends[0], ends[1], f"modes {step.source} and {step.target}") if is_implied else None
    return replace(step, reset=sparse.csr_array(sparse.identity(len(order)))[order]) if order else step
