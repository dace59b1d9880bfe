"""Linearise an FMU at its start values, and try the result against the FMU."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.fmu import linearity
from hybrid2fmu.formats.fmu.probe import Probe, unpacked
from hybrid2fmu.formats.fmu.ranges import INPUT_LIMITS, Ranges, declared_limits
from hybrid2fmu.formats.readers.variables import Text, Variables, system_blocks
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.stepping import Flow

log = logging.getLogger(__name__)

_TRIAL_STEP = 1e-3
"""Of each input's size."""
_TRIAL_SECONDS = 5.0
_TRIAL_SAMPLES = 8
_DISAGREEMENT = 0.1
_LARGEST_TRIED = 1500


def linearise(path: Path, sets: Sequence[Mapping[str, float]], ranges: Ranges) -> list[Variables]:
    """A, B, C, D and the names, for each of the ``sets`` of values. Those are for numeric variables with a start."""
    with unpacked(path) as (folder, description):
        found, doubts = [], dict[str, str]()
        for number, values in enumerate(sets, 1):
            log.debug("linearising, %d of %d", number, len(sets))
            variables, own = _linearised(Probe(folder, description, values, ranges), _TRIAL_SECONDS / len(sets))
            found.append(variables)
            place = " at " * (len(sets) > 1) + ", ".join(f"{key}={values[key]:g}" for key in values if len(sets) > 1)
            for doubt in own:  # Each kind of warning is given once, and its first words tell the kind.
                doubts.setdefault(doubt[:20], f"{path}{place}: {doubt}")
        for doubt in doubts.values():
            log.warning("%s", doubt)
        return found


def _linearised(probe: Probe, seconds: float) -> tuple[Variables, list[str]]:
    """One linearisation, and the warnings from trying it for about so many seconds."""
    if not probe.states:
        raise InputError(
            "it has no continuous states, so there is nothing to reduce."
            if probe.is_exchange
            else "it is for Co-Simulation only, and its description lists no states or derivatives. Export it for "
            "Model Exchange, or without hiding its states."
        )
    with probe.started() as fmu:
        point, at_point = probe.point(fmu), probe.reading(fmu)
    jacobian = _jacobian(probe, point, probe.has_derivatives)
    doubt = _disagreement(probe, jacobian, point, seconds)
    if doubt and probe.has_derivatives:  # some exporters' directional derivatives leave terms out
        with suppress(InputError):
            if not _disagreement(probe, other := _jacobian(probe, point, False), point, seconds):
                jacobian, doubt = other, "Its directional derivatives are wrong, so differences are used."
    doubts = [doubt] * bool(doubt)
    if len(probe.states) <= _LARGEST_TRIED:
        doubts += linearity.warnings(probe, jacobian, point, at_point)
    return _variables(probe, jacobian, point, at_point), doubts


def _jacobian(probe: Probe, point: Array, is_exact: bool) -> Array:
    """That of [x'; y] in [x; u]. No two instances are alive at once, since some FMUs allow only one."""
    if not (is_exact or probe.is_exchange):
        return _differences(probe, probe.fresh_response, point)
    with probe.started() as fmu:
        if is_exact:
            return np.column_stack([probe.derivative(fmu, known) for known in probe.states + probe.inputs])
        return _differences(probe, partial(probe.response, fmu), point)


def _differences(probe: Probe, response: Callable[[Array], Array], point: Array) -> Array:
    """Single precision needs longer steps, as its round-off is so much larger."""
    is_single = any(entry.variable.type == "Float32" for entry in probe.states + probe.inputs + probe.outputs)
    columns = []
    for index, known in enumerate(probe.states + probe.inputs):
        step = 2.0 ** np.round(np.log2((1e-2 if is_single else 1e-5) * max(abs(point[index]), known.nominal)))
        change = step * np.eye(1, len(point), index)[0]
        columns.append((response(point + change) - response(point - change)) / (2 * step))
    return np.column_stack(columns)


