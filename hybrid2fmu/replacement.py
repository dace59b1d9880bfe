"""From a plant's FMU to the reduced model that can replace it: recover its model, run the plant, and reduce."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.formats.fmu.recovery.instance import PlantFailure
from hybrid2fmu.formats.fmu.recovery.plant import NotRecoverable, PlantOptions, opened, recovered
from hybrid2fmu.formats.fmu.recovery.runs import outputs_of
from hybrid2fmu.formats.fmu.switches import description_of
from hybrid2fmu.formats.fmu.variables import parameters_of
from hybrid2fmu.formats.importing import import_plant
from hybrid2fmu.formats.readers.variables import shortened
from hybrid2fmu.formats.tables.scenario_file import load_scenario
from hybrid2fmu.model.frequency import Response, is_stable
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.api import reduction_for
from hybrid2fmu.reduction.request import Request
from hybrid2fmu.reduction.result import Reduction
from hybrid2fmu.simulation.plan import LEAST_SAMPLES, plan_with_switches
from hybrid2fmu.simulation.reference_runs import ReferenceRuns
from hybrid2fmu.simulation.step_runs import SAMPLES, step_runs, working_ranges
from hybrid2fmu.threads import one_blas_thread

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plant:
    """The FMU at ``path``, and its ``model``. It is tested in runs of these ``run_lengths``, if there are any.

    ``doubts`` say where the plant is not like its model.
    """

    path: Path
    options: PlantOptions
    model: HybridModel
    run_lengths: Sequence[float] = ()
    doubts: Sequence[str] = ()
    is_approximate: bool = False
    """Whether the plant is more than one linear model for each position of its switches."""

    @staticmethod
    @one_blas_thread()
    def read(path: Path, options: PlantOptions) -> "Plant":
        """An FMU that cannot be explored is linearised at its start."""
        try:
            found, doubts = recovered(path, options), []
        except NotRecoverable as refusal:
            if options.at:
                raise
            log.warning("%s It is linearised at its start instead.", refusal)
            found, doubts = None, [str(refusal)]
        if found is not None and not found.is_switched_linear:
            return Plant(path, options, found.model, found.run_lengths, found.doubts, is_approximate=True)
        model = import_plant(path, options)
        if found is None:
            return Plant(path, options, model, doubts=doubts)
        # Without a range or a steady state, an output has no swing that a tolerance could be a share of.
        has_swings = all(one.range for one in model.inputs)
        has_swings = has_swings and all(is_stable(Response(mode).poles) for mode in model.modes.values())
        return Plant(path, options, model, found.run_lengths if has_swings else (), found.doubts)

    @cached_property
    def frozen_parameters(self) -> list[str]:
        """Those of the FMU that the model does not have."""
        kept = {name for one in self.model.parameters for name in (one.fmu_name, one.name, one.description)}
        return [name for name in parameters_of(description_of(self.path)) if name not in kept]

    @one_blas_thread()
    def reduced(self, seed: int, **arguments: Any) -> Reduction:
        """``arguments`` are those of ``reduce``. Unless they set another goal, the plant's runs choose the order."""
        if self.frozen_parameters:
            log.warning(
                "These parameters of %s are frozen at their values: %s. --at NAME=LOW,HIGH keeps one.",
                self.path.name,
                shortened(self.frozen_parameters),
            )
        tolerance = arguments["tolerance"]
        limits = tolerance if isinstance(tolerance, Mapping) and self.is_approximate else {}
        request = Request.of(self.model, **{**arguments, "tolerance": None if limits else tolerance})
        is_chosen_by_runs = request.is_default and request.evidence == "proof" and request.method != "paper"
        is_chosen_by_runs = is_chosen_by_runs and not (request.dwell_time or request.horizon)
        runs = None
        if self.run_lengths and (is_chosen_by_runs or self.is_approximate):
            runs = self._reference_runs(limits, seed)
        found = reduction_for(replace(request, runs=runs) if is_chosen_by_runs else request)
        # A user who has set the size of a model without events of its own has left its error to the bounds.
        if runs is None or not (is_chosen_by_runs or self.model.has_own_events or self.model.parameters):
            return found
        tests: dict[str, Any] = {"tolerances": runs.tolerances, "run_lengths": list(self.run_lengths)}
        record = replace(found.record, **tests, is_approximate=self.is_approximate)
        return replace(found, model=found.model.replace(reduction=record), record=record)

    def _reference_runs(self, limits: Mapping[str, float], seed: int) -> ReferenceRuns | None:
        """None if the plant gets through no run. The tests then say where it stops."""
        model, plans, outputs = self.model, [], []
        with located("tolerance"):
            known = [one.name for one in model.outputs if not one.hidden]
            for name, limit in limits.items():
                if name not in known:
                    raise unknown("output", name, known)
                if not 0 < limit < np.inf:
                    raise InputError(f"the limit of {name!r} is {limit!r}. Give a number above zero.")
        log.info("Running the plant, for runs to compare with.")
        with opened(self.path, self.options) as found:
            assert found is not None and model.switching is not None
            plant, ports = found
            nominals = {entry.name: entry.nominal for entry in ports.inputs}
            ranges = working_ranges(model.inputs, np.array([nominals[u.fmu_name or u.name] for u in model.inputs]))
            fixed = [one.name for one in model.parameters if (one.fmu_name or one.name) not in nominals]
            runs = [(run, SAMPLES) for run in step_runs(model, ranges, self.run_lengths, fixed, seed)]
            runs += [(load_scenario(file, model), LEAST_SAMPLES) for file in self.options.scenarios]
            for run, samples in runs:
                plan = plan_with_switches(
                    run, model.events, model.switching.switches, model.switching.event_at, samples
                )
                with suppress(PlantFailure):
                    outputs.append(outputs_of(plant, ports.discrete, model, plan))
                    plans.append(plan)
        if not plans:
            return None
        try:
            return ReferenceRuns.of(model, plans, outputs, limits)
        except InputError:
            causes = " ".join(self.doubts) or "Its next mode may depend on more than linear guards can tell."
            raise InputError(
                f"{self.path}: the automaton that was recovered switches without end, where the plant does not. "
                f"{causes} Narrow the ranges of its inputs with --range, or replace that part of the plant by a "
                "simpler one."
            ) from None
