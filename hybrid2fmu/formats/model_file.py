"""Read a model file: TOML, or JSON with the same keys."""

import json
import logging
import math
import tomllib
from collections.abc import Callable, Collection
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.data_files import read_variables
from hybrid2fmu.formats.text import read_text
from hybrid2fmu.formats.variables import Variables, is_numeric, lookup
from hybrid2fmu.model import HybridModel, Mode, Signal, Transition
from hybrid2fmu.record import ReductionRecord
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)

FORMAT = 1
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
        if file.suffix.lower() in (".mat", ".npz", ".mo", ".mtx", ".fmu"):
            raise InputError("this is not a model file. Convert it first: hybrid2fmu import FILE -o model.json")
        document = parse(read_text(file), file.suffix.lower())
        opener = cache(lambda name: read_variables(file.parent / name.replace("\\", "/")))
        model = from_document(document, opener, file.stem)
    if model.reduction and model.reduction.error_bound is not None and not model.reduction.certified:
        log.warning("%s was changed after its reduction, so its recorded bound is not proven.", file)
    return model


def parse(text: str, suffix: str) -> Any:
    """The plain data of a TOML or JSON text."""
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"it is nested more than {limits.NESTING} deep. A matrix is a list of rows.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}. Mend the syntax there.") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r} is given twice. Remove one.")
        table[key] = value
    return table


def from_document(document: Any, opener: Opener, default_name: str = "model") -> HybridModel:
    """Build the model that parsed data describes. ``opener`` reads the files that it refers to."""
    version = document.get("format", FORMAT) if isinstance(document, dict) else FORMAT
    top = _table(document, MODEL_KEYS, ("modes",)) if version == FORMAT else {"format": version}
    if top.get("format", FORMAT) != FORMAT or top.get("format") is True:
        raise InputError(f"format is {top['format']!r}, and this version reads format {FORMAT}. Upgrade hybrid2fmu.")
    if not isinstance(top["modes"], dict):
        raise InputError("modes must be a table of modes by name, as in [modes.closed].")
    limits.require(len(top["modes"]), limits.MODES, "modes", "Split the model.")
    modes = {}
    for name, table in top["modes"].items():
        with located(f"modes.{name}"):
            modes[name] = _mode(_table(table, MODE_KEYS), opener)
    state = top.get("initial_state")
    if isinstance(state, list) and not any(isinstance(entry, list) for entry in state):
        state = [state]
    if not isinstance(top.get("switched", False), bool):
        raise InputError("switched must be true or false.")
    return HybridModel(
        top.get("name", default_name),
        modes,
        _items(top, "transitions", lambda item: _transition(item, opener)),
        inputs=_items(top, "inputs", _signal),
        outputs=_items(top, "outputs", _signal),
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
    table = _without_duplicates([(spelling[key.lower()], item) for key, item in value.items()])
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


def _mode(table: dict[str, Any], opener: Opener) -> Mode:
    parts = {key: _matrix(table[key], key, opener) for key in "ABCDE" if key in table}
    _require_keys(parts, "ABC")
    return Mode(**parts, output=table.get("output"))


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
        return [[float(entry) for entry in row] for row in value]
    except OverflowError:
        raise InputError(f"{key} holds a number too large for double precision. Rescale the model.") from None


def _referenced(reference: dict[str, Any], key: str, opener: Opener) -> Any:
    file = _text(reference, "file")
    with located(file):
        variables = opener(file)
        name = next(iter(variables)) if len(variables) == 1 else key
        name = _text(reference, "variable") if "variable" in reference else name
        value = lookup(variables, name)
        if not is_numeric(value) or value.ndim > 2:
            raise InputError(f"{name} is not one matrix. Name a part of it: {name}{{1}}, {name}.A or {name}(:,:,1).")
        return value


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e308 and math.isfinite(value)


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
        } | dict.fromkeys(("solver", "digest", "original_digest"), lambda item: isinstance(item, str))
        for key, item in table.items():
            if item is not None and not checks.get(key, _is_amount)(item):
                raise InputError(f"{key} is damaged. Reduce the original model again.")
        return ReductionRecord(**table)  # type: ignore[arg-type]
