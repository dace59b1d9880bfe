"""Read a model file: TOML, or JSON with the same keys."""

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign.account import shortened, unused, warn
from hybrid2fmu.formats.foreign.assembly import (
    Channel,
    NamedMode,
    assemble,
    in_step,
    signals,
    starting_state,
    state_order,
    switchable,
)
from hybrid2fmu.formats.foreign.data_files import read_variables
from hybrid2fmu.formats.foreign.layouts import NONE, System, find_systems, headings, marks_around, only_matrix
from hybrid2fmu.formats.foreign.matrix_text import shared_decimal
from hybrid2fmu.formats.foreign.variables import Text, Variables, is_numeric, lookup
from hybrid2fmu.formats.tables.text import parse_document, parsing, read_text, without_duplicates
from hybrid2fmu.model import names
from hybrid2fmu.model.matrices import as_matrix
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, Mode, Signal, Transition
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)

FORMAT = 1
IN_MAT_FILE = "hybrid2fmu_model"
MODEL_KEYS = ["format", "name", "description", "inputs", "outputs", "events", "initial_mode", "initial_state"]
MODEL_KEYS += ["switched", "modes", "transitions", "reduction", "$schema"]
MODE_KEYS = ("A", "B", "C", "D", "E", "output", "states", "file", "variable", "index")
TRANSITION_KEYS = ("from", "event", "to", "reset")
SIGNAL_KEYS = ("name", "unit", "description")
REFERENCE_KEYS = ("file", "variable")

Opener = Callable[[str], Variables]


def load(path: PathLike) -> HybridModel:
    """Read a model, or a reduced model, from a TOML or JSON file."""
    file = Path(path)
    with located(file):
        suffix = file.suffix.lower()
        model = saved_in(read_variables(file)) if suffix == ".mat" else None
        if model is None and suffix in (".mat", ".npz", ".mo", ".mtx", ".fmu"):
            raise InputError("this is not a model file. Convert it first: hybrid2fmu import FILE -o model.json")
        if model is None:
            document = parse_document(read_text(file), suffix)
            model = from_document(document, _opener(document, file.parent), file.stem)
    if model.reduction and model.reduction.error_bound is not None and not model.reduction.certified:
        log.warning("%s was changed after its reduction, so its recorded bound has no proof.", file)
    return model


def _opener(document: Any, folder: Path) -> Opener:
    """Reads each file that the document refers to once, and all with one decimal mark."""

    def path(name: str) -> Path:
        return folder / name.replace("\\", "/")

    def tables(value: Any, depth: int) -> list[dict[str, Any]]:
        if depth == 0 or not isinstance(value, dict | list):
            return []
        inner = [
            one for item in (value.values() if isinstance(value, dict) else value) for one in tables(item, depth - 1)
        ]
        return [value, *inner] if isinstance(value, dict) else inner

    named = [name for table in tables(document, 4) for key, name in table.items() if key.lower() == "file"]
    files = [path(name) for name in named if isinstance(name, str)]
    with parsing("model file"):  # a name may be too long for a path
        files = [file for file in dict.fromkeys(files) if file.is_file()]
    decimal = shared_decimal(files)
    return cache(lambda name: read_variables(path(name), decimal))


def saved_in(variables: Variables) -> HybridModel | None:
    """The whole model in a MAT file that we wrote; None for any other file."""
    text = variables.get(IN_MAT_FILE)
    if not isinstance(text, Text):
        return None
    return from_document(parse_document("".join(text.rows), ".json"), lambda _: variables)


def from_document(document: Any, opener: Opener, default_name: str = "model") -> HybridModel:
    """Build the model that parsed data describes. ``opener`` reads the files that it refers to."""
    version = document.get("format", FORMAT) if isinstance(document, dict) else FORMAT
    top: dict[str, Any] = _table(document, MODEL_KEYS, ("modes",)) if version == FORMAT else {"format": version}
    if top.get("format", FORMAT) != FORMAT or top.get("format") is True:
        raise InputError(
            f"format is {top['format']!r}, and this version reads format {FORMAT}. Write format = {FORMAT}, or upgrade."
        )
    if not isinstance(top["modes"], dict):
        raise InputError("modes must be a table of modes by name, as in [modes.closed].")
    limits.require(len(top["modes"]), limits.MODES, "modes", "Split the model.")
    modes = {}
    for name, table in top["modes"].items():
        with located(f"modes.{name}"):
            modes[name] = _mode(_table(table, MODE_KEYS), opener)
    initial = top.get("initial_mode")
    initial = initial if isinstance(initial, str) and initial in modes else next(iter(modes), "")
    inputs, outputs = _items(top, "inputs", _signal), _items(top, "outputs", _signal)
    steps = _items(top, "transitions", lambda item: _transition(item, opener))
    if modes:
        modes = in_step(modes)
        modes = (
            {name: _as_listed(named, inputs, outputs) for name, named in modes.items()} if inputs or outputs else modes
        )
        modes = switchable(modes, initial) if steps is None else modes
        first = modes[next(iter(modes))]
        if not any(key.lower() == "file" for key in next(iter(top["modes"].values()))):
            first = NamedMode(first.mode, [Channel()] * len(first.inputs), [Channel()] * len(first.outputs))
        own = signals(first, list(modes))
        inputs, outputs = own[0] if inputs is None else inputs, own[1] if outputs is None else outputs
    state = top.get("initial_state")
    start = starting_state(modes, initial) if state is None and modes else _matrix(state, "initial_state", opener)
    if not isinstance(top.get("switched", False), bool):
        raise InputError("switched must be true or false.")
    return HybridModel(
        top.get("name", default_name),
        {name: named.mode for name, named in modes.items()},
        steps and [_by_name(step, modes) for step in steps],
        inputs=inputs,
        outputs=outputs,
        events=_items(top, "events", lambda item: item),
        initial_mode=top.get("initial_mode"),
        initial_state=start,
        description=top.get("description", ""),
        switched=top.get("switched", False),
        reduction=_record(top["reduction"]) if "reduction" in top else None,
    )


