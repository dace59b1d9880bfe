"""Propose the ellipsoids for one reduced model, within an effort that is about that of finding the model."""

import logging
from contextlib import suppress

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.ball import Ball
from hybrid2fmu.proof.peak import Box, Ellipsoid
from hybrid2fmu.proof.peak_chain import PeakStage
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import Lyapunov, congruence
from hybrid2fmu.reduction.evidence.peaks.ellipsoids import EllipsoidSearch, Found, score
from hybrid2fmu.reduction.evidence.peaks.error import ScaledError
from hybrid2fmu.reduction.evidence.proposals import Proposal
from hybrid2fmu.reduction.lmi.inequalities import Gramians
from hybrid2fmu.reduction.lmi.status import NotFound

log = logging.getLogger(__name__)

_FIRST_RATES = (0.33, 0.58)
"""As shares of the slowest mode's rate: for an error that is as slow as that, and for one that is far faster."""
_LOWER_RATES = (1.0, 0.35, 0.1, 0.012)
"""As shares of the first, since switching may allow far less."""
_LEAST_FADING = 8.0
_MOST_ROUNDS = 20
"""Where a round of the augmented Lagrangian is cheap, it may take this many. It ends sooner once it has converged."""
_OWN_ELLIPSOIDS = 3
"""This many of the worst outputs get an ellipsoid of their own, where that is cheap."""
_SWOLLEN, _FAR_TOO_LARGE = 4.0, 30.0
"""Multiples of the worst single mode's bound beyond which another try is made, if that is cheap and if not."""


def ellipsoids_for(
    full: HybridModel, proposal: Proposal, stage: PeakStage, importance: Array
) -> tuple[list[Ellipsoid], Array]:
    """The witnesses, and the peaks that they seem to give in the original's units. NotFound if there are none.

    ``importance`` is the inverse of what each output of ``full`` may err by, up to a common factor.
    """
    found = proposal.certificate
    sizes = {name: mode.size + proposal.reduced.modes[name].size for name, mode in full.modes.items()}
    work = policy.work(policy.inequality_sizes(full, found.jump_gain > 1, sizes))
    if work > policy.MOST_PEAK_WORK:
        raise NotFound("the model is too large for the dense search, and does not suit the projection")
    log.info("Bounding the peak error.")
    try:
        with np.errstate(all="ignore"):
            error = ScaledError.of(full, proposal)
            search, results = _search(
                error.model, stage, importance, found.decay, found.jump_gain, work <= policy.THOROUGH_PEAK_WORK
            )
    except (np.linalg.LinAlgError, ValueError) as failure:
        raise NotFound(f"the linear algebra broke down ({failure})") from None

    def by_number(X: Gramians | None) -> dict[int, Array]:
        own = search.inequalities.by_mode(X) if X else {}
        return {full.numbers[name]: congruence(error.T[name], P) for name, P in own.items()}

    K = {full.numbers[name]: own for name, own in error.K.items()}
    bounds = np.array([one.bounds for one in results])
    useful = [results[index] for index in sorted(set(bounds.argmin(axis=0)))]
    witnesses = [
        Ellipsoid(K, by_number(one.P), by_number(one.late), search.rate, one.fading, found.decay, found.jump_gain)
        for one in useful
    ]
    return witnesses, stage.spent + bounds.min(axis=0) / stage.scales


def _search(
    error: HybridModel, stage: PeakStage, importance: Array, decay: float, jump_gain: float, is_cheap: bool
) -> tuple[EllipsoidSearch, list[Found]]:
    room = -max(np.linalg.eigvals(mode.A).real.max() for mode in error.modes.values()) - decay
    if not room > 0:
        raise NotFound("a mode does not decay fast enough")
    best: tuple[EllipsoidSearch, Found] | None = None
    failure = NotFound("no rate was tried")
    speed = _speed(error.modes[error.initial_mode], stage.box, importance, decay + room / 3)
    first = room * float(np.interp(np.log10(speed / room), (0.3, 2.5), _FIRST_RATES))
    for share in _LOWER_RATES:
        search = EllipsoidSearch(error, stage.box, share * first, decay, jump_gain)
        try:
            found = _first(search, importance, is_cheap)
        except NotFound as stalled:
            failure = stalled
            continue
        if best is not None and score(best[1], importance) < score(found, importance):
            break
        best = search, found
        # Near the largest rate that switching allows, the ellipsoid swells. Only then does a lower one pay.
        if not is_cheap or score(found, importance) < _SWOLLEN * search.least_score(importance):
            break
    if best is None:
        raise failure
    search, found = best
    results = [found]
    if is_cheap and not search.inequalities.is_lyapunov and len(importance) > 1:
        for output in np.argsort(-found.bounds * importance)[:_OWN_ELLIPSOIDS]:
            with suppress(NotFound):
                results.append(search.refined(found, importance * _mostly(output, len(importance))))
    fading = max(speed, _LEAST_FADING * room)
    for own in (room, fading) if search.inequalities.is_lyapunov else (fading,):
        results.append(search.with_late(found, importance, own, _MOST_ROUNDS // 2 if is_cheap else 1))
    return search, results


def _first(search: EllipsoidSearch, importance: Array, is_cheap: bool) -> Found:
    """By each solver and guess in turn, until one gives an ellipsoid that has not swollen."""
    found, failure = [], NotFound("no solver was tried")
    for solver, height in search.attempts():
        try:
            found.append(search.first(importance, _MOST_ROUNDS if is_cheap else 3, solver, height))
        except NotFound as stalled:
            failure = stalled
            continue
        if score(found[-1], importance) < (_SWOLLEN if is_cheap else _FAR_TOO_LARGE) * search.least_score(importance):
            break
    if not found:
        raise failure
    return min(found, key=lambda one: score(one, importance))


def _speed(mode: Mode, box: Box, importance: Array, shift: float) -> float:
    """The inverse of the mean age of the inputs that make up this mode's error."""
    solver, C = Lyapunov(mode.A + shift * np.eye(mode.size)), mode.C * importance[:, None]
    P = solver.solve(box.image(Ball.of(mode.B)).high)
    return abs(float(np.vdot(C @ P, C) / (np.vdot(solver.adjoint().solve(C.T), P) or 1))) or 1e-100


def _mostly(output: int, count: int) -> Array:
    return np.where(np.arange(count) == output, 1.0, 1e-3)
