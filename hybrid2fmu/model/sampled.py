"""A sampled model's continuous twin, by Tustin's map, which has the same gains at warped frequencies."""

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel

_CLEARANCE = 1e-9


def twin(model: HybridModel) -> HybridModel:
    """For time scales and plots, not for proofs: a pole at −1 is moved a little. A continuous model is its own."""
    if (sample_time := model.sample_time) is None:
        return model

    modes = {name: twin_mode(mode, sample_time) for name, mode in model.modes.items()}
    return model.replace(modes=modes, sample_time=None, reduction=None)


def twin_mode(mode: Mode, sample_time: float) -> Mode:
    """The same for one mode."""
    linear = mode.homogeneous
    (A, B), one = linear.explicit, np.eye(mode.size)
    inverse = np.linalg.inv(A + one * (1 + _CLEARANCE * has_pole_at_minus_one(A)))
    B, D = inverse @ B, linear.D - linear.C @ inverse @ B
    parts = 2 / sample_time * inverse @ (A - one), 2 / sample_time * B[:, :-1], 2 * linear.C @ inverse, D[:, :-1]
    return Mode(
        *parts,
        output=mode.output,
        offset=2 / sample_time * B[:, -1],
        output_offset=D[:, -1],
        corners=[twin_mode(corner, sample_time) for corner in mode.corners],
    )


def from_twin(model: HybridModel, sample_time: float | None) -> HybridModel:
    """The sampled model whose twin this is. It may have no offsets or parameters."""
    if sample_time is None:
        return model

    def mapped(mode: Mode) -> Mode:
        (A, B), one = mode.explicit, np.eye(mode.size)
        inverse = np.linalg.inv(one - A * (sample_time / 2))
        B = inverse @ B * sample_time
        return Mode(2 * inverse - one, B, mode.C @ inverse, mode.D + mode.C @ B / 2, output=mode.output)

    return model.replace(modes={name: mapped(mode) for name, mode in model.modes.items()}, sample_time=sample_time)


def has_pole_at_minus_one(A: Array) -> bool:
    """Whether Tustin's map fails, or nearly does."""
    return bool(np.abs(np.linalg.eigvals(A) + 1).min() < _CLEARANCE / 10)
