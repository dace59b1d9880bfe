"""A quick test of Gramians in plain doubles, which tells the solvers how much margin to add. It proves nothing.

Every matrix is scaled by a diagonal congruence before its eigenvalues are taken. That keeps their signs,
and makes round-off independent of the units of the states.
"""

import math
from collections.abc import Mapping

import numpy as np

from hybrid2fmu.model.matrices import Array, dense
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.reduction.algebra import congruence, flow_scale, lyapunov_operator, symmetric
from hybrid2fmu.threads import checkpoint

_HEADROOM = 2e-15
_EQUAL_JUMPS = 8e-14


def _largest(matrix: Array, scale: Array) -> float:
    """The largest eigenvalue of one scaled matrix, or of a stack of them."""
    with np.errstate(all="ignore"):
        scaled = matrix / scale / scale[:, None]
    return float(np.linalg.eigvalsh(scaled)[..., -1].max()) if np.isfinite(scaled).all() else math.inf


def objection(model: HybridModel, given: Mapping[int, Array], letter: str, decay: float, jump_gain: float) -> str:
    """Why the P or the Q that are ``given`` would fail the proof; empty if they look sound."""
    number = model.numbers
    for P in {id(P): P for P in given.values()}.values():
        if not _largest(-P, np.sqrt(np.abs(P.diagonal()))) < -_HEADROOM:
            return f"{letter} is not positive definite"
    for name in model.reachable:
        checkpoint(f"testing {letter} of mode {name}")
        mode, P = model.modes[name], given[number[name]]
        A, B = mode.explicit if letter == "P" else (mode.explicit[0].T, mode.C.T)
        A = A + decay * np.eye(mode.size)
        if not _largest(lyapunov_operator(A, symmetric(P)) + B @ B.T, flow_scale(A, P)) < -_HEADROOM:
            return f"{letter} violates the flow inequality of mode {name!r}"
    pending: dict[int, list[tuple[Transition, Array]]] = {}
    for step in model.live_transitions:
        source, target = (number[end] for end in (step.source, step.target)[:: 1 if letter == "P" else -1])
        if step.reset is not None or given[source] is not given[target]:
            M = None if step.reset is None else dense(step.reset if letter == "P" else step.reset.T)
            pending.setdefault(target, []).append((step, congruence(M, given[source])))
    for target, arrivals in pending.items():
        after, images = given[target], np.array([image for _, image in arrivals])
        if not _largest(images / jump_gain - after, np.sqrt(after.diagonal())) <= _EQUAL_JUMPS:
            step = max(arrivals, key=lambda one: _largest(one[1] / jump_gain - after, np.sqrt(after.diagonal())))[0]
            return f"{letter} violates the jump inequality of {step}"
    return ""
