"""Learn from the user's own FMU how long it takes to settle, and whether it is linear in the inputs that have no range.

A linear model is taken at one point, so it can tell neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hybrid2fmu.model.frequency import time_scales
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.plan import Plan
from hybrid2fmu.verification.setup.bench import SETTLING_TIME_CONSTANTS, Bench
from hybrid2fmu.verification.setup.results import FmuFailure, Linearity, Samples, Settling
from hybrid2fmu.verification.setup.switch_events import with_switch_values

Runner = Callable[[str, Plan], Samples]

_STEPS = 64
_SETTLED = 0.01
"""An output has settled if it moves by less than this share of its swing in the second half of a run."""
_LENGTHENING, _MOST_LENGTHENING = 4, 64
"""Each run is so many times as long as the one before, up to this multiple of what the linear model's poles suggest."""
_MOST_EVALUATIONS = 50_000
"""No longer run is tried after one that took this many evaluations of the derivatives, as a plant that rings does."""
_FIRST_GROWTH = 10
"""The first run lets an unstable linear model grow by e to this power."""
_RUNAWAY = 20
"""An output diverges if the second half of a run multiplies its swing by this. A double integrator gives only 4."""
_DECADES = range(-2, 9)
"""An input is stepped by its size times ten to each of these powers."""
_NOT_PROPORTIONAL = {"me": 1e-3, "cs": 1e-2}
_SOLVER_NOISE = {"me": 1e-7, "cs": 1e-4}
"""Shares of a response, and of an output's size. An FMU's own solver is far coarser than CVode as we set it."""


def settling_plans(bench: Bench, length: float) -> list[Plan]:
    """Runs of that length with the inputs held: at their start values, at their lower ends and at their upper ends."""
    assert bench.ranges is not None
    levels = {"at the start values": bench.resting_inputs, "low": bench.ranges[0], "high": bench.ranges[1]}
    steps, no_events = np.full(_STEPS, length / _STEPS), np.zeros((0, 2), int)
    plans = (Plan(f"settling {name}", 0.0, steps, np.tile(own, (_STEPS, 1)), no_events) for name, own in levels.items())
    return [with_switch_values(bench.original, plan) for plan in plans]


@dataclass(frozen=True)
class FindSettling:
    """The job of running the plant ever longer, until it settles or diverges."""

    name: str = "settling"

    def do(self, bench: Bench, run: Runner) -> Settling:
        """Raises FmuFailure if not even the shortest run ends."""
        poles = bench.linear_poles
        slow, growth = time_scales(-np.abs(poles.real) + 1j * poles.imag)[0], max(poles.real.max(), 1e-300)
        usual, noise = SETTLING_TIME_CONSTANTS * slow, _SOLVER_NOISE[bench.original.kind]
        longest = min(_MOST_LENGTHENING * usual, bench.horizon or np.inf)
        # A slow creep looks like rest, so a plant that seems settled is run on. An FMU's own solver may be one explicit
        # step, though, and that cannot be trusted with longer runs than it needs.
        enough = longest if bench.original.kind == "me" else min(usual, longest)
        length = min(usual, _FIRST_GROWTH / growth, longest)
        found, settled_at = None, list[Array]()
        while True:
            try:
                runs = [run("original", plan) for plan in settling_plans(bench, length)]
            except FmuFailure:
                if found is None:
                    raise
                break
            outputs = [one.outputs for one in runs]
            if any(_diverges(own, noise) for own in outputs):
                return Settling(length, "diverges")
            if not all(_stays_at(own, own[-1], noise) for own in outputs):
                found, settled_at = Settling(length, "drifts"), []
            elif not settled_at or not all(map(partial(_stays_at, noise=noise), outputs, settled_at)):
                found, settled_at = Settling(length, "settles"), [own[-1] for own in outputs]
            if (
                length >= (enough if settled_at else longest)
                or max(one.evaluations for one in runs) > _MOST_EVALUATIONS
            ):
                break
            length = min(_LENGTHENING * length, longest)
        assert found is not None
        found = replace(found, length=max(found.length, min(usual, length)))
        if growth * found.length > _FIRST_GROWTH and not bench.horizon:
            runs = [run("reduced", plan) for plan in settling_plans(bench, found.length)]
            found = replace(found, is_outgrown=any(_diverges(one.outputs, noise) for one in runs))
        return found


