"""Read a model file: TOML, or JSON with the same keys."""

import logging
import math
import sys
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from hybrid2fmu import limits
from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign import second_order
from hybrid2fmu.formats.foreign.assembly import (
    Channel,
    NamedMode,
    common_sample_time,
    in_step,
    signals,
    starting_state,
    switchable,
)
from hybrid2fmu.formats.foreign.sources import variables_of
from hybrid2fmu.formats.native.entries import (
    IN_MAT_FILE,
    Opener,
    read_matrix_entry,
    read_table,
)
from hybrid2fmu.formats.native.mode_entry import as_listed, read_mode, with_named_reset
from hybrid2fmu.formats.native.varying import Dependence, read_parameter, with_levels
from hybrid2fmu.formats.readers.matrix_text import shared_decimal
from hybrid2fmu.formats.readers.variables import Text, Variables
from hybrid2fmu.formats.tables.text import parse_document, parsing, read_text
from hybrid2fmu.model import names
from hybrid2fmu.model.mode_outputs import ModeOutput
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.signals import INPUT_KEYS, Signal
from hybrid2fmu.model.switches import Switch, Switching
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition, checked_seconds
from hybrid2fmu.writing import PathLike

log = logging.getLogger(__name__)

FORMAT = 1
MODEL_KEYS = ["format", "name", "description", "inputs", "outputs", "events", "initial_mode", "initial_state"]
MODEL_KEYS += ["sample_time", "switched", "switches", "parameters", "modes", "transitions", "reduction", "$schema"]
MODEL_KEYS += ["linearised_from", "linearised_with", "mode_outputs"]
_RECORD_TEXTS = (
    "solver",
    "method",
    "digest",
    "original_digest",
    "frame_digest",
    "seal",
    "linearised_from",
    "failed_tests",
)
MODE_KEYS = (
    "A",
    "B",
    "C",
    "D",
    "E",
    "offset",
    "output_offset",
    "output",
    "states",
    "file",
    "variable",
    "index",
    "sample_time",
    "when",
    "triangles",
    "per",
    "points",
    *second_order.KEYS,
)
_POINT_KEYS = [key for key in MODE_KEYS if key not in ("output", "when", "sample_time", "per", "points")]
TRANSITION_KEYS = ("from", "event", "to", "reset", "when", "after", "warn")
SIGNAL_KEYS = ("name", "unit", "description", *INPUT_KEYS, "fmu_name", "hidden")
MODE_OUTPUT_KEYS = ("name", "values", "description", "fmu_name")
SWITCH_KEYS = ("name", "values", "start", "description", "fmu_name")


def load(path: PathLike) -> HybridModel:
    """Read a model, or a reduced model.

    Args:
        path: A TOML or JSON model file, or a .mat file that ``save`` wrote.

    Returns:
        The ``HybridModel``.

    Raises:
        InputError: The file is missing or wrong. The message names the place and the remedy.

    Example:
        model = h.load("models/oven.toml")
        print(model.size, list(model.modes))
    """
    file = Path(path)
    with located(file):
        suffix = file.suffix.lower()
        model = saved_in(variables_of(file)) if suffix == ".mat" else None
        if model is None and suffix in (".mat", ".npz", ".mo", ".mtx", ".fmu"):
            raise InputError("this is not a model file. Convert it first: hybrid2fmu import FILE -o model.json")
        if model is None:
            document = parse_document(read_text(file), suffix)
            model = from_document(document, _opener(document, file.parent), file.stem)
    if model.reduction and model.reduction.error_bound is not None and not model.reduction.certified:
        log.warning("%s is %s", file, model.reduction.statement())
    return model


def is_model_document(path: Path) -> bool:
    """Whether this is a TOML or JSON model file, and not a JSON file of matrices."""
    if path.suffix.lower() != ".json":
        return path.suffix.lower() == ".toml"
    with located(path):
        document = parse_document(read_text(path), ".json")
    return isinstance(document, dict) and "modes" in document and document.keys() <= set(MODEL_KEYS)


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

    named = [name for table in tables(document, 6) for key, name in table.items() if key.lower() == "file"]
    files = [path(name) for name in named if isinstance(name, str)]
    with parsing("model file"):  # a name may be too long for a path
        files = [file for file in dict.fromkeys(files) if file.is_file()]
    decimal = shared_decimal(files)
    return cache(lambda name: variables_of(path(name), decimal))


