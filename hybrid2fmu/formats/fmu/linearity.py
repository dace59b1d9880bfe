"""Whether an FMU keeps to its linear model over the ranges of its inputs, and at other times."""

import numpy as np

from hybrid2fmu.formats.fmu.probe import Probe
from hybrid2fmu.formats.fmu.ranges import declared_limits
from hybrid2fmu.model.matrices import Array

_CLEARLY = 0.05
"""A warning is for an effect of this share of what the inputs' ranges do to an output."""
_SWING = 0.1
"""An input with no range is tried this share of its size away from its start, as ``verify`` does."""
_NOISE = 1e-7
_TIMES = (0.013, 0.13, 0.37, 0.91)
"""Shares of a run's length. They are uneven, so that no period fits them all."""


def warnings(probe: Probe, jacobian: Array, point: Array, at_point: Array) -> list[str]:
    """``jacobian`` is that of [x'; y] in [x; u] at ``point``. Only Model Exchange lets the states be set for this."""
    size = len(probe.states)
    if not (probe.is_exchange and probe.inputs and probe.outputs and np.isfinite(jacobian).all()):
        return []
    A, B, C, D = jacobian[:size, :size], jacobian[:size, size:], jacobian[size:, :size], jacobian[size:, size:]
    poles = np.linalg.eigvals(A)
    moving = np.abs(poles)[np.abs(poles) > _NOISE * np.abs(poles).max()]
    rate = max(moving.min() / 5 if moving.size else 1.0, 2 * poles.real.max())
    # A constant push moves the states about this far in a run of the length 1 / rate.
    settling = np.linalg.inv(rate * np.eye(size) - A)
    changes = _changes(probe, point[size:])
    swings = np.abs((C @ settling @ B + D) @ changes.T).max(axis=1) + _NOISE * np.abs(at_point[size:]) + 1e-300

    def worst(surplus: Array) -> tuple[float, str]:
        shares = np.nan_to_num(np.abs(C @ settling @ surplus[:size] + surplus[size:]) / swings, nan=np.inf)
        return float(shares.max()), probe.outputs[int(shares.argmax())].name

    def bent(change: Array) -> tuple[float, str]:
        step = np.append(settling @ (B @ change + at_point[:size]), change)
        try:
            return worst(probe.reading_at(point + step, 0.0) - at_point - jacobian @ step)
        except Exception:  # FMPy raises plain exceptions, and an FMU that fails there is not linear there.
            return np.inf, probe.outputs[0].name

    def drifted(time: float) -> tuple[float, str]:
        try:
            return worst(probe.reading_at(point, time) - at_point)
        except Exception:  # Not every FMU lets its time leap, and that tells nothing.
            return 0.0, ""

    found = []
    share, output = max(map(bent, changes))
    if share > _CLEARLY:
        found.append(
            f"The plant is not linear over the ranges of its inputs: at their ends, the linear model may miss {output} "
            f"by {_words(share)}. The proof is about the linear model only. Narrow the ranges with --range."
        )
    experiment = float(getattr(probe.description.defaultExperiment, "stopTime", None) or 0)
    share, output = max(drifted(part * length) for part in _TIMES for length in (1 / rate, experiment))
    if share > _CLEARLY:
        found.append(
            f"The plant depends on time, which moves {output} by {_words(share)}. The linear model is that of the "
            "time 0. Make what changes with time an input."
        )
    return found


def _changes(probe: Probe, inputs: Array) -> Array:
    """Rows that take all inputs to their ends together, in turns, and each of the first few alone."""
    ends = declared_limits([entry.variable for entry in probe.inputs]).T - inputs
    for column, entry in enumerate(probe.inputs):
        given = probe.ranges.get(entry.name, (None, None))
        ends[:, column] = [old if new is None else new - inputs[column] for old, new in zip(ends[:, column], given)]  # noqa: B905
    swing = _SWING * np.maximum(np.abs(inputs), [entry.nominal for entry in probe.inputs])
    low, high = np.where(np.isfinite(ends).all(axis=0), ends, np.clip([-swing, swing], *ends))
    odd, alone = np.arange(len(inputs)) % 2 == 1, np.eye(len(inputs))[:4]
    rows = [low, high, np.where(odd, low, high), np.where(odd, high, low), *(alone * low), *(alone * high)]
    return np.unique(rows, axis=0)


def _words(share: float) -> str:
    return f"about {100 * share:.0f} % of its swing" if share < 1 else "more than its whole swing"
