"""The point at which a mode was linearised, and the offsets that make its signals absolute."""

import logging
from collections.abc import Mapping

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode, checked_vector

log = logging.getLogger(__name__)

Point = Mapping[str, Array]
"""Any of x_op, xdot_op, u_op and y_op."""


def completed(point: Point, mode: Mode, place: str) -> dict[str, Array]:
    """All four vectors, from those that a file gives for ``mode``."""
    if not point:
        raise InputError(
            "it holds no operating point. Save x_op, u_op and y_op beside the matrices, or give them as the files "
            "x_op.csv, u_op.csv and y_op.csv; or leave out --keep-operating-point."
        )
    sizes = {"x_op": mode.size, "xdot_op": mode.size, "u_op": mode.B.shape[1], "y_op": len(mode.C)}
    kinds = {"x": "state", "u": "input", "y": "output"}
    with located("the operating point"):
        whole = {
            key: checked_vector(point.get(key), n, key, f"one for each {kinds[key[0]]}") for key, n in sizes.items()
        }
    if mode.E is not None and whole["xdot_op"].any():
        raise InputError(
            "with an E, the operating point's derivative may mean x' or E x'. Import it without "
            "--keep-operating-point, and add offset and output_offset to the model file."
        )
    if missing := [key for key in ("x_op", "u_op") if key not in point]:
        log.warning("%s: The operating point has no %s, which is taken as zero.", place, " or ".join(missing))
    if "y_op" not in point:
        whole["y_op"] = mode.C @ whole["x_op"] + mode.D @ whole["u_op"]
        log.warning(
            "%s: The operating point has no y_op. It is taken as C x_op + D u_op, which is right for outputs that are "
            "linear in the states and inputs. For others, mend output_offset in the model file.",
            place,
        )
    return whole


def part(point: Point, **indices: list[int]) -> dict[str, Array]:
    """The point with only these of its entries, as in ``x=[0, 2]``."""
    return {key: vector[indices[key[0]]] if key[0] in indices else vector for key, vector in point.items()}


def absolute(mode: Mode, point: Point, origin: Array, is_sampled: bool) -> Mode:
    """The mode of deviations from ``point``, with absolute inputs and outputs and its state counted from ``origin``."""
    shift = np.asarray(origin - point["x_op"])
    stays = (shift if mode.E is None else mode.E @ shift) * is_sampled
    return mode.replace(
        offset=point["xdot_op"] - stays + mode.A @ shift - mode.B @ point["u_op"],
        output_offset=point["y_op"] + mode.C @ shift - mode.D @ point["u_op"],
    )