def _disagreement(probe: Probe, jacobian: Array, point: Array, seconds: float) -> str:
    """A warning if a small step of the inputs moves the FMU's outputs otherwise than the linear model's."""
    size = len(probe.states)
    if not (probe.inputs and probe.outputs and np.isfinite(jacobian).all()) or size > _LARGEST_TRIED:
        return ""
    sizes = np.maximum(np.abs(point[size:]), [entry.nominal for entry in probe.inputs])
    change = _TRIAL_STEP * sizes * np.linspace(1, 0.6, len(sizes))  # unequal, so that no two cancel
    highest = declared_limits([entry.variable for entry in probe.inputs])[:, 1]
    change = np.where(point[size:] + change > highest, -change, change)
    step = _trial_length(probe, jacobian[:size, :size]) / _TRIAL_SAMPLES
    transition = Flow(jacobian[:size, :size], jacobian[:size, size:]).transition(step)
    vector, linear = np.append(np.zeros(size), change), []
    for _ in range(_TRIAL_SAMPLES):
        vector[:size] = transition @ vector
        linear.append(jacobian[size:] @ vector)
    times = step * np.arange(1, _TRIAL_SAMPLES + 1)
    try:
        still, moved = (probe.simulated(share * change, times, max(seconds, 0.5)) for share in (0, 1))
    except Exception as error:  # FMPy raises plain exceptions
        return f"The linear model could not be tried against the FMU, which failed in a short run. {error}"
    if not (count := min(len(still), len(moved))):
        return "The linear model could not be tried against the FMU, which simulates too slowly."
    real, predicted = moved[:count] - still[:count], np.array(linear[:count])
    scale = np.maximum(np.abs(real), np.abs(predicted)).max(axis=0)
    noise = (1e-7 if probe.is_exchange else 1e-5) * np.abs(still).max(axis=0) + 1e-9 * scale.max()
    shares = np.abs(real - predicted).max(axis=0) / (_DISAGREEMENT * scale + noise + 1e-300)
    if shares[worst := int(shares.argmax())] <= 1:
        return ""
    row = np.abs(real - predicted)[:, worst].argmax()
    return (
        f"The linear model disagrees with the FMU. {times[row]:.3g} s after a small step of the inputs, "
        f"{probe.outputs[worst].name} has moved by {real[row, worst]:.3g} in the FMU and by "
        f"{predicted[row, worst]:.3g} in the model. The FMU may switch or drift at this point: choose other start "
        "values with --parameters, and compare the two with verify --measure."
    )


def _trial_length(probe: Probe, A: Array) -> float:
    """Long enough for the slow states to move, and too short for a run to drift far from its start."""
    poles = np.linalg.eigvals(A)
    rates = np.abs(poles)[np.abs(poles) > 1e-9 * np.abs(poles).max()]
    experiment = float(getattr(probe.description.defaultExperiment, "stopTime", None) or 0) or np.inf
    length = min(0.25 / rates.min() if rates.size else 0.1, experiment / 4)
    return float(min(length, 10 / max(np.abs(poles.imag).max(), 10 * poles.real.max(), 1e-300)))


def _variables(probe: Probe, jacobian: Array, point: Array, at_point: Array) -> Variables:
    """What a data file of this linearisation would hold."""
    size = len(probe.states)
    found = system_blocks(jacobian, size)
    for key, group in (("state", probe.states), ("input", probe.inputs), ("output", probe.outputs)):
        found[f"{key}_names"] = Text(tuple(entry.name for entry in group))
        found[f"{key}_units"] = Text(tuple(entry.unit for entry in group))
    for key, group in (("input", probe.inputs), ("output", probe.outputs)):
        found[f"{key}_descriptions"] = Text(tuple(entry.description for entry in group))
    found[INPUT_LIMITS] = declared_limits([entry.variable for entry in probe.inputs])
    slopes = at_point[:size]
    # Rounding in the FMU's own sums is no drift.
    is_steady = (np.abs(slopes) <= 1e-6 * np.abs(jacobian[:size]) @ np.abs(point)).all()
    drift = np.zeros(size) if is_steady else slopes
    return found | {"x_op": point[:size], "xdot_op": drift, "u_op": point[size:], "y_op": at_point[size:]}
