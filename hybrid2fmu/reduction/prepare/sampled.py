"""Map a sampled model to continuous time for the solvers, and word their refusals in its own terms."""

from dataclasses import replace
from functools import partial

import numpy as np

from hybrid2fmu.errors import CertificationError, CheckError, InputError
from hybrid2fmu.model.sampled import has_pole_at_minus_one
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.ball import Ball, solve
from hybrid2fmu.proof.bilinear import Bilinear
from hybrid2fmu.proof.system import BallMode, System
from hybrid2fmu.reduction.prepare.prepared import Prepared


def as_given(model: HybridModel) -> Prepared:
    """The model before any step."""
    if model.sample_time and any(mode.is_singular for mode in model.modes.values()):
        raise InputError("a sampled model needs an invertible E. Eliminate its algebraic equations.")
    return Prepared.of(model)


def in_continuous_time(prepared: Prepared) -> Prepared:
    """After the bilinear step, if the model is sampled."""
    if (sample_time := prepared.original.sample_time) is None:
        return prepared
    try:
        if not any(has_pole_at_minus_one(mode.explicit.A.high) for mode in prepared.system.modes.values()):
            return prepared.then(Bilinear(sample_time), partial(_restored, sample_time))
    except CheckError:
        pass
    raise CertificationError(
        "None found: a mode has a pole at -1, so a state changes sign at every sample and never decays. It cannot be "
        "kept whole in every mode. Damp it, or leave it out of the model."
    )


def _restored(sample_time: float, reduced: System) -> System:
    def mapped(given: BallMode) -> BallMode:
        mode = given.explicit
        one, size, half = np.eye(mode.size), mode.size, mode.A * (sample_time / 2)
        solved = solve(-half + one, Ball.block([[one, mode.B * (sample_time / 2)]]))
        inverse, B = solved[:, :size], solved[:, size:]
        return replace(mode, A=inverse * 2.0 - one, B=B * 2.0, C=mode.C @ inverse, D=mode.D + mode.C @ B)

    return reduced.changed(mapped)


def reworded(model: HybridModel, error: CertificationError) -> CertificationError:
    """The solvers' reasons and remedies are about the continuous twin, whose growth proves nothing of the model."""
    if error.cause in ("too_large", "solver_failure", "tolerance_not_met") or "pole at -1" in str(error):
        return error
    radii = {name: np.abs(np.linalg.eigvals(model.modes[name].explicit[0])).max() for name in model.reachable}
    name = max(radii, key=lambda name: radii[name])
    if radii[name] >= 1 - 1e-12:
        return CertificationError(
            f"Mode {name!r} has a pole of size {radii[name]:.6g}, which does not decay, and it cannot be kept whole in "
            "every mode. Stabilise the mode, or use --best-effort.",
            "unstable" if radii[name] > 1 + 1e-12 else "none_found",
        )
    return CertificationError(
        "None found: every mode decays, but the solvers found no Gramians for all switching. A dwell time is not "
        "offered in discrete time. Reduce each mode alone, or use --best-effort."
    )
