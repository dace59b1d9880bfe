"""Choose the shift for a horizon: more makes the modes easier to certify, and costs exp(shift · horizon)."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid2fmu.errors import CertificationError
from hybrid2fmu.model.frequency import is_stable
from hybrid2fmu.proof.horizon import Horizon
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.prepare.prepared import Prepared

log = logging.getLogger(__name__)

_EXPONENTS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 13.0, 20.0)
"""The shift beyond the fastest growth of a mode, times the horizon."""
_LARGEST_GROWTH = 25.0


def shifts(prepared: Prepared, seconds: float) -> list[float]:
    """The shifts worth trying, smallest first."""
    poles = {name: response.poles for name, response in prepared.responses.items()}
    name = max(poles, key=lambda name: poles[name].real.max())
    growth = max(0.0, float(poles[name].real.max()))
    if growth * seconds > _LARGEST_GROWTH:
        raise CertificationError(
            f"Proved unstable: mode {name!r} grows by exp({growth * seconds:.3g}) within the horizon, so no bound "
            f"would be of use. Try --horizon {5 / growth:.2g}.",
            "unstable",
        )
    return [growth + exponent / seconds for exponent in _EXPONENTS if exponent or all(map(is_stable, poles.values()))]


def discounted(prepared: Prepared, seconds: float, shift: float) -> Prepared:
    """After the horizon's step."""
    step = Horizon(seconds, shift)

    def undone(mode: BallMode) -> BallMode:
        A = mode.explicit.A + shift * np.eye(mode.size)
        return replace(mode.explicit, A=A, C=mode.C * (1 / step.factor), D=mode.D * (1 / step.factor))

    def restore(reduced: System) -> System:
        return reduced.changed(undone)

    return replace(prepared.then(step, restore), shift=shift, physical=prepared.physical or prepared)


def best_discounted(
    prepared: Prepared, seconds: float, rank: Callable[[Prepared], tuple[int, float] | None]
) -> Prepared:
    """With the shift of least ``rank``, which is None where a shift has no Gramians."""
    best: tuple[tuple[int, float], Prepared] | None = None
    for shift in shifts(prepared, seconds):
        log.info("Trying a shift of %.3g for the horizon.", shift)
        shifted = discounted(prepared, seconds, shift)
        if (found := rank(shifted)) is None:
            continue
        if best is not None and found[0] >= best[0][0] and found[1] >= best[0][1]:
            break
        best = min(best or (found, shifted), (found, shifted), key=lambda pair: pair[0])
    # If none works, the search on the last one will say why.
    return shifted if best is None else best[1]
