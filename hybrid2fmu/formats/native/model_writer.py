"""Write a model: as JSON or TOML, with the large matrices beside it, or for MATLAB."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy import sparse
from scipy.io import savemat

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.native.entries import IN_MAT_FILE, OFFSETS
from hybrid2fmu.formats.native.model_file import FORMAT
from hybrid2fmu.formats.readers.npz import npz_bytes
from hybrid2fmu.model.matrices import Matrix, dense, same
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.parameters import VARYING, corner_values
from hybrid2fmu.model.signals import Signal
from hybrid2fmu.model.switches import Switch
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.writing import PathLike, replacing, staged, write_text

_INLINE_ENTRIES = 150
_DENSE_ENTRIES = 2048**2
"""Larger matrices are never spelt out entry by entry."""

Store = Callable[[str, Matrix], Any]


def save(model: HybridModel, path: PathLike) -> None:
    """Write a model.

    Args:
        model: The model, reduced or not.
        path: Its suffix chooses the format: .json, .toml or .mat. Large matrices go in a file beside it.

    Returns:
        Nothing.

    Raises:
        InputError: The suffix is another, or the file cannot be written.

    Example:
        model = h.load("models/gosea.toml")
        h.save(model, "copy.json")
    """
    require_model(model)
    file = Path(path)
    require_model_suffix(file)
    if file.suffix.lower() == ".mat":
        with replacing(file) as scratch:
            savemat(scratch, _mat_variables(model), appendmat=False, do_compression=True)
    else:
        beside, is_json = f"{file.stem}.matrices.npz", file.suffix.lower() == ".json"
        document, arrays = with_references(model, beside, _DENSE_ENTRIES if is_json else _INLINE_ENTRIES)
        text = json_text(document) if is_json else _toml_text(document)
        if not arrays:
            write_text(file, text)
            return
        with staged(file.parent) as scratch:
            (scratch / beside).write_bytes(npz_bytes(arrays))
            write_text(scratch / file.name, text)


def require_model_suffix(path: Path) -> None:
    """Refuse a name that ``save`` could not write, before any long work is done."""
    if path.suffix.lower() not in (".json", ".toml", ".mat"):
        raise InputError(f"{path}: a model is written as .json, .toml or .mat. Use one of these suffixes.")


def with_references(model: HybridModel, file: str, inline: int = 0) -> tuple[dict[str, Any], dict[str, Matrix]]:
    """The document of a model whose matrices of more than ``inline`` entries are in ``file``, and those."""
    arrays: dict[str, Matrix] = {}

    def store(name: str, matrix: Matrix) -> Any:
        if matrix.shape[0] * matrix.shape[1] <= inline:
            return dense(matrix)
        arrays[name] = matrix
        return {"file": file, "variable": name}

    return to_document(model, store), arrays


def to_document(model: HybridModel, store: Store) -> dict[str, Any]:
    """The model as plain data. ``store`` gives the entry for each matrix, by a name that is unique."""
    document: dict[str, Any] = {"format": FORMAT, "name": model.name}
    if model.description:
        document["description"] = model.description
    if model.linearised_from:
        document["linearised_from"] = model.linearised_from
    if model.linearised_with:
        document["linearised_with"] = dict(model.linearised_with)
    if model.sample_time:
        document["sample_time"] = model.sample_time
    document["inputs"] = [_signal(signal) for signal in model.inputs]
    document["outputs"] = [_signal(signal) for signal in model.outputs]
    if model.switches is not None:
        document["switches"] = [_filled(one) | {"values": list(one.values)} for one in model.switches]
    if model.parameters:
        document["parameters"] = [_filled(one.signal) for one in model.parameters]
    if model.mode_outputs:
        document["mode_outputs"] = list(map(_filled, model.mode_outputs))
    when = {label: own if len(own) > 1 else own[0] for label, own in (model.when or {}).items() if model.switches}
    of_modes, of_events = (when, {}) if model.switching and model.switching.chooses_mode else ({}, when)
    document["events"] = [{"name": one, "when": of_events[one]} if one in of_events else one for one in model.events]
    document["initial_mode"] = model.initial_mode
    if model.initial_state.any():
        document["initial_state"] = model.initial_state.tolist()
    document["modes"] = {}
    for number, (name, mode) in enumerate(model.modes.items(), 1):
        varying = [
            key for key in VARYING if not all(same(getattr(one, key), getattr(mode, key)) for one in mode.corners)
        ]
        table = _entries(mode, [key for key in (*"ABCDE", *OFFSETS) if key not in varying], f"{number}", store)
        if mode.corners:
            names, places = [one.name for one in model.parameters], corner_values(model.parameters)
            table["points"] = [
                {"at": dict(zip(names, values, strict=True))} | _entries(corner, varying, f"{number}_{count}", store)
                for count, (values, corner) in enumerate(zip(places, mode.corners, strict=True), 1)
            ]
        if name in of_modes:
            table["when"] = of_modes[name]
        if mode.states is not None:
            table["states"] = list(mode.states)
        document["modes"][name] = table if mode.output is None else table | {"output": mode.output}
    resets = _resets(model)
    implied = (
        model.switched and len(model.modes) > 1 and all(reset is None for reset in resets) and not model.fires_itself
    )
    if model.switched and not implied:
        document["switched"] = True
    if not implied:
        document["transitions"] = [
            {"from": step.source, "event": step.event, "to": step.target}
            | {key: value for key in ("when", "after") if (value := getattr(step, key)) is not None}
            | ({"warn": True} if step.warn else {})
            | ({} if reset is None else {"reset": store(f"reset_{number}", reset)})
            for number, (step, reset) in enumerate(zip(model.transitions, resets, strict=True), 1)
        ]
    if model.reduction is not None:
        document["reduction"] = model.reduction.as_dict()
    return document


def _entries(mode: Mode, keys: list[str], suffix: str, store: Store) -> dict[str, Any]:
    parts = {key: part for key in keys if (part := getattr(mode, key)) is not None}
    table = {key: store(f"{key}_{suffix}", part) for key, part in parts.items() if key not in OFFSETS}
    return table | {key: part.tolist() for key, part in parts.items() if key in OFFSETS and part.any()}


def _resets(model: HybridModel) -> list[Matrix | None]:
    """The reset of each transition. An identity is spelt out where a reader would match the states by name."""
    resets = []
    for step in model.transitions:
        ours, theirs = model.modes[step.source].states, model.modes[step.target].states
        is_by_position = step.reset is None and ours and theirs and ours != theirs
        resets.append(sparse.identity(len(ours or ()), format="csr") if is_by_position else step.reset)
    return resets


def _mat_variables(model: HybridModel) -> dict[str, Any]:
    """Cell arrays for ``ss(A{k}, B{k}, C{k}, D{k})``, and a model file that refers to them, as text."""

    def cells(items: Any) -> Any:
        row = np.empty((1, len(items)), object)
        for index, item in enumerate(items):
            row[0, index] = item
        return row

    at_points: dict[str, Matrix] = {}

    def reference(name: str, matrix: Matrix) -> Any:
        if (
            name.count("_") > 1
        ):  # The cells hold the modes at the parameters' start, and each point has its own variables.
            at_points[name] = matrix
            return {"file": "this file", "variable": name}
        return {"file": "this file", "variable": "{}{{{}}}".format(*name.split("_"))}

    def stored(matrix: Matrix) -> Matrix:
        return dense(matrix) if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES else matrix

    modes, number = model.modes.values(), model.numbers
    variables = {key: cells([stored(getattr(mode, key)) for mode in modes]) for key in "ABCD"}
    if any(mode.E is not None for mode in modes):
        variables["E"] = cells([stored(sparse.identity(mode.size) if mode.E is None else mode.E) for mode in modes])
    if model.has_offsets:
        variables |= {key: cells([getattr(mode, key)[:, None] for mode in modes]) for key in OFFSETS}
    if model.sample_time:
        variables["Ts"] = model.sample_time
    table = [[number[t.source], model.events.index(t.event) + 1, number[t.target]] for t in model.transitions]
    text = json.dumps(to_document(model, reference))
    return (
        variables
        | at_points
        | {
            "reset": cells([np.zeros((0, 0)) if reset is None else stored(reset) for reset in _resets(model)]),
            "transitions": np.reshape(np.array(table, float), (-1, 3)),
            "mode_names": cells(list(model.modes)),
            "event_names": cells(model.events),
            "input_names": cells([signal.name for signal in model.inputs]),
            "output_names": cells([signal.name for signal in model.outputs]),
            IN_MAT_FILE: text,
        }
    )


def _filled(entry: Signal | Switch | ModeOutput) -> dict[str, Any]:
    table = {key: value for key, value in asdict(entry).items() if value not in (None, "")}
    return {key: value for key, value in table.items() if value or key != "hidden"}


def _signal(signal: Signal) -> Any:
    table = _filled(signal)
    return table if len(table) > 1 else signal.name


def json_text(value: Any, indent: str = "") -> str:
    """JSON with one matrix row to a line. Numbers keep every bit."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {json_text(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}" + ("" if indent else "\n")
    if isinstance(value, np.ndarray):
        return "[\n" + ",\n".join(inner + json.dumps(row.tolist()) for row in value) + f"\n{indent}]"
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return "[\n" + ",\n".join(inner + json_text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _toml_text(document: dict[str, Any]) -> str:
    """TOML with one matrix row to a line. TOML has no null, and an absent key means the same."""

    def inline(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return inline(value.tolist())
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{quoted(key)} = {inline(item)}" for key, item in value.items()) + " }"
        if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
            return "[\n" + "".join(f"  {inline(item)},\n" for item in value) + "]"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")

    def quoted(key: str) -> str:
        return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")

    def section(header: str, table: dict[str, Any]) -> str:
        return header + "".join(f"{key} = {inline(item)}\n" for key, item in table.items() if item is not None)

    top = dict(document)
    sections = []
    for name, table in top.pop("modes").items():
        sections.append(section(f"[modes.{quoted(name)}]\n", table | {"points": None}))
        sections += [section(f"[[modes.{quoted(name)}.points]]\n", point) for point in table.get("points", ())]
    if top.get("transitions"):
        sections += [section("[[transitions]]\n", table) for table in top.pop("transitions")]
    if "reduction" in top:
        sections.append(section("[reduction]\n", top.pop("reduction")))
    return "\n".join([section("", top), *sections])
