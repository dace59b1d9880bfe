"""Which states take part in the poles that do not decay, and whether dropping some leaves every mode stable."""

import re
import shlex
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from hybrid2fmu.model.frequency import axis_width, is_stable
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.simulation.stepping import balancing_scale

_MOST_DROPPED = 6


def participation(A: Array) -> Array:
    """The diagonal of the projector onto the poles that do not decay. The states' units do not change it."""
    scale, poles = balancing_scale(A), np.linalg.eigvals(A)
    # Round-off splits a repeated pole by about its square root.
    edge = -max(axis_width(poles), 1e-7 * np.abs(poles).max() * (abs(poles.real.max()) < 1e-7 * np.abs(poles).max()))
    T, U, count = linalg.schur(A * scale / scale[:, None], sort=lambda real, _: real >= edge)
    if count in (0, len(A)):
        return np.ones(len(A))
    coupling = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
    return np.asarray(np.abs((U[:, :count] * (U[:, :count] + U[:, count:] @ coupling.T)).sum(axis=1)))


def advice_on_states(model: HybridModel, name: str, original: HybridModel | None) -> list[Finding]:
    """On the states of mode ``name``, numbered as in ``original``. There is none if they are not its states."""
    if model.size > policy.ALL_POLES_UP_TO or not (labels := _labels(model, name, original)):
        return []
    flows = {each: model.modes[each].explicit[0] for each in model.reachable}
    try:
        shares, dropped = participation(flows[name]), _to_drop(flows)
    except (np.linalg.LinAlgError, ValueError):
        return []
    leading = [labels[state][1] for state in np.argsort(-shares, kind="stable") if shares[state] >= 0.3 * shares.max()]
    numbers = shlex.quote(",".join(labels[state][0] for state in sorted(dropped))) if dropped else ""
    return [finding("participating_states", mode=name, states=leading, to_drop=numbers)]


def _labels(model: HybridModel, name: str, original: HybridModel | None) -> list[tuple[str, str]]:
    """Each state as an option takes it, and in words. Those left of a mode without names are called "state 3"."""
    mode, given = model.modes[name], (original or model).modes[name]
    if mode.states is None:
        return [(str(number),) * 2 for number in range(1, mode.size + 1)] if mode.size == given.size else []
    if not (original and given.states):
        return [(re.sub(r"^state (?=\d+$)", "", state),) * 2 for state in mode.states]
    numbers = {state: number for number, state in enumerate(given.states, 1)}
    if not numbers.keys() >= set(mode.states):
        return []
    return [(str(numbers[state]), f"{numbers[state]} ({state})") for state in mode.states]


def _to_drop(flows: Mapping[str, Array]) -> list[int]:
    """A few states without which every mode is stable, chosen greedily. Empty if none are found."""
    size = max(map(len, flows.values()))
    if any(len(A) != size for A in flows.values()):
        return []
    kept, dropped = list(range(size)), list[int]()
    while kept:
        parts = (A[np.ix_(kept, kept)] for A in flows.values())
        if (unstable := next((A for A in parts if not is_stable(np.linalg.eigvals(A))), None)) is None:
            return dropped
        if len(dropped) == _MOST_DROPPED:
            break
        dropped.append(kept.pop(int(participation(unstable).argmax())))
    return []
