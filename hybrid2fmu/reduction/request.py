"""What the user asks of ``reduce``, validated once, and the goal that this sets for the model that is balanced."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model.descriptor import regular
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction.policy import GREAT_EFFORT, Effort
from hybrid2fmu.reduction.wording.phrases import without_a_range
from hybrid2fmu.simulation.reference_runs import ReferenceRuns

Solver = Literal["auto", "interior", "iteration", "clarabel"]
Method = Literal["auto", "paper", "scaled"]
DwellTime = float | Literal["auto"]
Evidence = Literal["proof", "tests", "none"]


@dataclass(frozen=True, eq=False)
class Goal:
    """The ``orders`` by mode, or else the fewest states that meet the ``tolerance`` on the L2 gain of the error."""

    orders: Mapping[str, int] | None = None
    tolerance: float = 0.0
    limits: Array | None = None
    """The largest error of each output at any instant, if that is the goal. The tolerance is then only a guide."""


@dataclass(frozen=True, eq=False)
class Request:
    """At most one of ``orders``, ``tolerance`` and ``limits`` is given. ``reduce`` says what the other fields mean."""

    model: HybridModel
    orders: Mapping[str, int] | None = None
    tolerance: float | None = None
    limits: Mapping[str, float] | None = None
    evidence: Evidence = "proof"
    solver: Solver = "auto"
    method: Method = "auto"
    refine: bool | None = None
    direct_bound: bool = False
    match_dc: bool = False
    dwell_time: DwellTime = 0.0
    horizon: float | None = None
    gramians: Mapping[str, tuple[Any, Any]] | None = None
    runs: ReferenceRuns | None = None
    """A plant's runs. With these, the goal is the fewest states that agree with them."""

    @staticmethod
    def of(
        model: HybridModel,
        order: int | Mapping[str, int] | None = None,
        tolerance: float | Mapping[str, float] | None = None,
        uncertified: bool = False,
        best_effort: bool = False,
        **options: Any,
    ) -> Request:
        """The request for these arguments of ``reduce``. InputError if they do not fit the model or one another."""
        require_model(model)
        if order is not None and tolerance is not None:
            raise InputError("give an order or a tolerance, not both.")
        has_limits = isinstance(tolerance, Mapping)
        if best_effort and (
            uncertified or has_limits or options.get("gramians") is not None or options.get("dwell_time") == "auto"
        ):
            raise InputError(
                "best effort takes an order or a bare tolerance, and a dwell time in seconds. Leave out uncertified, "
                "your own Gramians, limits on the peak errors and the dwell time 'auto'."
            )
        if has_limits and (uncertified or options.get("gramians") is not None):
            raise InputError("limits on the peak errors need our own Gramians and a proof. Give an order instead.")
        request = Request(
            model,
            None if order is None else _orders(model, order),
            None if isinstance(tolerance, Mapping) else tolerance,
            _limits(model, tolerance) if isinstance(tolerance, Mapping) else None,
            "tests" if best_effort else "none" if uncertified else "proof",
            **options,
        )
        _require_valid_values(request)
        _require_valid_combination(request)
        return request

    @property
    def is_default(self) -> bool:
        """Whether no order and no tolerance was given."""
        return self.orders is None and self.tolerance is None and self.limits is None

    @property
    def guarded_outputs(self) -> Array:
        """For each output, whether a guard of the model depends on it."""
        rows = (guard.outputs for guard in self.model.guards.values())
        return np.asarray(np.any([np.zeros(len(self.model.outputs)), *rows], axis=0))

    @property
    def scales_signals(self) -> bool:
        """Whether each signal is weighted by its gain, so that none is sacrificed to a stronger one."""
        if self.method != "auto" or self.gramians is not None:
            return self.method == "scaled" and self.gramians is None
        return self.is_default or bool(self.guarded_outputs.any() and len(self.model.outputs) > 1)

    @property
    def tries_gain_bound(self) -> bool:
        """Whether the bounded real lemma is tried, for a tighter bound than the a priori one."""
        return self.direct_bound or (bool(self.refine) if self.gramians is not None else self.refine is not False)

    @property
    def selects_by_gain_bound(self) -> bool:
        """Whether that tighter bound chooses the reduced model and its orders, in place of the a priori bound."""
        return self.method != "paper" and self.refine is not False and self.gramians is None

    @property
    def effort(self) -> Effort:
        """What the search for that bound may spend."""
        return GREAT_EFFORT if self.refine or self.direct_bound else Effort()


