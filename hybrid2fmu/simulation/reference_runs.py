"""A plant's runs, and by what share of its tolerances a model misses them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.simulation.agreement import compared, default_tolerances, mode_output_values, played
from hybrid2fmu.simulation.plan import Plan

_AIM = 0.5
"""A reduction may use this share of what the unreduced model leaves of the tolerance. The rest is for other inputs."""
_GUARD_SHARE, _WARNING_SHARE = 0.3, 10.0
"""A signal that a guard reads should be this many times as exact as its swing alone asks, since it times an event.
One that only warns may be far less so."""
_WRONG_VALUE = 0.5
"""A Boolean or an Integer that is off by this much is wrong."""


@dataclass(frozen=True, eq=False)
class ReferenceRuns:
    """In each of the ``plans`` the plant gave these ``outputs``: the Real ports, and then those that follow the mode.

    A reduced model should miss none by more than ``aim`` times its entry in ``tolerances``. ``accuracies`` says how
    exact each of the model's Real outputs should be for that, the hidden ones too.
    """

    plans: Sequence[Plan]
    outputs: Sequence[Array]
    tolerances: Mapping[str, float]
    accuracies: Array
    aim: float = _AIM

    @staticmethod
    def of(
        model: HybridModel, plans: Sequence[Plan], outputs: Sequence[Array], given: Mapping[str, float]
    ) -> ReferenceRuns:
        """``model`` is the plant's unreduced one. If even that misses a tolerance, its own runs are the reference.

        The tolerances are those ``given``, and otherwise a share of each output's swing. InputError if it chatters.
        """
        names = [one.name for one in model.outputs if not one.hidden]
        real = np.vstack(outputs)[:, : len(names)]
        usual = default_tolerances(real.min(axis=0), real.max(axis=0))
        tolerances = dict(zip(names, usual.tolist(), strict=True)) | dict(given)
        own = np.vstack([played(model, plan).outputs for plan in plans])
        runs = ReferenceRuns(plans, outputs, tolerances, _accuracies(model, own, tolerances))
        if (spent := runs.error(model, 1.0)) < 1:
            return replace(runs, aim=spent + _AIM * (1 - spent))
        return replace(runs, outputs=[_ports(model, plan) for plan in plans])

    def error(self, model: HybridModel, enough: float = math.inf) -> float:
        """The largest error over its tolerance. No more runs are played once that exceeds ``enough``."""
        allowed = np.array([*self.tolerances.values(), *[_WRONG_VALUE] * len(model.mode_outputs)]) + 1e-300
        worst = 0.0
        for plan, outputs in zip(self.plans, self.outputs, strict=True):
            try:
                errors = compared(model, plan, outputs, partial(_ports, model)).errors
            except InputError:
                return math.inf
            if (worst := max(worst, float((errors.max(axis=0) / allowed).max()))) > enough:
                break
        return worst


def _ports(model: HybridModel, plan: Plan) -> Array:
    run = played(model, plan)
    return np.hstack([run.outputs[:, [not one.hidden for one in model.outputs]], mode_output_values(model, run)])


def _accuracies(model: HybridModel, outputs: Array, tolerances: Mapping[str, float]) -> Array:
    by_swing = default_tolerances(outputs.min(axis=0), outputs.max(axis=0))
    found = np.array([tolerances.get(one.name, math.inf) for one in model.outputs])
    for step in (step for step in model.transitions if step.when):
        is_read = np.asarray(model.guards[step.source, step.event].outputs) != 0
        found = np.minimum(found, np.where(is_read, by_swing * (_WARNING_SHARE if step.warn else _GUARD_SHARE), np.inf))
    is_known = np.isfinite(found) & (found > 0)
    return np.where(is_known, found, found[is_known].max(initial=0) or 1.0)
