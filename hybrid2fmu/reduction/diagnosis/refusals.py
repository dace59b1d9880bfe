"""Say why a model has no certificate, what is proved about that, and what to try."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid2fmu.errors import CertificationError, CheckError
from hybrid2fmu.model.frequency import axis_width, is_stable
from hybrid2fmu.model.matrices import Array, is_invertible
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.reduction.diagnosis.eigenvalues import stays_within
from hybrid2fmu.reduction.diagnosis.growth import Growth, GrowthSearch
from hybrid2fmu.reduction.diagnosis.remedies import Remedies
from hybrid2fmu.reduction.inequalities.problem import BrokeDown, Infeasible, Stalled
from hybrid2fmu.reduction.options import Options
from hybrid2fmu.reduction.orders import Goal
from hybrid2fmu.reduction.plan import Attempt
from hybrid2fmu.reduction.prepare.prepared import Prepared

_BEST_EFFORT = "--best-effort gives a model whose error is tested, not proved."
_MOST_FAULTS = 4


class Diagnosis:
    """What is known of a prepared model's stability. ``first`` is the first attempt of its plan."""

    def __init__(self, prepared: Prepared, goal: Goal, options: Options, first: Attempt) -> None:
        self.prepared, self.goal, self.options, self.first = prepared, goal, options, first
        self.dwell_time = options.dwell_time if prepared.model.live_transitions else 0.0

    @cached_property
    def _growth(self) -> GrowthSearch:
        poles = {name: response.all_poles() for name, response in self.prepared.responses.items()}
        return GrowthSearch(self.prepared.model, poles)

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self.prepared, self._growth.poles, self.options)

    @cached_property
    def _amplification(self) -> Growth | None:
        return self._growth.amplifying_resets()

    @property
    def has_tame_resets(self) -> bool:
        """Whether no cycle of resets was found to amplify the state."""
        return self._amplification is None

    @property
    def slowest_rate(self) -> float:
        """The rate at which the slowest mode decays."""
        return float(-max(poles.real.max() for poles in self._growth.poles.values()))

    def require_stability(self) -> None:
        """Refuse at once what no solver could certify: a mode that does not decay, or resets that amplify."""
        if isinstance(self.first.route, Dissipative):  # Its energy has shown it stable.
            return
        _require_stable_modes(self._growth, self._remedies)
        if (growth := self._amplification) and not self.dwell_time:
            raise CertificationError(
                f"Proved unstable: the resets of the cycle {', '.join(map(str, growth.transitions))} amplify the state "
                f"by {growth.factor:.4g} each time round, so the inequalities are infeasible for events that may come "
                f"at any time. {self._remedy()} Else {_BEST_EFFORT}",
                "unstable",
                self._growth.scenario(growth, 0.0),
            )

    def refusal(self, failures: Sequence[Stalled | CheckError]) -> CertificationError:
        """The error for a plan all of whose attempts have failed. It says whether it is a proof."""
        last = failures[-1]
        if all(isinstance(failure, BrokeDown | CheckError) for failure in failures):
            cause = "the proof refused every reduction that was found, as " * isinstance(last, CheckError)
            other = "--solver auto" if self.options.solver != "auto" else "a lower --order"
            return CertificationError(
                f"Solver failure: {cause}{str(last).rstrip('.')}. That says nothing about the model, and round-off is "
                f"the likely cause. Try {other}, or remove the fastest dynamics from the model first.",
                "solver_failure",
            )
        remedy = f"{self._remedy()} Else {_BEST_EFFORT}"
        if self.dwell_time != "auto" and (growth := self._growth.periodic(self.dwell_time)):
            return CertificationError(
                f"Proved unstable: repeating {growth} multiplies the state by {growth.factor:.4g} each period, so the "
                f"inequalities are infeasible. {remedy}",
                "unstable",
                self._growth.scenario(growth, self.dwell_time),
            )
        if isinstance(last, Infeasible):
            return CertificationError(
                "Proved to have no Gramians: a checked dual certificate shows that the inequalities are infeasible. "
                f"The model may still be stable; no growing event sequence was found. {remedy}",
                "no_gramians",
            )
        reasons = "; ".join(dict.fromkeys(str(failure).rstrip(".") for failure in failures))
        return CertificationError(
            f"None found: {reasons}. That is no proof: Gramians may exist, and no growing event sequence was found "
            f"either. {remedy}"
        )

    def _remedy(self) -> str:
        if not self.prepared.model.live_transitions:
            return "Give the mode in physical states or in a modal form, or remove its fastest dynamics."
        if self.dwell_time == "auto":
            return self._remedies.after_dwell_search(self.has_tame_resets)
        return self._remedies.for_switching(self.goal, self.dwell_time, self.has_tame_resets)


def _require_stable_modes(search: GrowthSearch, remedies: Remedies) -> None:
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
                f"integrators, try --horizon SECONDS; else {_BEST_EFFORT}"
            )
        if pole.real > 100 * width:
            text = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
            faults.append(f"mode {name!r} is unstable: it has the eigenvalue {text}")
            grows = True
        elif pole.real < 0 and np.abs(on_axis).max() <= 100 * width and is_invertible(model.modes[name].A):
            raise CertificationError(
                f"None found: the poles of mode {name!r} span from {pole.real:.2g} to {np.abs(own).max():.2g}, which "
                f"is too stiff for double precision. Remove the fastest dynamics, or try --horizon SECONDS. "
                f"Else {_BEST_EFFORT}"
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
            f"Else {_BEST_EFFORT}",
            "unstable" if grows else "no_gramians",
        )


def _looks_discrete(poles: Array) -> bool:
    return bool(np.abs(poles).max() <= 1 + 1e-9 and poles.real.sum() > 0)
