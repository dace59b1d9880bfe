"""Saved MATLAB objects, opened through the package mat-io. No code of their classes is run."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.matlab_ss import from_old_layout, public_properties
from hybrid2fmu.formats.readers.variables import Budget, Cell, Opaque, Text, Variables, walk

_REFERENCE = 0xDD000000
# Their saved properties are internal, and would mislead if read as a struct.
_INTERNAL = {"table", "timetable", "datetime", "duration", "categorical", "containers.Map", "function_handle"}
_OLD_CLASSES = {"ss", "lti", "dynamicsys"}


class SavedObject(dict[str, Any]):
    """The properties of an object. They read like a struct."""


def with_objects(variables: Variables, path: Path, inspect: Callable[[], None]) -> Variables:
    """The variables with their objects opened. One that cannot be opened stays ``Opaque``.

    ``inspect`` checks the sizes in the file's store of objects, which mat-io trusts.
    """
    names = [name for name, value in variables.items() if any(_may_open(node) for _, node in walk(value))]
    if not names:
        return variables
    with warnings.catch_warnings(action="ignore"):
        import matio

    try:
        inspect()
        with warnings.catch_warnings(action="ignore"):
            loaded = matio.load_from_mat(str(path), variable_names=names, raw_data=True)
    except InputError:
        raise
    except Exception:
        return variables  # the plain variables beside the objects are still good
    opened, budget = dict(variables), Budget()
    for name in names:
        with suppress(InputError, LookupError, ValueError, TypeError, AttributeError):
            opened[name] = _convert(loaded[name], budget, ())
    return opened


def spend_on_reference(words: Any, budget: Budget) -> None:
    """Count the objects that an array of uint32 declares, if it is a reference to objects."""
    if len(words) > 2 and words[0] == _REFERENCE:
        budget.spend(100 * math.prod(words[2 : 2 + min(int(words[1]), 64)].tolist()))


def _may_open(node: Any) -> bool:
    return isinstance(node, Opaque) and node.class_name not in _INTERNAL


def _convert(value: Any, budget: Budget, owners: tuple[int, ...]) -> Any:
    budget.spend(100, len(owners))
    inner = (*owners, id(value))
    kind = type(value).__name__
    if kind == "MatlabOpaque":
        # Handle objects may point back at their owner.
        return Opaque(value.classname) if id(value) in owners else _object(value, budget, inner)
    if kind == "MatlabObject" and value.classname in _OLD_CLASSES and value.size == 1:
        return _old_object(value, budget, inner)
    if kind in ("MatlabObject", "MatlabFunction", "MatlabEnumerationArray"):
        return Opaque(getattr(value, "classname", "function_handle"))
    if sparse.issparse(value):
        value.check_format(full_check=True)
        return value
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        keys = value.dtype.names
        items = [{key: _convert(item[key], budget, inner) for key in keys} for item in value.ravel("F")]
        return items[0] if len(items) == 1 else Cell(items, value.shape)
    if value.dtype.kind == "O":
        return Cell((_convert(item, budget, inner) for item in value.ravel("F")), value.shape)
    return Text(tuple(value.ravel().tolist())) if value.dtype.kind == "U" else np.asarray(value)


def _object(value: Any, budget: Budget, owners: tuple[int, ...]) -> Any:
    name, saved = value.classname, value.properties
    if not isinstance(saved, dict) or name in _INTERNAL or name.startswith(("matlab.", "Simulink.")):
        return Opaque(name)
    if name == "string":
        return _strings(saved["any"].ravel())
    if name != "ss" and saved.keys() & {"Data_", "IOSize_"}:
        return Opaque(name)  # tf, idss, genss and the like, whose matrices are not the whole model
    properties = {key: _convert(item, budget, owners) for key, item in saved.items() if key != "UserData"}
    if properties.keys() == {"any"} and isinstance(properties["any"], dict):
        properties = properties["any"]  # the struct that the class's saveobj returned
    return _as_saved(public_properties(properties) if name == "ss" else properties)


def _old_object(value: Any, budget: Budget, owners: tuple[int, ...]) -> Any:
    """Until about 2010 an ``ss`` was saved like a struct, with its parent class as one of the fields."""
    fields = value.ravel()[0]
    saved = {key: _convert(fields[key], budget, owners) for key in value.dtype.names if key != "UserData"}
    return _as_saved(public_properties(from_old_layout(saved))) if value.classname == "ss" else saved


def _as_saved(found: Any) -> Any:
    if isinstance(found, list):
        return list(map(SavedObject, found))
    return SavedObject(found) if isinstance(found, dict) else found


def _strings(words: Any) -> Text:
    """A string array is a version, a rank, a shape, the lengths, and then all the characters in UTF-16."""
    start = 2 + int(words[1])
    end = start + math.prod(words[2:start].tolist())
    characters, rows, at = words[end:].astype("<u8").tobytes(), [], 0
    for length in words[start:end].tolist():
        size = 0 if length == 2**64 - 1 else 2 * length  # that length marks a missing string
        rows.append(characters[at : at + size].decode("utf-16-le", "replace"))
        at += size
    return Text(tuple(rows))
