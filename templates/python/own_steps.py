"""The slave of a model that is sampled, or fires its own transitions. Other models are spared its work."""

from __future__ import annotations

import sys
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from .crossing import DenseCourse, RunError
from .pythonfmu.enums import Fmi2Status
from .run import Machine, Memory, OwnTime, Rule, Run
from .slave import HybridSlave, refusal


class OwnStepsSlave(HybridSlave):
    """It leaves each step to the simulator's own ``Run``."""

    SAMPLE_TIME: ClassVar[float | None]
    TIME_UNIT: ClassVar[float]
    RULES: ClassVar[list[list[tuple[Any, ...]]]]
    """By mode, the fields of each ``Rule``. In place of its two rows, it has its factors on the outputs and inputs."""
    GUARDS_SWITCH: ClassVar[int | None]
    _machine: ClassVar[Machine | None] = None

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        type(self)._machine = self._machine or self._built_machine()
        self.run = Run(self._machine, self.mode, self.vector, 0.0)
        self.run.clock, self.own_time = self.clock, OwnTime()

    def _change_matrices(self, matrices: Any) -> None:
        super()._change_matrices(matrices)
        self.run.machine = self._built_machine()

    def _built_machine(self) -> Machine:
        def rule(mode: int, event: int, label: str, after: float, terms: list[float], *rest: Any) -> Rule:
            flow, row = self.matrices.flows[mode], np.dot(terms[: self.OUTPUTS], self.matrices.readouts[mode])
            row[-self.INPUTS :] += terms[self.OUTPUTS :]
            return Rule(event, label, after, row, 0 * row if self.SAMPLE_TIME else row[: flow.size] @ flow.slope, *rest)

        arrays = self.matrices.arrays
        moves = [
            {event: (target, arrays.get(f"reset_{reset}")) for event, (target, reset) in enumerate(row) if target >= 0}
            for row in self.MOVES
        ]
        rules = [[rule(mode, *one) for one in own] for mode, own in enumerate(self.RULES)]
        courses = [DenseCourse(flow) for flow in self.matrices.flows]
        return Machine(courses, self.matrices.readouts, moves, rules, self.SAMPLE_TIME, self.TIME_UNIT)

    def do_step(self, current_time: float, step_size: float) -> bool:
        run, is_first = self.run, self.shown is not None
        self._require_step(current_time, step_size)
        current_time, step_size = self.own_time.step(current_time, step_size, self.SAMPLE_TIME)
        if self._begin_step(current_time, step_size):
            run.memory.entered, run.memory.excuses, run.memory.idle = current_time, [], 0
        if is_first:
            run.memory = Memory(current_time, current_time)
        run.mode, run.vector, run.taken, had_warned = self.mode, self.vector, [], bool(run.memory.warning)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                run.settle(current_time)
                run.advance(current_time, step_size)
        except RunError as error:
            print(f"{self.instance_name}: {error}", file=sys.stderr)  # pythonfmu logs only with debug logging on
            raise refusal(str(error)) from None
        self._enter(run.mode, run.vector)
        for time, _ in run.taken:
            self._note_transitions(time, 1)
        if run.memory.warning and not had_warned:
            print(f"{self.instance_name}: {run.memory.warning}", file=sys.stderr)
            self.log(run.memory.warning, Fmi2Status.warning)
        return True

    def get_real(self, vrs: list[int]) -> list[float]:
        values, held = super().get_real(vrs), self.run.memory.held
        if held is None:
            return values
        return [
            held[at - 1 - self.INPUTS] if at > self.INPUTS else value for at, value in zip(vrs, values, strict=True)
        ]

    def _booleans(self) -> dict[int, bool]:
        return super()._booleans() | ({self.GUARDS_SWITCH: self.run.has_guards} if self.GUARDS_SWITCH else {})

    def set_boolean(self, vrs: list[int], values: list[bool]) -> None:
        given = dict(zip(vrs, values, strict=True))
        has_guards = bool(given.pop(self.GUARDS_SWITCH)) if self.GUARDS_SWITCH in given else self.run.has_guards
        if has_guards != self.run.has_guards and self.shown is not self.asked:
            raise refusal("guards_enabled is fixed once initialization has ended.")
        super().set_boolean(list(given), list(given.values()))
        self.run.has_guards = has_guards

    def _get_fmu_state(self) -> dict[str, Any]:
        own = {"memory": asdict(self.run.memory), "has_guards": self.run.has_guards, "time": asdict(self.own_time)}
        return super()._get_fmu_state() | own

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        super()._set_fmu_state(state)
        self.run.memory, self.run.has_guards = Memory(**state["memory"]), state["has_guards"]
        self.own_time = OwnTime(**state["time"])
