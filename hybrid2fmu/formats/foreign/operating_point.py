"""The point at which a mode was linearised, and the offsets that make its signals absolute."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import InputError, located
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.model.matrices import Array, dense
from hybrid2fmu.model.mode import Mode, checked_vector

log = logging.getLogger(__name__)

Point = Mapping[str, Array]
"""Any of x_op, xdot_op, u_op and y_op."""
_DIFFERENCES = 1e-6
"""OpenModelica's matrices come from one-sided differences, and a sum of their terms is no more exact than this."""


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


def by_its_equations(system: System) -> System:
    """The system with x' = A x + B u at its operating point, as OpenModelica's file has it.

    That is right for a plant with no constant terms, at rest or not. The file does not tell if the plant has any.
    """
    point, (A, B) = system.operating_point, (dense(system.matrices[letter]) for letter in "AB")
    if (
        system.sampling
        or not {"x_op", "u_op"} <= point.keys()
        or (*point["x_op"].shape, *point["u_op"].shape) != B.shape
    ):
        return system
    terms = np.hstack([A * point["x_op"], B * point["u_op"]])
    drift = terms.sum(axis=1)
    if (np.abs(drift) <= _DIFFERENCES * np.abs(terms).sum(axis=1)).all():
        return system
    log.warning(
        "%s: By the file's equations the plant is not at rest at x0 and u0, and that drift is kept. If the plant has "
        "constant terms or is not linear, and was at rest, add --variable xdot_op=none. Its FMU leaves no such doubt.",
        system.place,
    )
    return replace(system, operating_point=point | {"xdot_op": drift})


def at_rest(system: System) -> System:
    """The system with no drift at its operating point."""
    return replace(system, operating_point={k: v for k, v in system.operating_point.items() if k != "xdot_op"})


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
