"""Choose the shift for a horizon: more makes the modes easier to certify, and costs exp(shift · horizon)."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.frequency import is_stable
from hybrid2fmu.proof.horizon import Horizon
from hybrid2fmu.proof.system import BallMode
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.transforms.stage import Stage

log = logging.getLogger(__name__)

_EXPONENTS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 13.0, 20.0)
"""The shift beyond the fastest growth of a mode, times the horizon."""
_LARGEST_GROWTH = 25.0


def shifts(stage: Stage, seconds: float) -> list[float]:
    """The shifts worth trying, smallest first."""
    poles = {name: response.poles for name, response in stage.responses.items()}
    name = max(poles, key=lambda name: poles[name].real.max())
    growth = max(0.0, float(poles[name].real.max()))
    if growth * seconds > _LARGEST_GROWTH:
        raise Refusal(
            "unstable", finding("grows_within_horizon", mode=name, exponent=growth * seconds, seconds=5 / growth)
        )
    return [growth + exponent / seconds for exponent in _EXPONENTS if exponent or all(map(is_stable, poles.values()))]


def discounted(stage: Stage, seconds: float, shift: float) -> Stage:
    """After the horizon's step."""
    step = Horizon(seconds, shift)

    def undone(mode: BallMode) -> BallMode:
        A = mode.explicit.A + shift * np.eye(mode.size)
        return replace(mode.explicit, A=A, C=mode.C * (1 / step.factor), D=mode.D * (1 / step.factor))

    return replace(stage.then(step, lambda reduced: reduced.changed(undone)), shift=shift, last_exact=stage.exact)


def best_discounted(stage: Stage, seconds: float, rank: Callable[[Stage], tuple[int, float] | None]) -> Stage:
    """With the shift of least ``rank``, which is None where a shift has no Gramians."""
    best: tuple[tuple[int, float], Stage] | None = None
    for shift in shifts(stage, seconds):
        log.info("Trying a shift of %.3g for the horizon.", shift)
        shifted = discounted(stage, seconds, shift)
        if (found := rank(shifted)) is None:
            continue
        if best is not None and found[0] >= best[0][0] and found[1] >= best[0][1]:
            break
        best = min(best or (found, shifted), (found, shifted), key=lambda pair: pair[0])
    # If none works, the search on the last one will say why.
    return shifted if best is None else best[1]