def _table(value: Any, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    """A table whose keys, in any letter case, are all ``known``."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table with the keys {', '.join(known)}.")
    spelling = {key.lower(): key for key in known}
    for key in value:
        if key.lower() not in spelling:
            raise unknown("key", key, known)
    table = without_duplicates([(spelling[key.lower()], item) for key, item in value.items()])
    table = {key: item for key, item in table.items() if item is not None}
    _require_keys(table, required)
    return table


def _require_keys(table: Collection[str], required: Collection[str]) -> None:
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing. Add it.")


def _items(top: dict[str, Any], key: str, convert: Callable[[Any], Any]) -> list[Any] | None:
    if key not in top:
        return None
    if not isinstance(top[key], list):
        raise InputError(f"{key} must be a list, in square brackets.")
    items = []
    for number, item in enumerate(top[key], 1):
        with located(f"{key}, item {number}"):
            items.append(convert(item))
    return items


def _signal(item: Any) -> Signal:
    return Signal(**_table(item, SIGNAL_KEYS, ("name",))) if isinstance(item, dict) else Signal(item)


def _transition(item: Any, opener: Opener) -> Transition:
    table = _table(item, TRANSITION_KEYS, ("from", "event", "to"))
    return Transition(table["from"], table["event"], table["to"], _matrix(table.get("reset"), "reset", opener))


def _by_name(step: Transition, modes: dict[str, NamedMode]) -> Transition:
    """Without a reset, each named state keeps its value."""
    ends = [modes[end].mode for end in (step.source, step.target) if isinstance(end, str) and end in modes]
    is_implied = step.reset is None and len(ends) == 2
    order = state_order(ends[0], ends[1], f"modes {step.source} and {step.target}") if is_implied else None
    return replace(step, reset=sparse.csr_array(sparse.identity(len(order)))[order]) if order else step


def _as_listed(named: NamedMode, inputs: list[Signal] | None, outputs: list[Signal] | None) -> NamedMode:
    """A list of the file's own names gives their order. Any other list renames them."""
    wanted = []
    for own, listed in zip(named.labels(), (inputs, outputs), strict=True):
        spelt = {names.identifier(label): label for label in own if label}
        labels = [spelt.get(signal.name, signal.name) for signal in listed or []]
        is_renaming = all(ours == theirs or theirs not in own for ours, theirs in zip(own, labels, strict=False))
        wanted.append([] if is_renaming else labels)
    return named.with_signals_of(wanted[0], wanted[1], "the model file and its data file")


def _mode(table: dict[str, Any], opener: Opener) -> NamedMode:
    given = [key for key in "ABCDE" if key in table and (key, table[key]) != ("D", 0)]
    parts = {key: _matrix(table[key], key, opener) for key in given}
    if table.keys() & {"file", "variable", "index"}:
        _require_keys(table, ["file"])
        with located(table["file"]):
            system = _whole_mode(table, opener(_text(table, "file")))
    else:
        _require_keys(parts, "ABC")
        system = System({}, "the mode")
    units = {system.seconds} if {"A", "B"} - parts.keys() else set()
    for key in given:
        if isinstance(table[key], dict):
            with located(key):
                system, seconds = _with_marks(system, key, _table(table[key], REFERENCE_KEYS), opener)
        else:
            seconds = 1.0
        units |= {seconds} if key in "AB" else set()
    if len(units) > 1:
        raise InputError("A and B differ in their unit of time. Take both from one file, or convert both to seconds.")
    matrices = dict(system.matrices) | {key: as_matrix(part, key) for key, part in parts.items()}
    if not system.matrices:
        # What is typed is held to its shape, but for a flat B, which is a column.
        is_flat = isinstance(table["B"], list) and not any(isinstance(row, list) for row in table["B"])
        Mode(**matrices | {"B": matrices["B"].T if is_flat and matrices["A"].shape[0] > 1 else matrices["B"]})
    named = assemble(replace(system, matrices=matrices, seconds=units.pop()))
    changes = {key: table[key] for key in ("output", "states") if key in table}
    return replace(named, mode=named.mode.replace(**changes)) if changes else named


def _with_marks(system: System, key: str, reference: dict[str, Any], opener: Opener) -> tuple[System, float]:
    """The system with what a file says about the one matrix that is taken from it, and that file's unit of time."""
    variables = opener(reference["file"])
    if IN_MAT_FILE in variables:
        return system, 1.0
    name = reference.get("variable") or only_matrix(variables) or key
    with located(reference["file"]):
        marks = marks_around(variables, name)
        kind = {"A": "state", "B": "input", "C": "output"}.get(key)
        lists = {label: entries for label, entries in marks.lists().items() if label == f"{kind}_names"}
        system = replace(
            system, lists={**system.lists, **lists}, headings={**system.headings, key: headings(variables, name)}
        )
        if key == "A":
            state, point = marks.start(max((*lookup(variables, name).shape, 1)))
            system = replace(system, initial_state=state, operating_point=point)
        if key == "A" or only_matrix(variables):
            warn(reference["file"], variables, [system] * (key == "A"), [])
        return system, marks.seconds()


def _whole_mode(table: dict[str, Any], variables: Variables) -> System:
    """The system in a file. Matrices given beside ``file`` take the place of its own."""
    choice = _text(table, "variable") if "variable" in table else None
    systems = find_systems(variables, choice, {key: NONE for key in "BCDE" if key in table})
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


def _text(table: dict[str, Any], key: str) -> str:
    if not isinstance(table[key], str) or not table[key] or "\x00" in table[key]:
        raise InputError(f"{key} must be a name in quotes.")
    return str(table[key])


def _matrix(value: Any, key: str, opener: Opener) -> Any:
    if value is None:
        return None
    if isinstance(value, dict):
        with located(key):
            return _referenced(_table(value, REFERENCE_KEYS, ("file",)), key, opener)
    if type(value) in (int, float):
        value = [value]
    if isinstance(value, list) and value and not any(isinstance(entry, list) for entry in value):
        value = [value]
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        raise InputError(f'{key} must be a list of rows, as in [[1.0, 0.0]], or {{ file = "...", variable = "..." }}.')
    for number, row in enumerate(value, 1):
        if len(row) != len(value[0]):
            raise InputError(f"{key}: row {number} has {len(row)} entries and row 1 has {len(value[0])}. Even them.")
        if not set(map(type, row)) <= {int, float}:
            column = next(at for at, entry in enumerate(row, 1) if type(entry) not in (int, float))
            raise InputError(
                f"{key}: row {number}, column {column} is {row[column - 1]!r:.40}. Give a real number, with no quotes."
            )
    try:
        return np.array(value, float, ndmin=2)
    except OverflowError:
        raise InputError(f"{key} holds a number too large for double precision. Rescale the model.") from None


def _referenced(reference: dict[str, Any], key: str, opener: Opener) -> Any:
    file = _text(reference, "file")
    with located(file):
        variables = opener(file)
        name = own[0] if len(own := [name for name in variables if not name.startswith(" ")]) == 1 else key
        name = _text(reference, "variable") if "variable" in reference else name
        value = lookup(variables, name)
        if not is_numeric(value) or value.ndim > 2:
            raise InputError(f"{name} is not one matrix. Name a part of it: {name}{{1}}, {name}.A or {name}(:,:,1).")
        return value


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e308 and math.isfinite(value)


def _is_step(value: Any) -> bool:
    is_whole = isinstance(value, dict) and value.keys() == {"kind", "states", "bound"}
    return is_whole and isinstance(value["kind"], str) and _is_amount(value["states"]) and _is_amount(value["bound"])


def _record(value: Any) -> ReductionRecord:
    with located("reduction"):
        keys = [field.name for field in fields(ReductionRecord)]
        table = {"error_bound": None} | _table(value, keys, ("orders", "singular_values", "certified"))
        checks: dict[str, Callable[[Any], bool]] = {
            "orders": lambda item: isinstance(item, dict) and all(type(r) is int for r in item.values()),
            "singular_values": lambda item: (
                isinstance(item, dict) and all(isinstance(s, list) and all(map(_is_amount, s)) for s in item.values())
            ),
            "certified": lambda item: item is False or (item is True and table["error_bound"] is not None),
            "match_dc": lambda item: isinstance(item, bool),
            "most_transitions": lambda item: type(item) is int and 0 < item < 1e300,
            "steps": lambda item: isinstance(item, list) and all(map(_is_step, item)),
        } | dict.fromkeys(("solver", "method", "digest", "original_digest", "seal"), lambda item: isinstance(item, str))
        for key, item in table.items():
            if item is not None and not checks.get(key, _is_amount)(item):
                raise InputError(f"{key} is damaged. Reduce the original model again.")
        return ReductionRecord(**table)  # type: ignore[arg-type]
