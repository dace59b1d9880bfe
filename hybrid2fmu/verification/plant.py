"""What is asked of the user's own FMU before the campaign, and what is said of it afterwards."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.conditions import listed
from hybrid2fmu.simulation.agreement import SHARE
from hybrid2fmu.verification.running.dispatch import Dispatcher
from hybrid2fmu.verification.scenarios.survey import FindSettling, ProbeInput
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.fmu_file import Port
from hybrid2fmu.verification.setup.results import Linearity, PlantTest, ScenarioResult, Settling

log = logging.getLogger(__name__)


def needs_a_survey(bench: Bench) -> bool:
    """Where only tolerances judge, the runs' lengths are known. An input without a range is still probed."""
    return not (bench.is_approximate and np.isfinite(bench.input_limits).all())


def surveyed(bench: Bench, run: Dispatcher) -> tuple[Bench, list[str]]:
    """The bench with what the plant has shown of itself, and the reasons to fail that this gave.

    Raises InputError if the plant is not linear in an input that has no range, since no test could then cover it.
    """
    plant = Path(bench.original.path).name
    log.info("Finding how long %s takes to settle.", plant)
    settling = next(run([FindSettling()]))
    if not isinstance(settling, Settling):
        return bench, [f"With its inputs held, {plant} could not be run. {settling.message}"]
    bench = replace(bench, settling=settling)
    if settling.is_outgrown and not bench.only_measures:
        return bench, [
            f"The linear model diverges and {plant} does not. It was taken at an unstable point, with a pole at "
            f"{bench.linear_poles.real.max():+.4g} 1/s, which the plant soon leaves. Start the plant where it operates."
        ]
    unranged = [] if bench.only_measures else np.flatnonzero(~np.isfinite(bench.input_limits).all(axis=0)).tolist()
    probes = []
    for index, found in zip(unranged, run(map(ProbeInput, unranged)), strict=True):
        log.info("Probing the input %s, which has no range.", bench.original.inputs[index].fmu_name)
        probes.append(Linearity(index, 0, 0, found.message) if isinstance(found, ScenarioResult) else found)
    if bent := [probe for probe in probes if probe.fault]:
        raise InputError(_request_for_ranges(bench, bent))
    return replace(bench, probes=probes), []


def _request_for_ranges(bench: Bench, bent: list[Linearity]) -> str:
    file = bench.original
    ports = [file.inputs[probe.index] for probe in bent]
    sentences = [
        f"{Path(file.path).name} is not linear in the input {port.fmu_name}, which has no range: {probe.fault}"
        for port, probe in zip(ports[:3], bent, strict=False)
    ]
    if file.event_indicators and not (bench.reduced.given and bench.reduced.given.fires_itself):
        sentences.append(
            f"The plant has events of its own ({_counted(file.event_indicators)}), which the replacement lacks."
        )
    options = " ".join(f"--range {port.name}=LOW:HIGH" for port in ports)
    return " ".join([*sentences, f"Tell build or import the values that occur in use: {options}"])


