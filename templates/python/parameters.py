"""The slave of a model with parameters. Other models are spared its work."""

from __future__ import annotations

import math
import sys
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

from .blending import shares
from .pythonfmu.enums import Fmi2Status
from .slave import HybridSlave, _Matrices, refusal
from .stepping import Flow

_REMEMBERED = 8
"""The blends that keep their exponentials, so that a parameter that goes back and forth costs little."""


class _Blend:
    """The modes' matrices at some values of the parameters. ``corners`` has each mode's, one after the other."""

    def __init__(self, corners: _Matrices, levels: list[list[float]], values: tuple[float, ...]) -> None:
        self.arrays, self.flows, self.readouts = corners.arrays, [], []
        parts = shares(levels, values)
        for first in range(0, len(corners.flows), math.prod(map(len, levels))):
            slope: Any = sum(share * corners.flows[first + number].slope for number, share in parts)
            self.flows.append(Flow(slope[:, : len(slope)], slope[:, len(slope) :]))
            self.readouts.append(sum(share * corners.readouts[first + number] for number, share in parts))


class ParameterSlave(HybridSlave):
    """The parameters' value references count from FIRST_PARAMETER."""

    FIRST_PARAMETER: ClassVar[int]
    PARAMETERS: ClassVar[list[str]]
    LEVELS: ClassVar[list[list[float]]]
    PARAMETER_STARTS: ClassVar[list[float]]
    _blend: ClassVar[Any] = None

    def __init__(self, **kwargs: Any) -> None:
        self.parameters, self.was_clamped = list(self.PARAMETER_STARTS), False
        super().__init__(**kwargs)

    def _first_matrices(self) -> Any:
        kind = type(self)
        if kind._blend is None:
            count = len(self.MOORE) * math.prod(map(len, self.LEVELS))
            corners = _Matrices(Path(self.resources, self.MATRICES), count)
            kind._blend = lru_cache(_REMEMBERED)(lambda values: _Blend(corners, kind.LEVELS, values))
        return kind._blend(tuple(self.parameters))

    def _use(self, values: list[float]) -> None:
        if values != self.parameters:
            self.parameters = values
            self._change_matrices(self._first_matrices())

    def get_real(self, vrs: list[int]) -> list[float]:
        first = self.FIRST_PARAMETER
        if not vrs or max(vrs) < first:
            return super().get_real(vrs)
        own = dict(enumerate(self.parameters, first))
        others = iter(super().get_real([reference for reference in vrs if reference not in own]))
        return [own[reference] if reference in own else next(others) for reference in vrs]

    def set_real(self, vrs: list[int], values: list[float]) -> None:
        if not vrs or max(vrs) < self.FIRST_PARAMETER:
            super().set_real(vrs, values)
            return
        parameters = list(self.parameters)
        for reference, value in zip(vrs, values, strict=True):
            if not 0 <= (index := reference - self.FIRST_PARAMETER) < len(parameters):
                super().set_real([reference], [value])
            elif not math.isfinite(value):
                raise refusal(f"Cannot set {self.PARAMETERS[index]} to {value}: it takes a finite value.")
            else:
                parameters[index] = value
                self._watch(index, value)
        self._use(parameters)

    def _watch(self, index: int, value: float) -> None:
        low, high = self.LEVELS[index][0], self.LEVELS[index][-1]
        if not self.was_clamped and max(low - value, value - high) > 1e-12 * (high - low):
            self.was_clamped = True
            message = (
                f"The parameter {self.PARAMETERS[index]} is {value:.15g}, outside its range from {low:.12g} to "
                f"{high:.12g}. The nearest end is used."
            )
            print(f"{self.instance_name}: {message}", file=sys.stderr)  # pythonfmu logs only with debug logging on
            self.log(message, Fmi2Status.warning)

    def _get_fmu_state(self) -> dict[str, Any]:
        return super()._get_fmu_state() | {"parameters": list(self.parameters), "was_clamped": self.was_clamped}

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        super()._set_fmu_state(state)
        self._use(list(state["parameters"]))
        self.was_clamped = state["was_clamped"]