def saved_in(variables: Variables) -> HybridModel | None:
    """The whole model in a MAT file that we wrote; None for any other file."""
    text = variables.get(IN_MAT_FILE)
    if not isinstance(text, Text):
        return None
    return from_document(parse_document("".join(text.rows), ".json"), lambda _: variables)


def from_document(document: Any, opener: Opener, default_name: str = "model") -> HybridModel:
    """Build the model that parsed data describes. ``opener`` reads the files that it refers to."""
    version = document.get("format", FORMAT) if isinstance(document, dict) else FORMAT
    top: dict[str, Any] = read_table(document, MODEL_KEYS, ("modes",)) if version == FORMAT else {"format": version}
    if top.get("format", FORMAT) != FORMAT or top.get("format") is True:
        raise InputError(
            f"format is {top['format']!r}, and this version reads format {FORMAT}. Write format = {FORMAT}, or upgrade."
        )
    if not isinstance(top["modes"], dict):
        raise InputError("modes must be a table of modes by name, as in [modes.closed].")
    limits.require(len(top["modes"]), limits.MODES, "modes", "Split the model.")
    modes, stated = {}, {"sample_time": checked_seconds(top.get("sample_time"), "sample_time")}
    when: dict[str, Any] = {}
    parameters, dependences = _items(top, "parameters", read_parameter) or [], {}
    for name, table in top["modes"].items():
        with located(f"modes.{name}"):
            entries = read_table(table, MODE_KEYS)
            when |= {name: entries.pop("when")} if "when" in entries else {}
            dependences[name] = Dependence.of(entries, parameters, _POINT_KEYS, opener)
    parameters = with_levels(parameters, list(dependences.values()))
    # Until they are joined below, a mode's further points count as modes, so that their states are matched alike.
    labels = {
        name: [name, *(f"{name} (point {k + 1})" for k in range(1, len(own.tables)))]
        for name, own in dependences.items()
    }
    for name, own in dependences.items():
        for label, table in zip(labels[name], own.tables, strict=True):
            with located(f"modes.{label}"):
                modes[label] = read_mode(stated | table, opener)
    switches = _items(top, "switches", lambda item: Switch(**read_table(item, SWITCH_KEYS, ("name", "values"))))
    initial = top.get("initial_mode")
    events = _items(top, "events", _event)
    of_events = {event: table for event, table in events or () if table is not None}
    if switches and modes and not (top.get("transitions") and not top.get("switched")):
        switching = Switching(switches, when, labels)
        initial = switching.mode_at(switching.start)
    initial = initial if isinstance(initial, str) and initial in modes else next(iter(modes), "")
    inputs, outputs = _items(top, "inputs", _signal), _items(top, "outputs", _signal)
    steps = _items(top, "transitions", lambda item: _transition(item, opener))
    if modes:
        modes = in_step(modes)
        modes = (
            {name: as_listed(named, inputs, outputs) for name, named in modes.items()} if inputs or outputs else modes
        )
        modes = switchable(modes, initial) if steps is None else modes
        for name, own_labels in labels.items() if steps is not None else ():
            modes |= switchable({label: modes[label] for label in own_labels}, name) if len(own_labels) > 1 else {}
        first = modes[next(iter(modes))]
        if not any(key.lower() == "file" for key in next(iter(dependences.values())).tables[0]):
            first = NamedMode(first.mode, [Channel()] * len(first.inputs), [Channel()] * len(first.outputs))
        said = signals(first, list(modes))
        inputs, outputs = said[0] if inputs is None else inputs, said[1] if outputs is None else outputs
    state = top.get("initial_state")
    start = (
        starting_state(modes, initial) if state is None and modes else read_matrix_entry(state, "initial_state", opener)
    )
    if not isinstance(top.get("switched", False), bool):
        raise InputError("switched must be true or false.")
    joined = {}
    for name, dependence in dependences.items():
        with located(f"modes.{name}"):
            joined[name] = dependence.mode([modes[label].mode for label in labels[name]], parameters)
    return HybridModel(
        top.get("name", default_name),
        joined,
        steps and [with_named_reset(step, modes) for step in steps],
        inputs=inputs,
        outputs=outputs,
        events=events and [event for event, _ in events],
        initial_mode=top.get("initial_mode"),
        initial_state=start,
        description=top.get("description", ""),
        switched=top.get("switched", False),
        reduction=_record(top["reduction"]) if "reduction" in top else None,
        sample_time=common_sample_time(modes, stated["sample_time"]),
        switches=switches,
        when=when | of_events,
        parameters=parameters,
        linearised_from=top.get("linearised_from", ""),
        mode_outputs=_items(top, "mode_outputs", _mode_output) or (),
        linearised_with=top.get("linearised_with"),
    )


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
    return Signal(**read_table(item, SIGNAL_KEYS, ("name",))) if isinstance(item, dict) else Signal(item)