@dataclass(frozen=True, eq=False)
class PlantEvidence:
    """All that the tests showed against the user's own FMU, and what they tried."""

    bench: Bench
    total: PlantTest
    shifted_errors: dict[str, float]
    """Each output's largest error in the runs that tolerances judged, once the events may be shifted."""

    @staticmethod
    def of(bench: Bench, results: list[ScenarioResult]) -> PlantEvidence | None:
        """None unless the original is another tool's FMU, and some scenario ran."""
        tests = [result.plant_test for result in results if result.plant_test]
        judged = [result.shifted_errors for result in results if result.shifted_errors]
        shifted = {name: max(own[name] for own in judged) for name in judged[0]} if judged else {}
        return PlantEvidence(bench, reduce(PlantTest.joined, tests), shifted) if tests else None

    @property
    def errors(self) -> dict[str, float]:
        """Each output's largest difference from the plant."""
        return dict(zip((port.name for port in self.bench.original.outputs), self.total.errors.tolist(), strict=True))

    @property
    def _driven(self) -> list[Port]:
        return [*self.bench.original.inputs, *self.bench.original.parameters]

    @property
    def unfired_indicators(self) -> int:
        """How many of the plant's event indicators were not seen to change their sign."""
        return self.bench.original.event_indicators - len(self.total.fired_indicators)

    def as_dict(self) -> dict[str, Any]:
        """The keys that ``--json`` has for a plant."""
        names = (port.name for port in self._driven)
        return {
            "plant_errors": self.errors,
            "tested_ranges": dict(zip(names, self.total.input_ranges.T.tolist(), strict=True)),
            "longest_run": self.total.duration,
            "unfired_event_indicators": self.unfired_indicators,
        }

    @property
    def errors_in_words(self) -> str:
        """As in "core 0.2 K and wall 0.1 K"."""
        pairs = zip(self.bench.original.outputs, self.total.errors, strict=True)
        words = listed([f"{port.name} {error:.3g} {port.unit}".rstrip() for port, error in pairs])
        return f"{words}, before an FMU's outputs overflowed" if self.total.has_overflowed else words

    def lines(self) -> dict[str, str]:
        """The error, the inputs, the length of the runs and the plant's own events, in words and by title."""
        file = self.bench.original
        found = {
            "Error": f"the largest found against {Path(file.path).name}: {self.errors_in_words}",
            "Inputs": f"tested with {listed(self._ranges())}",
            "Runs": f"of up to {self.total.duration:.4g} s{self._settling()}",
        }
        if self.shifted_errors and self.bench.tolerances is not None:
            pairs = zip(file.outputs, self.bench.tolerances, strict=True)
            parts = [f"{p.name} {self.shifted_errors[p.name]:.3g} of {own:.3g} {p.unit}".rstrip() for p, own in pairs]
            is_shifted = self.bench.reduced.given is not None and self.bench.reduced.given.has_own_events
            shift = f", with each event shifted by up to {100 * SHARE:g} % of the time since the last" * is_shifted
            found["Tolerance"] = f"the tests used {listed(parts)}{shift}"
        return found | ({"Events": self._events()} if file.event_indicators else {})

    def _ranges(self) -> list[str]:
        probes, words = {probe.index: probe for probe in self.bench.probes}, []
        for index, port in enumerate(self._driven):
            low, high = self.total.input_ranges[:, index]
            words.append(f"{port.name} from {low:.6g} to {high:.6g} {port.unit}".rstrip())
            if probe := probes.get(index):
                words[-1] += f" (it has no range, and the plant is linear from {probe.low:.2g} to {probe.high:.2g})"
        return words

    def _settling(self) -> str:
        if (settling := self.bench.settling) is None:
            return ""
        if settling.course == "diverges":
            return "; the plant itself diverges"
        if settling.course == "drifts":
            return f"; the plant had not settled after {settling.length:.4g} s"
        if self.total.duration < settling.length / 2:
            return f", which is too short for the plant to settle: that takes up to {settling.length:.4g} s"
        return ", in which the plant settles"

    def _events(self) -> str:
        file = self.bench.original
        declared = f"the plant declares {_counted(file.event_indicators)}"
        if not self.unfired_indicators:
            return f"{declared}, and the tests fired all"
        lacking = "The replacement lacks the plant's own events, and what those do is untested"
        if self.bench.reduced.given is not None and self.bench.reduced.given.fires_itself:
            lacking = "The replacement warns its host at a guard whose successor was never seen"
        if file.kind == "cs":
            return f"{declared}, and Co-Simulation hides whether a test fired any. {lacking}"
        return f"{declared}, of which no test fired {self.unfired_indicators}. {lacking}"


def _counted(indicators: int) -> str:
    return "1 event indicator" if indicators == 1 else f"{indicators} event indicators"
