"""Hunt for the worst case: power iteration over the inputs, inside a local search over event sequences."""

from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.verification.judging.exact import ErrorSystem
from hybrid2fmu.verification.scenarios.script import Script
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.plan import Plan

_ROWS = 200
Schedule = dict[int, list[str]]
"""The events that fire before each row."""


def worst_case(
    bench: Bench, system: ErrorSystem, step: float, random: np.random.Generator, name: str, dominance: float
) -> Plan:
    """The worst plan found on a grid of ``step``."""
    events = bench.original.events
    burst = 1 if bench.dwell_time else 2
    spacing = int(min(np.ceil(bench.dwell_time / step), _ROWS / 4))

    def laid_out(schedule: Schedule) -> Plan:
        script = Script(bench, step, random)
        for row in range(_ROWS):
            for event in schedule.get(row, ()):
                script.fire(event)
            script.noise(1)
        return script.plan(name)

    def climbed(plan: Plan, turns: int, start: Array | None = None) -> tuple[float, Plan]:
        if start is not None and start.shape == plan.inputs.shape:
            plan = replace(plan, inputs=start + 0.02 * np.abs(start).max() * plan.inputs / np.abs(plan.inputs).max())
        gain = 0.0
        for _ in range(turns):
            gain, inputs = system.worse_input(plan, bench.free_energy(plan.duration) if bench.offset_power else 0.0)
            plan = replace(plan, inputs=inputs)
        return gain, plan

    def some_events() -> list[str]:
        return [events[index] for index in sorted(random.integers(len(events), size=random.integers(burst) + 1))]

    def periodic() -> Schedule:
        period = spacing + int(2 ** random.uniform(0, 6))
        cycle = [some_events() for _ in range(random.integers(1, 5))]
        return {row: cycle[turn % len(cycle)] for turn, row in enumerate(range(random.integers(period), _ROWS, period))}

    def mutated(schedule: Schedule, plan: Plan) -> Schedule:
        """Add, change, move or drop events where the input is strong, since the rest hardly matters."""
        strength = np.interp(np.arange(_ROWS) * len(plan.steps) / _ROWS, np.arange(len(plan.steps)), plan.input_energy)
        strength += 1e-300
        row = min(_ROWS - 1, int(random.choice(_ROWS, p=strength / strength.sum()) + random.integers(4)))
        nearest = min(schedule, key=lambda other: abs(other - row), default=row)
        changed = {key: value for key, value in schedule.items() if key != nearest}
        options = (schedule | {row: some_events()}, changed | {row: schedule.get(nearest, [])}, changed)
        return options[random.integers(len(options))]

    trials = int(np.clip(4e6 / bench.size**2, 2, 36)) if events or bench.original.parameters else 1
    best: tuple[float, Plan, Schedule] | None = None
    with np.errstate(all="ignore"):
        for trial in range(trials):
            if best is None or trial < trials // 2 or not events:
                schedule = periodic() if events else {}
                gain, plan = climbed(laid_out(schedule), 4)
            else:
                schedule = mutated(best[2], best[1])
                gain, plan = climbed(laid_out(schedule), 3, best[1].inputs)
            if best is None or gain > best[0]:
                best = gain, plan, schedule
        assert best is not None
        plan = climbed(best[1], 4 if bench.is_large else 20)[1]
    if bench.offset_power:  # the size of the input is part of what was found
        return plan
    scale = np.sqrt(dominance * bench.initial_energy / plan.input_energy.sum()) or 1.0
    return replace(plan, inputs=scale * plan.inputs)
