"""The slave of a model that is sampled, or fires its own transitions. Other models are spared its work."""

from __future__ import annotations

import sys
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from .crossing import DenseCourse, RunError
from .run import Machine, Memory, OwnTime, Rule, Run
from .slave import HybridSlave, refusal


class OwnStepsSlave(HybridSlave):
    """It leaves each step to the simulator's own ``Run``."""

    SAMPLE_TIME: ClassVar[float | None]
    TIME_UNIT: ClassVar[float]
    RULES: ClassVar[list[list[tuple[Any, ...]]]]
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
        def placed(row: list[float]) -> Any:
            """The rules have the offsets as the last input, and this slave as the first."""
            return np.insert(row[:-1], len(row) - 1 - self.INPUTS, row[-1]) if self.HAS_OFFSETS else np.array(row)

        arrays = self.matrices.arrays
        moves = [
            {event: (target, arrays.get(f"reset_{reset}")) for event, (target, reset) in enumerate(row) if target >= 0}
            for row in self.MOVES
        ]
        rules = [[Rule(*one[:3], placed(one[3]), placed(one[4]), *one[5:]) for one in own] for own in self.RULES]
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
        run.mode, run.vector, run.taken = self.mode, self.vector, []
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
        return True

    def get_real(self, vrs: list[int]) -> list[float]:
        values, held = super().get_real(vrs), self.run.memory.held
        if held is None:
            return values
        return [
            held[at - 1 - self.INPUTS] if at > self.INPUTS else value for at, value in zip(vrs, values, strict=True)
        ]

    def _require_parameter(self, vrs: list[int]) -> None:
        parameter = self.INPUTS + self.OUTPUTS + len(self.asked) + 3
        self._no_such_variables([reference for reference in vrs if reference != parameter])

    def get_boolean(self, vrs: list[int]) -> list[bool]:
        if not any(self.RULES):
            return super().get_boolean(vrs)
        self._require_parameter(vrs)
        return [self.run.has_guards] * len(vrs)

    def set_boolean(self, vrs: list[int], values: list[bool]) -> None:
        if not any(self.RULES):
            super().set_boolean(vrs, values)
            return
        self._require_parameter(vrs)
        if vrs and bool(values[-1]) != self.run.has_guards:
            if self.shown is not self.asked:
                raise refusal("guards_enabled is fixed once initialization has ended.")
            self.run.has_guards = bool(values[-1])

    def _get_fmu_state(self) -> dict[str, Any]:
        own = {"memory": asdict(self.run.memory), "has_guards": self.run.has_guards, "time": asdict(self.own_time)}
        return super()._get_fmu_state() | own

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        super()._set_fmu_state(state)
        self.run.memory, self.run.has_guards = Memory(**state["memory"]), state["has_guards"]
        self.own_time = OwnTime(**state["time"])
