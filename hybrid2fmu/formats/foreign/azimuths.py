"""Average a wind turbine's linearisations around one revolution of its rotor."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.foreign.found import System
from hybrid2fmu.model.matrices import Array

log = logging.getLogger(__name__)

_TURNS = {"rad": 2 * math.pi, "deg": 360.0}
_KINDS = {"x_op": "state", "u_op": "input", "y_op": "output"}


def revolutions(systems: Sequence[System], files: Sequence[str]) -> list[list[int]]:
    """The indices of the systems that make each mode: those of one wind speed, or else of one run, or each alone."""
    by_wind: dict[object, list[int]] = {}
    for index, system in enumerate(systems):
        is_turbine = {"wind_speed", "azimuth"} <= system.facts.keys()
        by_wind.setdefault(system.facts["wind_speed"] if is_turbine else (index,), []).append(index)
    groups = []
    for group in by_wind.values():
        runs: dict[object, list[int]] = {}
        is_one = _is_revolution([systems[index] for index in group])
        for index in group:
            file = Path(files[index])  # OpenFAST writes RUN.1.lin, RUN.2.lin, ...
            runs.setdefault(is_one or (file.parent, Path(file.stem).stem), []).append(index)
        for run in runs.values():
            groups += [run] if _is_revolution([systems[index] for index in run]) else [[index] for index in run]
    return sorted(groups)


def _is_revolution(systems: Sequence[System]) -> bool:
    speeds = [system.facts.get("rotor_speed", 0.0) for system in systems]
    is_steady = max(speeds) - min(speeds) <= 0.05 * max(map(abs, speeds))
    return is_steady and len({system.facts.get("azimuth") for system in systems}) == len(systems)


def averaged(systems: Sequence[System]) -> System:
    """One system, with the mean matrices and the mean operating point."""
    if len(systems) == 1:
        return systems[0]
    systems = sorted(systems, key=lambda system: system.facts["azimuth"])
    first, wind = systems[0], systems[0].facts["wind_speed"]
    for other in systems[1:]:
        if _layout(other) != _layout(first):
            raise InputError(
                f"{other.place} and {first.place} are of one wind speed, but differ in their states, inputs or "
                "outputs, so they cannot be averaged. Give the files of one linearisation."
            )
    label = f"wind_{wind:g}"
    log.warning("The %d linearisations at %g m/s are averaged over azimuth into one mode.", len(systems), wind)
    azimuths = [system.facts["azimuth"] for system in systems]
    gaps = np.diff([*azimuths, azimuths[0] + 2 * math.pi])
    if gaps.max() > 1.5 * 2 * math.pi / len(systems):
        log.warning("At %g m/s the azimuths are not spread evenly, so the mean is not that of a revolution.", wind)
    if rotating := first.facts.get("rotating_states"):
        log.warning(
            "At %g m/s, %d states are in the rotating frame, and a plain mean loses their coupling to the rest. "
            "Apply the multi-blade coordinate transformation first, and import its matrices.",
            wind,
            rotating,
        )
    matrices = {key: sum(system.matrices[key] for system in systems) / len(systems) for key in first.matrices}
    point = {
        key: _mean(
            np.array([system.operating_point[key] for system in systems]),
            first.lists.get(f"{_KINDS.get(key)}_units", []),
        )
        for key in first.operating_point
    }
    return replace(first, matrices=matrices, operating_point=point, label=label)


def _layout(system: System) -> tuple[object, ...]:
    arrays = {**system.matrices, **system.operating_point}
    return {key: array.shape for key, array in arrays.items()}, system.lists, system.seconds


def _mean(rows: Array, units: Sequence[str]) -> Array:
    """Angles are averaged the short way round. One that turns with the rotor has no mean, and keeps its first value."""
    mean: Array = rows.mean(axis=0)
    for index, unit in enumerate(units if len(units) == len(mean) else ()):
        turn = _TURNS.get(unit)
        if turn and np.ptp(rows[:, index]) > turn / 4:
            apart = (rows[:, index] - rows[0, index] + turn / 2) % turn - turn / 2
            mean[index] = rows[0, index] + (apart.mean() if np.ptp(apart) <= turn / 4 else 0)
    return mean