def _diverges(outputs: Array, noise: float) -> bool:
    """An output that only starts late, as after a timer, grows as much. So it must grow in both halves of the run."""
    if not (np.abs(outputs) < 1e150).all():
        return True
    floor = noise * np.abs(outputs[0])
    quarter, half, whole = (np.ptp(outputs[: count + 1], axis=0) for count in (_STEPS // 4, _STEPS // 2, _STEPS))
    last_quarter = whole / (np.ptp(outputs[: 3 * _STEPS // 4 + 1], axis=0) + floor + 1e-300)
    return bool(((whole > _RUNAWAY * (half + floor)) & (half > quarter) & (last_quarter**2 > _RUNAWAY / 2)).any())


def _stays_at(outputs: Array, level: Array, noise: float) -> bool:
    """In the second half of the run, each output rests at that level, or swings no more widely than in the first."""
    head, tail = outputs[: _STEPS // 2 + 1], outputs[_STEPS // 2 :]
    late = np.ptp(tail, axis=0)
    is_still = np.abs(tail - level).max(axis=0) <= _SETTLED * np.ptp(outputs, axis=0) + noise * np.abs(outputs).max(
        axis=0
    )
    is_cycling = (np.abs(np.diff(tail, axis=0)).sum(axis=0) > 3 * late) & (late < 2 * np.ptp(head, axis=0))
    return bool((is_still | is_cycling).all())


@dataclass(frozen=True)
class ProbeInput:
    """The job of stepping one input by ever larger amounts, and seeing whether the response keeps in proportion.

    From one decade to the next the step changes its sign, and the other inputs their values. So a diode, or a
    product of two inputs, shows as well as a curve or a limit does.
    """

    index: int
    name: str = "linearity"

    def do(self, bench: Bench, run: Runner) -> Linearity:
        """How far the plant is linear."""
        assert bench.ranges is not None
        file, rest = bench.original, bench.resting_inputs
        port, (lowest, highest) = file.inputs[self.index], bench.input_limits[:, self.index]
        is_probed = np.arange(len(rest)) == self.index
        tour, others = _tour_of_the_modes(bench), (rest, np.where(is_probed, rest, bench.ranges[1]))

        def outputs(inputs: Array) -> Array:
            return run("original", replace(tour, inputs=np.tile(inputs, (len(tour.steps), 1)))).outputs

        unstepped = [outputs(inputs) for inputs in others]
        values, before = [float(rest[self.index])], None
        for decade in _DECADES:
            step = max(abs(values[0]), port.nominal) * (-10.0) ** decade
            step = step if lowest <= values[0] + step <= highest else -step
            values.append(values[0] + step)
            try:
                stepped = outputs(others[decade % 2] + step * is_probed)
            except FmuFailure as failure:
                return Linearity(self.index, min(values), max(values), f"at {values[-1]:.4g} it stops. {failure}")
            sizes = np.abs(stepped).max(axis=0)
            noise = _SOLVER_NOISE[file.kind] * (sizes + sizes.max() / 100 + [one.nominal / 10 for one in file.outputs])
            response, doubt = (stepped - unstepped[decade % 2]) / step, noise / abs(step)
            if before is not None:
                allowed = _NOT_PROPORTIONAL[file.kind] * np.abs(before[0]).max(axis=0) + doubt + before[1]
                if (wrong := ~(np.abs(response - before[0]).max(axis=0) <= allowed)).any():
                    fault = (
                        f"the responses of {file.outputs[wrong.argmax()].fmu_name} to the values {values[-2]:.4g} and "
                        f"{values[-1]:.4g} are not in proportion."
                    )
                    return Linearity(self.index, min(values), max(values), fault)
            before = response, doubt
        return Linearity(self.index, min(values), max(values))


def _tour_of_the_modes(bench: Bench) -> Plan:
    """A run that stays in each mode for a few time constants, with samples on the fast and on the slow time scale."""
    guide, events = bench.guide, list[str]()
    if guide is not None and bench.original.events:
        mode = guide.initial_mode
        for goal in guide.reachable:
            if route := guide.routes_from(mode).get(goal):
                events, mode = [*events, *(step.event for step in route)], goal
    slow, fast = bench.time_scales
    stay = np.geomspace(min(fast, slow / 8), min(4 * slow, bench.span), 4)
    steps = np.tile(stay, len(events) + 1)
    firings = [(len(stay) * turn, bench.original.events.index(event)) for turn, event in enumerate(events, 1)]
    plan = Plan("linearity", 0.0, steps, np.zeros((len(steps), 0)), np.array(firings, int).reshape(-1, 2))
    return with_switch_values(bench.original, plan)
