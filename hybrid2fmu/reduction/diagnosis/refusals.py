"""Find why a model has no certificate, what is proved about that, and what to try."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.frequency import axis_width, is_stable
from hybrid2fmu.model.matrices import Array, is_invertible
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.diagnosis.eigenvalues import stays_within
from hybrid2fmu.reduction.diagnosis.growth import Growth, GrowthSearch
from hybrid2fmu.reduction.diagnosis.remedies import Remedies
from hybrid2fmu.reduction.findings import Finding, Refusal, finding
from hybrid2fmu.reduction.lmi.status import NotFound, Status
from hybrid2fmu.reduction.request import Goal, Request
from hybrid2fmu.reduction.transforms.stage import Stage

_BEST_EFFORT = finding("use_best_effort")


def status_of(failure: NotFound | CheckError) -> Status:
    """When the proof refuses what a search has found, round-off is the likely cause."""
    return Status.ROUND_OFF if isinstance(failure, CheckError) else failure.status


class Diagnosis:
    """What is known of the stability of a stage's model."""

    def __init__(self, stage: Stage, goal: Goal, request: Request) -> None:
        self.stage, self.goal, self.request = stage, goal, request
        self.dwell_time = request.dwell_time if stage.model.live_transitions else 0.0

    @cached_property
    def _growth(self) -> GrowthSearch:
        poles = {name: response.all_poles() for name, response in self.stage.responses.items()}
        return GrowthSearch(self.stage.model, poles)

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self.stage, self._growth.poles, self.request)

    @cached_property
    def _amplification(self) -> Growth | None:
        has_resets = any(step.reset is not None for step in self.stage.model.live_transitions)
        return self._growth.amplifying_resets() if has_resets else None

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
        if self.stage.projected or self.stage.middle:  # The proof of that step has shown it to be stable.
            return
        is_stable_alone = all(map(is_stable, self._growth.poles.values()))
        if self.stage.original.sample_time and not (is_stable_alone and self.has_tame_resets):
            raise _in_discrete_time(self.stage.original)
        if not is_stable_alone:
            raise self._for_unstable_modes()
        if (growth := self._amplification) and not self.dwell_time:
            cause = finding("amplifying_resets", transitions=list(map(str, growth.transitions)), factor=growth.factor)
            raise Refusal("unstable", cause, *self._advice(), scenario=self._scenario(growth, 0.0))

    def refusal(self, failures: Sequence[NotFound | CheckError]) -> Refusal:
        """For a model on which every attempt has failed. It says whether that is a proof."""
        last = failures[-1]
        if all(status_of(failure) is Status.ROUND_OFF for failure in failures):
            other = "--solver auto" if self.request.solver != "auto" else "a lower --order"
            cause = finding(
                "solver_failure", reason=str(last), is_refused_by_proof=isinstance(last, CheckError), other_option=other
            )
            return Refusal("solver_failure", cause)
        if self.stage.original.sample_time:
            return _in_discrete_time(self.stage.original)
        if self.dwell_time != "auto" and (growth := self._growth.periodic(self.dwell_time)):
            steps = [
                (wait, step.source, step.event) for step, wait in zip(growth.transitions, growth.waits, strict=True)
            ]
            cause = finding("growing_sequence", steps=steps, factor=growth.factor)
            return Refusal("unstable", cause, *self._advice(), scenario=self._scenario(growth, self.dwell_time))
        if status_of(last) is Status.INFEASIBLE:
            return Refusal("no_gramians", finding("infeasible"), *self._advice())
        reasons = list(dict.fromkeys(str(failure).rstrip(".") for failure in failures))
        return Refusal("none_found", finding("none_found", reasons=reasons), *self._advice())

    def _advice(self) -> list[Finding]:
        if not self.stage.model.live_transitions:
            return [finding("use_better_coordinates"), _BEST_EFFORT]
        return [*self._remedies.for_switching(self.goal, self.dwell_time, self.has_tame_resets), _BEST_EFFORT]

    def _scenario(self, growth: Growth, dwell_time: float) -> Scenario | None:
        """The events between vertices are not the user's, and the input that stands for the offsets is not either."""
        if self.request.model.parameters:
            return None
        found = self._growth.scenario(growth, dwell_time)
        return Scenario(found.time, found.inputs[:, : len(self.stage.original.inputs)], found.events, found.name)

    def _for_unstable_modes(self) -> Refusal:
        poles = self._growth.poles
        unstable = [name for name in poles if not is_stable(poles[name])]
        faults = [_fault(name, self.stage.model.modes[name], poles[name]) for name in unstable]
        if doubt := next((one for one in faults if one.kind in ("ill_conditioned_mode", "stiff_mode")), None):
            return Refusal("none_found", doubt, _BEST_EFFORT)
        grows = any(one.kind == "unstable_mode" for one in faults)
        findings = [finding("modes_do_not_decay", faults=faults, grows=grows)]
        if grows:
            findings.append(finding("looks_discrete" if all(map(_looks_discrete, poles.values())) else "check_signs"))
        worst = max(unstable, key=lambda name: poles[name].real.max())
        findings += self._remedies.for_unstable_mode(worst, self.has_tame_resets)
        return Refusal("unstable" if grows else "no_gramians", *findings, _BEST_EFFORT)


def _fault(name: str, mode: Mode, poles: Array) -> Finding:
    """What is wrong with a mode that is not clearly stable."""
    pole, width, fastest = poles[np.argmax(poles.real)], axis_width(poles), np.abs(poles).max()
    on_axis = poles[poles.real >= -width]
    distance = pole.real if pole.real > 100 * width else 1e-4 * fastest
    if distance and not stays_within(mode.explicit[0], pole, distance):
        return finding("ill_conditioned_mode", mode=name, pole=pole)
    if pole.real > 100 * width:
        return finding("unstable_mode", mode=name, pole=pole)
    if pole.real < 0 and np.abs(on_axis).max() <= 100 * width and is_invertible(mode.A):
        return finding("stiff_mode", mode=name, slowest=pole.real, fastest=fastest)
    frequency, has_integrator = np.abs(on_axis.imag).max(), bool(np.abs(on_axis).min() <= 100 * width)
    least = 100 * width
    if not has_integrator and not is_invertible(mode.A):  # It is a double integrator, which round-off has split.
        has_integrator, least = True, 1e-6 * fastest
    frequency, is_exact = frequency if frequency > least else 0.0, not on_axis.real.any()
    return finding("marginal_mode", mode=name, has_integrator=has_integrator, frequency=frequency, is_exact=is_exact)


def _looks_discrete(poles: Array) -> bool:
    return bool(np.abs(poles).max() <= 1 + 1e-9 and poles.real.sum() > 0)


def _in_discrete_time(model: HybridModel) -> Refusal:
    """The solvers saw the bilinear transform of a sampled model, whose growth under switching proves nothing of it."""
    radii = {name: np.abs(np.linalg.eigvals(model.modes[name].explicit[0])).max() for name in model.reachable}
    name = max(radii, key=lambda name: radii[name])
    if radii[name] < 1 - 1e-12:
        return Refusal("none_found", finding("sampled_modes_share_nothing"), _BEST_EFFORT)
    cause = finding("sampled_mode_does_not_decay", mode=name, size=radii[name])
    return Refusal("unstable" if radii[name] > 1 + 1e-12 else "none_found", cause, _BEST_EFFORT)