def _transition(item: Any, opener: Opener) -> Transition:
    table = read_table(item, TRANSITION_KEYS, ("from", "event", "to"))
    reset = read_matrix_entry(table.get("reset"), "reset", opener)
    own = table.get("when"), table.get("after"), table.get("warn", False)
    return Transition(table["from"], table["event"], table["to"], reset, *own)


def _event(item: Any) -> tuple[Any, Any]:
    """Its name, and the values of the switches that fire it, or None."""
    if not isinstance(item, dict):
        return item, None
    table = read_table(item, ("name", "when"), ("name", "when"))
    return names.require_text(table["name"], "its name"), table["when"]


def _mode_output(item: Any) -> ModeOutput:
    return ModeOutput(**read_table(item, MODE_OUTPUT_KEYS, ("name", "values")))


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e308 and math.isfinite(value)


def _is_range(value: Any) -> bool:
    is_pair = isinstance(value, list) and len(value) == 2
    return (
        is_pair
        and all(type(end) in (int, float) and abs(end) <= sys.float_info.max for end in value)
        and value[0] <= value[1]
    )


def _is_step(value: Any) -> bool:
    is_whole = isinstance(value, dict) and value.keys() == {"kind", "states", "bound"}
    return is_whole and isinstance(value["kind"], str) and _is_amount(value["states"]) and _is_amount(value["bound"])


def _record(value: Any) -> ReductionRecord:
    with located("reduction"):
        keys = [field.name for field in fields(ReductionRecord)]
        table = {"error_bound": None} | read_table(value, keys, ("orders", "singular_values", "certified"))
        checks: dict[str, Callable[[Any], bool]] = {
            "orders": lambda item: isinstance(item, dict) and all(type(r) is int for r in item.values()),
            "singular_values": lambda item: (
                isinstance(item, dict) and all(isinstance(s, list) and all(map(_is_amount, s)) for s in item.values())
            ),
            "certified": lambda item: item is False or (item is True and table["error_bound"] is not None),
            "match_dc": lambda item: isinstance(item, bool),
            "fires_itself": lambda item: isinstance(item, bool),
            "output_bounds": lambda item: isinstance(item, dict) and all(map(_is_amount, item.values())),
            "peak_bounds": lambda item: isinstance(item, dict) and all(map(_is_amount, item.values())),
            "input_ranges": lambda item: isinstance(item, dict) and all(map(_is_range, item.values())),
            "parameter_ranges": lambda item: isinstance(item, dict) and all(map(_is_range, item.values())),
            "most_transitions": lambda item: type(item) is int and 0 < item < 1e300,
            "tolerances": lambda item: isinstance(item, dict) and all(map(_is_amount, item.values())),
            "run_lengths": lambda item: isinstance(item, list) and all(_is_amount(own) and own for own in item),
            "is_approximate": lambda item: isinstance(item, bool),
            "port_names": lambda item: isinstance(item, list) and all(isinstance(name, str) for name in item),
            "steps": lambda item: isinstance(item, list) and all(map(_is_step, item)),
        } | dict.fromkeys(_RECORD_TEXTS, lambda item: isinstance(item, str))
        for key, item in table.items():
            if item is not None and not checks.get(key, _is_amount)(item):
                raise InputError(f"{key} is damaged. Reduce the original model again.")
        return ReductionRecord(**table)  # type: ignore[arg-type]
