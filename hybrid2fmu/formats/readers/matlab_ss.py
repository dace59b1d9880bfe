"""The public properties of a MATLAB ``ss`` object, from the private ones that it is saved with."""

from typing import Any

import numpy as np

from hybrid2fmu.formats.readers.variables import OFFSETS, Opaque, Text, Variables, is_numeric

_TEXTS = ("Name", "TimeUnit", "InputName", "InputUnit", "OutputName", "OutputUnit", "StateName", "StateUnit")


def public_properties(saved: Variables) -> Variables | list[Variables] | Opaque:
    """A struct for one model and a list of them for an array. An unknown layout stays ``Opaque``."""
    shared = {key.removesuffix("_"): value for key, value in saved.items()}
    data = shared.get("Data")
    try:
        models = [_model(shared, one) for one in (data if isinstance(data, list) else [data])]
    except (KeyError, TypeError, ValueError):
        return Opaque("ss")
    if len(models) == 1:
        return models[0]
    return [{key: value for key, value in model.items() if key != "Name"} for model in models]


def from_old_layout(saved: Variables) -> Variables:
    """The properties of an old ``ss`` and of its parent classes, laid out as those of a recent one.

    From 2006 the parent ``lti`` held the matrices as ``Data``. Before, the object itself had a cell for each matrix.
    """
    lti = saved.get("lti", {})
    flat: Variables = saved | lti | lti.get("dynamicsys", {})
    if "Data" in flat or "a" not in flat:
        return flat
    cells = [flat[letter] if isinstance(flat[letter], list) else [flat[letter]] for letter in "abce"]
    passing = np.reshape(flat["d"], (*flat["d"].shape[:2], -1), order="F")
    delays = {side: flat.get(f"{side}Delay", np.zeros(0)) for side in ("Input", "Output")}
    between = flat.get("ioDelay", flat.get("ioDelayMatrix", flat.get("Td", np.zeros(0))))
    delays["Internal"] = between if np.any(between) else np.zeros(0)
    data = [
        {"a": A, "b": B, "c": C, "e": E, "d": passing[:, :, number], "Ts": flat["Ts"], "Delay": delays}
        for number, (A, B, C, E) in enumerate(zip(*cells, strict=True))
    ]
    return flat | {"Data": data}


def _model(shared: Variables, data: Any) -> Variables:
    found = {letter.upper(): data[letter] for letter in "abcd"} | {"Ts": data["Ts"]}
    if 0 not in data["e"].shape:
        found["E"] = data["e"]
    for side in ("Input", "Output", "Internal"):
        if data["Delay"][side].size:
            found[f"{side}Delay"] = data["Delay"][side]
    if "InternalDelay" in found and not np.any(found["InternalDelay"]):
        raise ValueError("the matrices have further rows and columns for delays that nothing would refuse")
    for key in _TEXTS:
        if any(rows := _rows(data.get(key, shared.get(key)))):
            found[key] = Text(rows)
    if isinstance(offsets := data.get("Offsets"), dict):
        point = {OFFSETS[key]: value.ravel() for key, value in offsets.items() if is_numeric(value) and value.size}
        if point:  # an empty offset is zero
            sizes = {"x_op": found["A"].shape[0], "u_op": found["B"].shape[1], "y_op": found["C"].shape[0]}
            found |= {key: np.zeros(size) for key, size in sizes.items()} | point
    return found


def _rows(value: Any) -> tuple[str, ...]:
    """Text is a string array, a cell or characters, by the version of MATLAB, and [] if it was never set."""
    if isinstance(value, list):
        return tuple("".join(_rows(item)) for item in value)
    if isinstance(value, Text):
        return value.rows
    if value is None or (is_numeric(value) and not value.size):
        return ()
    raise ValueError("a name or a unit is not text")
