"""Hunt for the largest error at one instant: bang-bang inputs from the adjoint, inside a local search over events."""

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.error_system import ErrorSystem
from hybrid2fmu.simulation.plan import Plan, power_of_two

_ROWS_A_LEVEL = 16
_MOST_LEVELS = 30
Schedule = dict[int, int]
"""The event, by index, that fires before each row."""


def closing_steps(slow: float, fast: float, span: float, ratio: int = 2) -> Array:
    """Steps that get shorter by ``ratio`` towards the end, as what is long past acts only through slow states."""
    longest = power_of_two(min(slow / 8, span / (4 * _ROWS_A_LEVEL)))
    levels = int(np.clip(np.log2(8 * longest / fast), 2, _MOST_LEVELS) / np.log2(ratio)) + 1
    sizes = longest / float(ratio) ** np.arange(levels)
    return np.concatenate([np.full(2 * _ROWS_A_LEVEL, longest), np.repeat(sizes, _ROWS_A_LEVEL)])


def worst_peak(
    system: ErrorSystem,
    ranges: Array,
    bounds: Array,
    steps: Array,
    dwell_time: float,
    seed: int,
    trials: int,
    parameters: Array | None = None,
) -> tuple[float, Plan]:
    """The largest share of its bound that an output's last sample reaches, and the plan that gives it."""
    model, random, times = system.models[0], np.random.default_rng(seed), np.cumsum(steps) - steps
    middle, half = ranges.mean(axis=0), (ranges[1] - ranges[0]) / 2

    def tried(schedule: Schedule) -> tuple[float, Plan, Schedule]:
        kept: Schedule = {}
        for row in sorted(schedule):
            if not kept or times[row] - times[max(kept)] >= dwell_time:
                kept[row] = schedule[row]
        firings = np.array(list(kept.items()), int).reshape(-1, 2)
        slopes, fixed = system.last_error(
            Plan("", 0.0, steps, np.zeros((len(steps), len(half))), firings, parameters=parameters)
        )
        fixed = fixed + slopes.sum(axis=0) @ middle
        shares = np.nan_to_num((np.abs(fixed) + np.abs(slopes).sum(axis=0) @ half) / np.maximum(bounds, 1e-300))
        output = int(shares.argmax())
        inputs = np.where(slopes[:, output] * np.copysign(1, fixed[output]) > 0, ranges[1], ranges[0])
        return float(shares[output]), Plan("worst peak", 0.0, steps, inputs, firings, parameters=parameters), kept

    def mutated(schedule: Schedule) -> Schedule:
        row, event = int(random.integers(len(steps))), int(random.integers(len(model.events)))
        nearest = min(schedule, key=lambda other: abs(other - row), default=row)
        without = {key: value for key, value in schedule.items() if key != nearest}
        period = int(2 ** random.uniform(0, 5))
        train = {at: (event + turn) % len(model.events) for turn, at in enumerate(range(row, len(steps), period))}
        options = (schedule | {row: event}, without | {row: schedule.get(nearest, event)}, without, schedule | train)
        return options[random.integers(len(options))]

    gap = max(1, int(np.ceil(dwell_time / steps[0])))
    held = [
        {gap * turn: model.events.index(move.event) for turn, move in enumerate(route) if gap * turn < len(steps)}
        for route in list(model.routes.values())[: max(trials, 1)]
    ]
    with np.errstate(all="ignore"):
        best = max(map(tried, held), key=lambda one: one[0])
        for _ in range(trials if model.events else 0):
            best = max(best, tried(mutated(best[2])), key=lambda one: one[0])
    return best[0], best[1]
