"""Say why a model has no certificate, what is proved about that, and what to try."""

from collections.abc import Callable

import numpy as np

from hybrid2fmu.errors import CertificationError, CheckError
from hybrid2fmu.model.frequency import axis_width, is_stable
from hybrid2fmu.model.matrices import Array, is_invertible
from hybrid2fmu.reduction.diagnosis.eigenvalues import stays_within
from hybrid2fmu.reduction.diagnosis.growth import GrowthSearch
from hybrid2fmu.reduction.diagnosis.remedies import Remedies
from hybrid2fmu.reduction.gramians import sdp
from hybrid2fmu.reduction.inequalities.problem import Problem, Stalled

_UNCERTIFIED = "--uncertified gives a best-effort reduction with no bound."
_MOST_FAULTS = 4

Remedy = Callable[[], str]
"""Finding what would work takes time, so it is put off until there is a refusal."""


def require_stable_modes(search: GrowthSearch, remedies: Remedies) -> None:
    """Name the modes that are not asymptotically stable, with their eigenvalues."""
    model, poles = search.model, search.poles
    faults, grows = [], False
    for name, own in poles.items():
        if is_stable(own):
            continue
        pole, width = own[np.argmax(own.real)], axis_width(own)
        on_axis = own[own.real >= -width]
        A = model.modes[name].explicit[0]
        reach = pole.real if pole.real > 100 * width else 1e-4 * np.abs(own).max()
        if reach and not stays_within(A, pole, reach):
            raise CertificationError(
                f"None found: mode {name!r} is too ill-conditioned for double precision to tell whether it is stable. "
                f"Round-off alone could give the eigenvalue {pole:.3g} that was computed. Give the mode in better "
                "coordinates: physical states or a modal form, not a companion form. If it has a chain of "
                f"integrators, try --horizon SECONDS; else {_UNCERTIFIED}"
            )
        if pole.real > 100 * width:
            text = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
            faults.append(f"mode {name!r} is unstable: it has the eigenvalue {text}")
            grows = True
        elif pole.real < 0 and np.abs(on_axis).max() <= 100 * width and is_invertible(model.modes[name].A):
            raise CertificationError(
                f"None found: the poles of mode {name!r} span from {pole.real:.2g} to {np.abs(own).max():.2g}, which "
                f"is too stiff for double precision. Remove the fastest dynamics, or try --horizon SECONDS. "
                f"Else {_UNCERTIFIED}"
            )
        else:
            fastest = np.abs(on_axis.imag).max()
            has_zero = bool(np.abs(on_axis).min() <= 100 * width)
            if not has_zero and not is_invertible(model.modes[name].A):  # a double integrator, split by round-off
                has_zero, fastest = True, fastest * (fastest > 1e-6 * np.abs(own).max())
            kinds = ["an integrator (eigenvalue 0)"] * has_zero
            kinds += [f"an undamped oscillation (eigenvalues ±{fastest:.6g}j)"] * bool(fastest > 100 * width)
            precision = ", to working precision" * bool(on_axis.real.any())
            faults.append(f"mode {name!r} is not stable: it has {' and '.join(kinds)}{precision}")
    if faults:
        verdict = "Proved unstable" if grows else "Proved to have no Gramians"
        remedy = "Check the signs in A, or close the loop first. " * grows
        if grows and all(map(_looks_discrete, poles.values())):
            remedy = (
                "Every eigenvalue lies within the unit circle, as those of a stable discrete-time model do. If it "
                "is one, give it a sample_time, or import it with --sample-time; if not, close the loop first. "
            )
        if len(faults) > _MOST_FAULTS + 1:
            faults[_MOST_FAULTS:] = [f"{len(faults) - _MOST_FAULTS} more modes do not decay"]
        worst = max((name for name in poles if not is_stable(poles[name])), key=lambda name: poles[name].real.max())
        remedy += remedies.for_lasting_poles(worst, not search.amplifying_resets())
        raise CertificationError(
            f"{verdict}: {'; '.join(faults)}. A bound for all time needs every reachable mode to be stable. {remedy} "
            f"Else {_UNCERTIFIED}",
            "unstable" if grows else "no_gramians",
        )


def _looks_discrete(poles: Array) -> bool:
    return bool(np.abs(poles).max() <= 1 + 1e-9 and poles.real.sum() > 0)


def require_tame_resets(search: GrowthSearch, remedy: Remedy) -> None:
    """Refuse a cycle of resets that amplifies: events may come at one instant."""
    if growth := search.amplifying_resets():
        path = ", ".join(map(str, growth.transitions))
        raise CertificationError(
            f"Proved unstable: the resets of the cycle {path} amplify the state by {growth.factor:.4g} each time "
            f"round, so the inequalities are infeasible for events that may come at any time. {remedy()} "
            f"Else {_UNCERTIFIED}",
            "unstable",
            search.scenario(growth, 0.0),
        )


def require_no_growth(search: GrowthSearch, dwell_time: float, remedy: Remedy) -> None:
    """Refuse a model for which a growing periodic event sequence is found."""
    if growth := search.periodic(dwell_time):
        raise CertificationError(
            f"Proved unstable: repeating {growth} multiplies the state by {growth.factor:.4g} each period, "
            f"so the inequalities are infeasible. {remedy()} Else {_UNCERTIFIED}",
            "unstable",
            search.scenario(growth, dwell_time),
        )


def no_certificate(failure: Stalled, problem: Problem | None, remedy: Remedy) -> CertificationError:
    """The error when no instability was found either."""
    if isinstance(failure, sdp.Infeasible) and problem is not None and sdp.proves_infeasible(problem):
        return CertificationError(
            "Proved to have no Gramians: a checked dual certificate shows that the inequalities are infeasible. "
            f"The model may still be stable; no growing event sequence was found. {remedy()} Else {_UNCERTIFIED}",
            "no_gramians",
        )
    if isinstance(failure, sdp.Failed):
        return CertificationError(
            f"Solver failure: {failure}. That says nothing about the model. Try --solver iteration, or "
            f"--dwell-time auto. Else {_UNCERTIFIED}",
            "solver_failure",
        )
    return CertificationError(
        f"None found: {failure}. That is no proof: Gramians may exist, and no growing event sequence was found "
        f"either. {remedy()} Else {_UNCERTIFIED}"
    )


def refused_by_the_proof(refusal: CheckError) -> CertificationError:
    """The error when Gramians were found, and did not stand up to the proof."""
    return CertificationError(
        f"Solver failure: the proof refused every reduction that was found, as {refusal} Round-off is the likely "
        "cause. Ask for a lower order, or remove the fastest dynamics from the model first.",
        "solver_failure",
    )