def _require_valid_values(request: Request) -> None:
    if request.tolerance is not None and not 0 < request.tolerance < math.inf:
        raise InputError(f"the tolerance is {request.tolerance}. Give a number above zero.")
    for name, kind in (("solver", Solver), ("method", Method)):
        if getattr(request, name) not in get_args(kind):
            raise unknown(name, getattr(request, name), get_args(kind))
    horizon, dwell_time = request.horizon, request.dwell_time
    if horizon is not None and not (isinstance(horizon, int | float) and 0 < horizon < math.inf):
        raise InputError(f"the horizon is {horizon!r}. Give a number of seconds above zero.")
    if dwell_time != "auto" and not (isinstance(dwell_time, int | float) and 0 <= dwell_time < math.inf):
        raise InputError(f"the dwell time is {dwell_time!r}. Give a number of seconds, zero or more, or 'auto'.")


def _require_valid_combination(request: Request) -> None:
    model, has_gramians = request.model, request.gramians is not None
    # Tests can keep any changes apart. Only a proof under a dwell time is not offered for every model.
    proves_dwell_time = request.dwell_time and request.evidence != "tests"
    if model.parameters and (proves_dwell_time or has_gramians):
        raise InputError(
            "a parameter may change at any rate, so its model takes no dwell time or Gramians of your own. Leave "
            "that out."
        )
    if model.sample_time and (proves_dwell_time or request.horizon or has_gramians):
        raise InputError("a sampled model takes no dwell time, horizon or Gramians of your own. Leave that out.")
    if model.sample_time and any(mode.is_singular for mode in model.modes.values()):
        raise InputError("a sampled model needs an invertible E. Eliminate its algebraic equations.")
    needs_a_bound = request.tolerance is not None or request.dwell_time or request.direct_bound or request.horizon
    if request.evidence == "none" and (needs_a_bound or has_gramians):
        raise InputError("an uncertified reduction has no bound. Give only an order, and match-dc if wanted.")
    if has_gramians and (request.dwell_time or request.horizon or model.has_offsets or regular(model) is not model):
        raise InputError(
            "your own Gramians cannot be combined with a dwell time, a horizon, offsets or a singular E. Omit them."
        )


def _orders(model: HybridModel, order: int | Mapping[str, int]) -> dict[str, int]:
    """An order for every mode. A mode that a mapping leaves out, or that is smaller, keeps its size."""
    given = order if isinstance(order, Mapping) else dict.fromkeys(model.modes, order)
    with located("order"):
        for name, value in given.items():
            if name not in model.modes:
                raise unknown("mode", name, model.modes)
            if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
                raise InputError(f"{value!r} is no order. Give a whole number, 1 or more.")
    return {name: min(int(given.get(name, mode.size)), mode.size) for name, mode in model.modes.items()}


def _limits(model: HybridModel, given: Mapping[str, float]) -> dict[str, float]:
    """``given``, if it names outputs and every input has a range."""
    outputs = [signal.name for signal in model.outputs]
    with located("tolerance"):
        if not given:
            raise InputError(f"it names no output. Give a limit for some of: {', '.join(outputs)}.")
        for name, limit in given.items():
            if name not in outputs:
                raise unknown("output", name, outputs)
            if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 < limit < math.inf:
                raise InputError(f"the limit of {name!r} is {limit!r}. Give a number above zero.")
        if model.sample_time:
            raise InputError("a sampled model has no peak bounds. Give an order, or a bare number for the L2 gain.")
        if lacking := [signal.name for signal in model.inputs if signal.range is None]:
            raise InputError(
                f"a limit on an output's peak error needs a range for every input, and {without_a_range(lacking)}"
            )
    return {name: float(limit) for name, limit in given.items()}
