"""A trace as curves to draw, for the plot and for the HTML report alike."""

from dataclasses import dataclass

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.verification.judging.peaks import departure
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Trace

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f", "#8c564b")
MOST_CURVES = 4
_MOST_POINTS = 6000


@dataclass(frozen=True, eq=False)
class Series:
    """Curves over ``time``, by label. Of many outputs, those with the largest errors."""

    time: Array
    inputs: dict[str, Array]
    outputs: dict[str, tuple[Array, Array]]
    modes: tuple[Array, Array]
    error_norm: Array
    allowed: Array | None
    bands: dict[str, float]
    """The peak bound of each of the outputs, if it covers this trace."""


def mode_numbers(trace: Trace) -> tuple[Array, Array]:
    """Each FMU's ``mode`` at each sample; 1 for FMUs without one."""
    first, second = (
        s.discrete[:, 0] if s.discrete.size else np.ones(len(s.outputs), int) for s in (trace.original, trace.reduced)
    )
    return first, second


def mode_name(bench: Bench, number: int) -> str:
    """The name of a mode, if an FMU tells it."""
    names = list(bench.guide.modes) if bench.guide else []
    return names[number - 1] if 1 <= number <= len(names) else f"mode {number}"


def series(bench: Bench, trace: Trace) -> Series:
    """The curves, thinned to a few thousand points that keep the largest errors."""
    plan, errors = trace.plan, np.abs(trace.original.outputs - trace.reduced.outputs)
    kept = np.arange(len(errors))
    if len(kept) > _MOST_POINTS:
        buckets = np.array_split(kept, _MOST_POINTS // 2)
        kept = np.unique([[part[0], part[errors[part].max(axis=1).argmax()], kept[-1]] for part in buckets])

    def label(side: str, index: int) -> str:
        port = getattr(bench.original, side)[index]
        return f"{port.name} [{port.unit}]" if port.unit else str(port.name)

    def largest(values: Array) -> list[int]:
        return sorted(np.argsort(-np.abs(values).max(axis=0), kind="stable")[:MOST_CURVES].tolist())

    held = np.vstack([plan.inputs[:1], plan.inputs])[kept]
    courses = np.zeros((0, 0)) if plan.parameters is None else plan.parameters.T
    free = bench.initial_energy + bench.offset_power * (plan.times - plan.start)
    size = np.sqrt(np.append(0, np.cumsum(plan.input_energy)) + free)
    size[plan.count_within(bench.horizon or np.inf) + 1 :] = np.nan
    first, second = mode_numbers(trace)
    return Series(
        plan.times[kept],
        {label("inputs", k): held[:, k] for k in largest(plan.inputs)}
        | {label("parameters", k): np.append(own[0], own)[kept] for k, own in enumerate(courses)},
        {
            label("outputs", k): (trace.original.outputs[kept, k], trace.reduced.outputs[kept, k])
            for k in largest(errors)
        },
        (first[kept], second[kept]),
        np.sqrt(np.append(0, np.cumsum(trace.error_energy)))[kept],
        None if bench.bound is None else bench.bound * size[kept],
        {}
        if bench.peak_bounds is None or departure(bench, plan)
        else {label("outputs", k): float(bench.peak_bounds[k]) for k in largest(errors)},
    )
