"""Read a model file: TOML, or JSON with the same keys."""

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.foreign.assembly import Channel, NamedMode, assemble, signals
from hybrid2fmu.formats.foreign.data_files import read_variables
from hybrid2fmu.formats.foreign.layouts import find_systems, require_continuous
from hybrid2fmu.formats.foreign.variables import NOTE, Text, Variables, is_numeric, lookup
from hybrid2fmu.formats.tables.text import parse_document, read_text, without_duplicates
from hybrid2fmu.model.matrices import as_matrix
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, Mode, Signal, Transition
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)

FORMAT = 1
IN_MAT_FILE = "hybrid2fmu_model"
MODEL_KEYS = ["format", "name", "description", "inputs", "outputs", "events", "initial_mode", "initial_state"]
MODEL_KEYS += ["switched", "modes", "transitions", "reduction", "$schema"]
MODE_KEYS = ("A", "B", "C", "D", "E", "output", "file", "variable", "index")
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
        opener = cache(lambda name: read_variables(file.parent / name.replace("\\", "/")))
        model = model or from_document(parse_document(read_text(file), suffix), opener, file.stem)
    if model.reduction and model.reduction.error_bound is not None and not model.reduction.certified:
        log.warning("%s was changed after its reduction, so its recorded bound has no proof.", file)
    return model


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
    inputs, outputs = signals(next(iter(modes.values())), list(modes)) if modes else (None, None)
    state = top.get("initial_state")
    if isinstance(state, list) and not any(isinstance(entry, list) for entry in state):
        state = [state]
    if not isinstance(top.get("switched", False), bool):
        raise InputError("switched must be true or false.")
    return HybridModel(
        top.get("name", default_name),
        {name: named.mode for name, named in modes.items()},
        _items(top, "transitions", lambda item: _transition(item, opener)),
        inputs=_items(top, "inputs", _signal) if "inputs" in top else inputs,
        outputs=_items(top, "outputs", _signal) if "outputs" in top else outputs,
        events=_items(top, "events", lambda item: item),
        initial_mode=top.get("initial_mode"),
        initial_state=_matrix(state, "initial_state", opener),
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


def _mode(table: dict[str, Any], opener: Opener) -> NamedMode:
    given = [key for key in "ABCDE" if key in table and (key, table[key]) != ("D", 0)]
    parts = {key: _matrix(table[key], key, opener) for key in given}
    if table.keys() & {"file", "variable", "index"}:
        _require_keys(table, ["file"])
        with located(table["file"]):
            named = _whole_mode(table, parts, opener(_text(table, "file")))
        return replace(named, mode=named.mode.replace(output=table["output"])) if "output" in table else named
    _require_keys(parts, "ABC")
    mode = Mode(**parts, output=table.get("output"))
    return NamedMode(mode, [Channel()] * mode.D.shape[1], [Channel()] * mode.D.shape[0])


def _whole_mode(table: dict[str, Any], parts: dict[str, Any], variables: Variables) -> NamedMode:
    """The system in a file. Matrices given beside ``file`` take the place of its own."""
    systems = find_systems(variables, _text(table, "variable") if "variable" in table else None)
    index = table.get("index", 1 if len(systems) == 1 else None)
    if type(index) is not int or not 1 <= index <= len(systems):
        raise InputError(f"it holds {len(systems)} modes. Choose one with index = 1 to {len(systems)}.")
    if NOTE in variables:
        log.warning("%s: %s", table["file"], variables[NOTE])
    system = systems[index - 1]
    own = {key: matrix for key, matrix in system.matrices.items() if key != "D" or abs(matrix).sum()}
    return assemble(replace(system, matrices=own | {key: as_matrix(part, key) for key, part in parts.items()}))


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
        name = next(iter(variables)) if len(variables) == 1 else key
        name = _text(reference, "variable") if "variable" in reference else name
        value = lookup(variables, name)
        if key == "A":
            parent = lookup(variables, name.rpartition(".")[0]) if "." in name and name not in variables else variables
            require_continuous(parent, name)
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
