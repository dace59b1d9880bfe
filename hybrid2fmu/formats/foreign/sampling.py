"""Whether a set of matrices is in discrete time: what its file says, what the user says, and what its poles suggest."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.mode import Mode

log = logging.getLogger(__name__)

_HOW = "--sample-time SECONDS, or sample_time in a model file"
_LARGEST_EXAMINED = 600


@dataclass(frozen=True)
class Sampling:
    """A file's mark of discrete time: the variable that makes it, and the sample time if it gives one."""

    mark: str
    seconds: float | None = None


def sample_time(mode: Mode, said: Sampling | None, given: float | None) -> float | None:
    """The sample time of ``mode``, from its file's mark and the user's word. None for continuous time."""
    if said is None:
        return given
    if said.seconds is None and given is None:
        raise InputError(
            f"the model is marked discrete-time, by {said.mark}, but has no sample time. Give one with {_HOW}."
        )
    if said.seconds and given and not math.isclose(said.seconds, given, rel_tol=1e-6):
        raise InputError(
            f"{said.mark} gives a sample time of {said.seconds:g} s, not {given:g} s. Use the file's, or mend the file."
        )
    if given is None and _looks(mode) == "continuous":  # then a dt is more likely the step of a simulation
        raise InputError(
            f"the model is marked discrete-time, by {said.mark}, but it is stable only as a continuous-time one. Save "
            f"it without {said.mark} if that is no sample time, or confirm it with {_HOW}."
        )
    return given or said.seconds


def warn_of_other_time(label: str, mode: Mode, is_sampled: bool) -> None:
    """Give a hint if the mode would be stable only in the other kind of time."""
    looks = _looks(mode)
    if looks == "discrete" and not is_sampled:
        log.warning(
            "Mode %s is unstable, with every eigenvalue inside the unit circle. Is it discrete-time? If so, say it "
            "with %s.",
            label,
            _HOW,
        )
    if looks == "continuous" and is_sampled:
        log.warning("Mode %s is unstable in discrete time, and stable in continuous time. Is it really sampled?", label)


def _looks(mode: Mode) -> str:
    if mode.size > _LARGEST_EXAMINED or mode.is_singular:
        return ""
    poles = np.linalg.eigvals(mode.explicit[0])
    if np.abs(poles).max() <= 1 + 1e-9:
        return "discrete" if poles.real.max() > 0.5 else ""
    return "continuous" if poles.real.max() <= 1e-9 else ""
