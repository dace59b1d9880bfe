"""Check a certificate against the model itself, by eigenvalues, with no solver.

Every matrix is scaled by a diagonal congruence before its eigenvalues are taken. That keeps their signs,
and makes round-off, and so the verdict, independent of the units of the states.
"""

import math

import numpy as np

from hybrid2fmu.certificate import Certificate
from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array, dense
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import congruence, drift, flow_scale, symmetric
from hybrid2fmu.reduction.lowrank import Dissipative
from hybrid2fmu.reduction.threads import checkpoint, in_parallel

JUMP_ROUND_OFF = 1e-13
"""Jumps may hold with equality, so they are allowed this much. Flows and P > 0 are allowed nothing."""
HEADROOM = 2e-15


def _largest(matrix: Array, scale: Array) -> float:
    with np.errstate(all="ignore"):
        scaled = matrix / scale / scale[:, None]
    return float(np.linalg.eigvalsh(scaled)[-1]) if np.isfinite(scaled).all() else math.inf


def prove(model: HybridModel, certificate: Certificate, headroom: float = 0.0) -> None:
    """Raise CheckError unless the Gramians meet every inequality of the reachable modes.

    ``headroom`` asks for that much to spare, so that another machine's round-off gives the same verdict.
    """
    decay, gain = certificate.decay, certificate.jump_gain
    if not (0 <= decay < math.inf and 1 <= gain < math.inf) or (gain > 1 and decay == 0):
        raise CheckError(f"decay is {decay} and jump_gain is {gain}; they must be above 0 and at least 1.")
    if certificate.factored is None:
        in_parallel(model.size, lambda side: prove_side(model, certificate, "PQ"[side], headroom))
    elif decay:
        raise CheckError("a factored certificate has no dwell time.")
    else:
        Dissipative.claimed(model, certificate.factored).prove(certificate.factored)


def prove_side(model: HybridModel, certificate: Certificate, letter: str, headroom: float = 0.0) -> None:
    """As ``prove``, for the P or the Q alone."""
    given = certificate.P if letter == "P" else certificate.Q
    number = model.numbers
    definite: set[int] = set()
    for name in model.reachable:
        checkpoint(f"checking {letter} of mode {name}")
        mode, label = model.modes[name], f"{letter}_{number[name]} (mode {name!r})"
        P = given.get(number[name])
        if P is None or P.shape != (mode.size, mode.size) or not np.isfinite(P).all():
            raise CheckError(f"{label} is missing, or is not a finite {mode.size}x{mode.size} matrix.")
        spread = np.sqrt(np.abs(P.diagonal()))
        if id(P) not in definite:
            if (np.abs(P - P.T) > 1e-14 * np.outer(spread, spread)).any():
                raise CheckError(f"{label} is not symmetric.")
            if not _largest(-P, spread) < -headroom:
                raise CheckError(f"{label} is not positive definite.")
            definite.add(id(P))
        A, B = mode.explicit if letter == "P" else (mode.explicit[0].T, mode.C.T)
        A = A + certificate.decay * np.eye(mode.size)
        worst = _largest(drift(A, symmetric(P)) + B @ B.T, flow_scale(A, P))
        if not worst < -headroom:
            raise CheckError(f"{label} violates its flow inequality (relative eigenvalue {worst:.2g}).")
    for step in model.live_transitions:
        before, after = (given[number[end]] for end in (step.source, step.target)[:: 1 if letter == "P" else -1])
        if step.reset is None and np.array_equal(before, after):
            continue
        M = None if step.reset is None else dense(step.reset if letter == "P" else step.reset.T)
        worst = _largest(congruence(M, before) / certificate.jump_gain - after, np.sqrt(after.diagonal()))
        if not worst <= JUMP_ROUND_OFF - 10 * headroom:
            raise CheckError(f"{letter} violates the jump inequality of {step} (relative eigenvalue {worst:.2g}).")
