"""Map a sampled model to continuous time for the solvers, by the bilinear transform."""

from dataclasses import replace
from functools import partial

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.sampled import has_pole_at_minus_one
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.bilinear import Bilinear
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.findings import Refusal, finding
from hybrid2fmu.reduction.transforms.stage import Stage


def in_continuous_time(stage: Stage) -> Stage:
    """After the bilinear step, if the model is sampled."""
    if (sample_time := stage.original.sample_time) is None:
        return stage
    try:
        if not any(has_pole_at_minus_one(mode.explicit.A.high) for mode in stage.system.modes.values()):
            return stage.then(Bilinear(sample_time), partial(in_discrete_time, sample_time))
    except CheckError:
        pass
    raise Refusal("none_found", finding("pole_at_minus_one"))


def in_discrete_time(sample_time: float, reduced: System) -> System:
    """The inverse of the bilinear transform."""

    def mapped(given: BallMode) -> BallMode:
        mode = given.explicit
        one, size, half = np.eye(mode.size), mode.size, mode.A * (sample_time / 2)
        solved = solve(-half + one, Ball.block([[one, mode.B * (sample_time / 2)]]))
        inverse, B = solved[:, :size], solved[:, size:]
        return replace(mode, A=inverse * 2.0 - one, B=B * 2.0, C=mode.C @ inverse, D=mode.D + mode.C @ B)

    return reduced.changed(mapped)
