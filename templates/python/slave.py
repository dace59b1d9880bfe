"""The run-time part of a Python FMU. It needs NumPy, SciPy and the copy of pythonfmu beside it."""

from __future__ import annotations

import atexit
import ctypes
import json
import math
import os
import sys
import weakref
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .pythonfmu.enums import Fmi2Status
from .pythonfmu.fmi2slave import Fmi2Slave
from .stepping import Clock, Flow

_instances: weakref.WeakSet[HybridSlave] = weakref.WeakSet()


def refusal(message: str) -> ValueError:
    """pythonfmu 0.7 releases an instance's objects at every exception, and once more when it is freed."""
    for instance in list(_instances):
        for held in (instance, type(instance), instance.log_queue):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))
    return ValueError(message)


_libraries: set[str] = set()


@atexit.register
def _release_wrappers() -> None:
    """Spare a Python host a use after free in pythonfmu 0.7, which now and then aborts the process at exit.

    A wrapper library that is still loaded then frees its thread's state twice, unless that is gone already.
    """
    for library in _libraries:
        with suppress(OSError, AttributeError):
            ctypes.CDLL(library, os.RTLD_NOLOAD).finalizePythonInterpreter()


class _Matrices:
    """The model's matrices. All instances share them, and the exponentials cached with them."""

    def __init__(self, file: Path, modes: int) -> None:
        with np.load(file, allow_pickle=False) as archive:
            self.arrays = {name: archive[name] for name in archive.files}
        for name in [key.removesuffix(".indptr") for key in self.arrays if key.endswith(".indptr")]:
            *parts, shape = (self.arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr", "shape"))
            self.arrays[name] = sparse.csr_array(tuple(parts), shape=tuple(shape))
        self.flows = [self._flow(number) for number in range(1, modes + 1)]
        self.readouts = [np.hstack([self.arrays[f"C_{k}"], self.arrays[f"D_{k}"]]) for k in range(1, modes + 1)]

    def _flow(self, number: int) -> Flow:
        A, B, E = (self.arrays.get(f"{letter}_{number}") for letter in "ABE")
        A = sparse.csr_array(A).toarray()
        if E is None:
            return Flow(A, np.asarray(B))
        solve = splu(sparse.csc_array(E)).solve
        return Flow(solve(A), solve(B))


class HybridSlave(Fmi2Slave):  # type: ignore[misc]
    """A hybrid model in Co-Simulation. A subclass gives the automaton.

    Value references count from 1 through the inputs, the outputs, the event counters, ``select`` or the
    switches, ``mode`` and ``discrete_output``. Offsets are a first, hidden input that stays at 1.
    """

    GUID: ClassVar[str]
    MATRICES: ClassVar[str]
    HAS_OFFSETS: ClassVar[bool]
    INPUTS: ClassVar[int]
    OUTPUTS: ClassVar[int]
    EVENTS: ClassVar[int]
    INITIAL_MODE: ClassVar[int]
    INITIAL_STATE: ClassVar[list[float]]
    INPUT_STARTS: ClassVar[list[float]]
    MOORE: ClassVar[list[int]]
    SELECT_EVENTS: ClassVar[list[int]]
    TRIGGER_STARTS: ClassVar[list[int]]
    SWITCHES: ClassVar[list[str]]
    BOOLEANS: ClassVar[list[int]]
    """The value references of the Boolean switches."""
    POSITIONS: ClassVar[dict[tuple[int, ...], int]]
    """For each combination of the switches' values, the place of its event in SELECT_EVENTS."""
    MODE_OUTPUTS: ClassVar[dict[str, dict[int, list[int]]]]
    """By type and value reference, the value in each mode of the outputs that follow the mode."""
    HAS_SELECT: ClassVar[bool]
    MOVES: ClassVar[list[list[tuple[int, int]]]]
    DWELL_TIME: ClassVar[float]
    MOST_EVENTS: ClassVar[int]
    _matrices: ClassVar[_Matrices | None] = None

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        _instances.add(self)
        if sys.orig_argv:  # else the wrapper started this interpreter, and it must be the one to end it
            _libraries.update(map(os.path.abspath, Path(self.resources).parent.glob("*/*/*.so")))
        self.matrices = self._first_matrices()
        self.clock = Clock()
        self.asked = list(self.TRIGGER_STARTS)
        """The Integer and Boolean inputs as last set."""
        self.applied = list(self.asked)
        """The Integer inputs as last acted on."""
        self.shown: list[int] | None = self.asked
        """Until the first step, outputs are as if these had been acted on."""
        self.last_transition = -math.inf
        self.warned = False
        self._enter(self.INITIAL_MODE, np.array([*self.INITIAL_STATE, *[1.0] * self.HAS_OFFSETS, *self.INPUT_STARTS]))

    def _first_matrices(self) -> Any:
        type(self)._matrices = self._matrices or _Matrices(Path(self.resources, self.MATRICES), len(self.MOORE))
        return self._matrices

    def _change_matrices(self, matrices: Any) -> None:
        self.matrices = matrices
        self._enter(self.mode, self.vector)

    def _enter(self, mode: int, vector: Any) -> None:
        """Make this the mode and the stacked [x; u]."""
        self.mode, self.vector, self.flow = mode, vector, self.matrices.flows[mode]
        self.state = vector[: self.flow.size]
        self.steady_step = math.nan

    def _fired(self, asked: list[int]) -> tuple[int, Any, int]:
        """The mode and [x; u] after the events that ``asked`` calls for, and how many changed something."""
        rises = [max(0, new - old) for new, old in zip(asked[: self.EVENTS], self.applied, strict=False)]
        if sum(rises) > self.MOST_EVENTS:
            raise refusal(f"The event counters rose by {sum(rises)} at once; the limit is {self.MOST_EVENTS}.")
        events = [event for event, rise in enumerate(rises) for _ in range(rise)]
        before = self.POSITIONS.get(tuple(self.applied[self.EVENTS :]), 0)
        if (chosen := self.POSITIONS.get(tuple(asked[self.EVENTS :]), before)) != before:
            events.append(self.SELECT_EVENTS[chosen])
        if self.HAS_SELECT and asked[-1] not in (0, self.applied[-1]):
            events.append(self.SELECT_EVENTS[asked[-1] - 1])
        mode, state, moves = self.mode, self.state, 0
        for event in events:
            target, reset = self.MOVES[mode][event]
            if target >= 0:
                mode, moves = target, moves + 1
                state = self.matrices.arrays[f"reset_{reset}"] @ state if reset else state
        return mode, np.concatenate([state, self.vector[self.flow.size :]]), moves

    def _visible(self) -> tuple[int, Any]:
        return (self.mode, self.vector) if self.shown is None else self._fired(self.shown)[:2]

    def exit_initialization_mode(self) -> None:
        self.shown = list(self.asked)

    def do_step(self, current_time: float, step_size: float) -> bool:
        if step_size == self.steady_step:
            self.state[:] = self.steady_matrix.dot(self.vector)
            return True
        self._begin_step(current_time, step_size)
        self.clock.advance(self.flow, self.vector, current_time, step_size)
        self.steady_step = step_size if step_size in self.clock.anchors else math.nan
        if self.steady_step == step_size:
            self.steady_matrix: Any = self.flow.transition(step_size)
        return True

    def _require_step(self, time: float, step: float) -> None:
        if not (0 < step < math.inf and math.isfinite(time)):
            raise refusal(f"A step of {step} s at time {time}: both must be finite, the step positive.")

    def _begin_step(self, time: float, step: float) -> int:
        """Act on the Integer and Boolean inputs, and return how many transitions that made."""
        self._require_step(time, step)
        self.shown = None
        if self.asked == self.applied:
            return 0
        if self.SWITCHES and (position := tuple(self.asked[self.EVENTS :])) not in self.POSITIONS:
            raise self._no_mode(dict(zip(self.SWITCHES, position, strict=True)))
        mode, vector, moves = self._fired(self.asked)
        self.applied = list(self.asked)
        self._enter(mode, vector)
        if moves:
            self._note_transitions(time, moves)
        return moves

    def _no_mode(self, values: dict[str, int]) -> ValueError:
        words = " and ".join(f"{name} = {value}" for name, value in values.items())
        message = f"The model has no mode for {words}. The FMU's documentation lists the values that have one."
        print(f"{self.instance_name}: {message}", file=sys.stderr)  # pythonfmu logs only with debug logging on
        return refusal(message)

    def _note_transitions(self, time: float, moves: int) -> None:
        gap = 0.0 if moves > 1 else time - self.last_transition
        self.last_transition = time
        if max(gap, 0.0) < self.DWELL_TIME * (1 - 1e-9) and not self.warned:
            self.warned = True
            self.log(
                f"At time {time:g} a transition came {gap:g} s after the last, within the dwell time of "
                f"{self.DWELL_TIME:g} s. The error bound no longer holds.",
                Fmi2Status.warning,
            )

    def get_real(self, vrs: list[int]) -> list[float]:
        mode, vector = self._visible()
        values: list[float] = vector[-self.INPUTS :].tolist() + self.matrices.readouts[mode].dot(vector).tolist()
        if vrs and not (min(vrs) >= 1 and max(vrs) <= len(values)):
            raise refusal(f"Not every value reference in {vrs} is a Real variable.")
        return [values[reference - 1] for reference in vrs]

    def set_real(self, vrs: list[int], values: list[float]) -> None:
        vector, inputs = self.vector, self.INPUTS
        for reference, value in zip(vrs, values):  # noqa: B905  (the wrapper makes both, and this is hot)
            if not (0 < reference <= inputs and value - value == 0):
                raise refusal(
                    f"Cannot set value reference {reference} to {value}: it takes a Real input and a finite value."
                )
            vector[reference - 1 - inputs] = value

    def get_integer(self, vrs: list[int]) -> list[int]:
        mode = self._visible()[0]
        values = dict(enumerate([*self.asked, mode + 1, self.MOORE[mode]], self.INPUTS + self.OUTPUTS + 1))
        values |= {reference: own[mode] for reference, own in self.MODE_OUTPUTS["Integer"].items()}
        if not (values.keys() >= set(vrs) and set(vrs).isdisjoint(self.BOOLEANS)):
            raise refusal(f"Not every value reference in {vrs} is an Integer variable.")
        return [values[reference] for reference in vrs]

    def set_integer(self, vrs: list[int], values: list[int]) -> None:
        for reference, value in zip(vrs, values, strict=True):
            index = reference - self.INPUTS - self.OUTPUTS - 1
            if not 0 <= index < len(self.asked) or reference in self.BOOLEANS:
                raise refusal(f"Value reference {reference} is not an Integer input.")
            if self.HAS_SELECT and index == self.EVENTS and not 0 <= value <= len(self.MOORE):
                raise refusal(f"select is {value}; it must be 0 or the number of a mode.")
            self._ask(index, value)

    def _ask(self, index: int, value: int) -> None:
        if value != self.asked[index]:
            switch = index - self.EVENTS
            if self.SWITCHES and switch >= 0 and all(position[switch] != value for position in self.POSITIONS):
                raise self._no_mode({self.SWITCHES[switch]: value})
            self.asked[index] = value
            self.steady_step = math.nan

    def _booleans(self) -> dict[int, bool]:
        """The value of every Boolean variable, by its reference."""
        found = {reference: bool(self.asked[reference - self.INPUTS - self.OUTPUTS - 1]) for reference in self.BOOLEANS}
        return found | {key: bool(own[self._visible()[0]]) for key, own in self.MODE_OUTPUTS["Boolean"].items()}

    def get_boolean(self, vrs: list[int]) -> list[bool]:
        values = self._booleans()
        self._no_such_variables([reference for reference in vrs if reference not in values])
        return [values[reference] for reference in vrs]

    def set_boolean(self, vrs: list[int], values: list[bool]) -> None:
        self._no_such_variables([reference for reference in vrs if reference not in self.BOOLEANS])
        for reference, value in zip(vrs, values, strict=True):
            self._ask(reference - self.INPUTS - self.OUTPUTS - 1, int(bool(value)))

    def _no_such_variables(self, vrs: list[int], values: object = None) -> list[Any]:
        if vrs:
            raise refusal("This FMU has no such Boolean or String variable.")
        return []

    get_string = set_string = _no_such_variables

    def _get_fmu_state(self) -> dict[str, Any]:
        return {
            "guid": self.GUID,
            "mode": self.mode,
            "vector": self.vector.tolist(),
            "asked": list(self.asked),
            "applied": list(self.applied),
            "initialising": self.shown is self.asked,
            "shown": self.shown and list(self.shown),
            "anchors": list(self.clock.anchors),
            "lag": self.clock.lag,
            "last_transition": self.last_transition,
            "warned": self.warned,
        }

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        if state["guid"] != self.GUID:
            raise refusal("This state was saved by another FMU.")
        self.asked, self.applied = list(state["asked"]), list(state["applied"])
        self.shown = self.asked if state["initialising"] else state["shown"]
        self.clock.anchors, self.clock.lag = list(state["anchors"]), state["lag"]
        self.last_transition, self.warned = state["last_transition"], state["warned"]
        self._enter(state["mode"], np.array(state["vector"]))

    @classmethod
    def _fmu_state_to_bytes(cls, state: dict[str, Any]) -> bytes:
        body = json.dumps(state).encode()
        return cls._seal(body) + body

    @classmethod
    def _fmu_state_from_bytes(cls, state: bytes) -> Any:
        if state[:40] != cls._seal(state[40:]):
            raise refusal("These bytes are cut, damaged, or the state of another FMU.")
        return json.loads(state[40:])

    @classmethod
    def _seal(cls, body: bytes) -> bytes:
        return f"{cls.GUID}{zlib.crc32(body):08x}".encode()


class RangeSlave(HybridSlave):
    """Also warns once when an input leaves its range. Other models are spared the test at every step."""

    RANGES: ClassVar[list[tuple[int, float, float, str, str]]]
    """The input's place from the end of [x; u], its ends, its name, and the rest of the warning."""
    has_left_range = False

    def do_step(self, current_time: float, step_size: float) -> bool:
        super().do_step(current_time, step_size)
        for place, low, high, name, complaint in () if self.has_left_range else self.RANGES:
            if not low <= (value := self.vector.item(place)) <= high:
                self.has_left_range = True
                self.log(f"At time {current_time:g} the input {name} is {value:.15g}, {complaint}", Fmi2Status.warning)
                break
        return True

    def _get_fmu_state(self) -> dict[str, Any]:
        return super()._get_fmu_state() | {"has_left_range": self.has_left_range}

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        super()._set_fmu_state(state)
        self.has_left_range = state["has_left_range"]


class HorizonSlave(HybridSlave):
    """Also warns once when the run outlasts the horizon. Other models are spared the test at every step."""

    HORIZON: ClassVar[float]
    deadline: float | None = None
    """The end of the horizon: None before the first step, and infinite once it has been warned of."""

    def do_step(self, current_time: float, step_size: float) -> bool:
        super().do_step(current_time, step_size)
        if self.deadline is None:
            self.deadline = current_time + self.HORIZON * (1 + 1e-9) + 4 * math.ulp(current_time)
        if current_time + step_size > self.deadline:
            self.deadline = math.inf
            self.log(
                f"At time {current_time + step_size:g} the run is longer than the horizon of {self.HORIZON:g} s. "
                "The error bound no longer holds.",
                Fmi2Status.warning,
            )
        return True

    def _get_fmu_state(self) -> dict[str, Any]:
        return super()._get_fmu_state() | {"deadline": self.deadline}

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        super()._set_fmu_state(state)
        self.deadline = state["deadline"]
