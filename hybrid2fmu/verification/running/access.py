"""Get and set a group of an FMU's variables at an address, by bare calls. FMPy's own wrappers cost more."""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import c_int, c_size_t, c_void_p
from typing import Any

import numpy as np

from hybrid2fmu.formats.fmu.variables import type_name
from hybrid2fmu.verification.setup.fmu_file import ABSENT, Port

Access = Callable[[int], int]
"""Takes the address of one number for each port, and returns the FMU's status."""


def access(fmu: Any, is_fmi3: bool, verb: str, is_real: bool, ports: Sequence[Port]) -> Access:
    """``verb`` is "Get" or "Set"."""
    if not (present := [port for port in ports if port.reference != ABSENT.reference]):
        return lambda address: 0
    if any(port.type not in ("Real", "Float64", "Integer", "Int32") for port in present):
        return _by_type(fmu, verb, is_real, ports)
    if len(present) == len(ports) and all(port.size == 1 for port in ports):
        return _bare(fmu, is_fmi3, verb, is_real, [port.reference for port in ports], len(ports))
    # An array is passed whole, so its other entries are read first.
    sizes = {port.reference: port.size for port in present}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    places = [starts[port.reference] + port.index for port in present]
    chosen = [k for k, port in enumerate(ports) if port.reference != ABSENT.reference]
    whole = np.zeros(sum(sizes.values()), np.float64 if is_real else np.int32)
    read, write = (_bare(fmu, is_fmi3, one, is_real, list(sizes), len(whole)) for one in ("Get", "Set"))
    row = (ctypes.c_double if is_real else ctypes.c_int32) * len(ports)

    def gathered(address: int) -> int:
        values, status = np.ctypeslib.as_array(row.from_address(address)), read(whole.ctypes.data)
        if verb == "Get":
            values[chosen] = whole[places]
            return status
        whole[places] = values[chosen]
        return max(status, write(whole.ctypes.data))

    return gathered


def set_value(fmu: Any, port: Port, value: float) -> None:
    """Set a variable of any type. That is slower than an ``Access``."""
    if port.reference != ABSENT.reference:
        kind = type_name(fmu, port.type)
        whole = getattr(fmu, f"get{kind}")([port.reference], port.size) if port.size > 1 else [0]
        whole[port.index] = value if port.is_real else int(value)
        getattr(fmu, f"set{kind}")([port.reference], whole)


def _by_type(fmu: Any, verb: str, is_real: bool, ports: Sequence[Port]) -> Access:
    """For the rarer types. FMPy raises an exception in place of a bad status."""
    row = (ctypes.c_double if is_real else ctypes.c_int32) * len(ports)

    def one_by_one(address: int) -> int:
        values = row.from_address(address)
        for number, port in enumerate(ports):
            if verb == "Set":
                set_value(fmu, port, values[number])
            else:
                getter = getattr(fmu, f"get{type_name(fmu, port.type)}")
                values[number] = getter([port.reference], *[port.size] * (port.size > 1))[port.index]
        return 0

    return one_by_one


def _bare(fmu: Any, is_fmi3: bool, verb: str, is_real: bool, references: list[int], values: int) -> Access:
    types = ("Float64", "Int32") if is_fmi3 else ("Real", "Integer")
    signature = [c_void_p, c_void_p, c_size_t, c_void_p] + [c_size_t] * is_fmi3
    function = ctypes.CFUNCTYPE(c_int, *signature)((f"fmi{3 if is_fmi3 else 2}{verb}{types[not is_real]}", fmu.dll))
    instance, count, listed = fmu.component, len(references), (ctypes.c_uint32 * len(references))(*references)
    if is_fmi3:
        return lambda address: function(instance, listed, count, address, values)
    return lambda address: function(instance, listed, count, address)
