"""A model's guards and timers as conditions in Modelica."""

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np

from hybrid2fmu.exporters.description import Description
from hybrid2fmu.exporters.modelica_terms import blend_of, sum_of
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.simulation.run import TIMER_SLACK, UNKNOWN_SUCCESSOR, Rule

_OVERSHOOT = 1e-6
"""How far a solver may step past a threshold, as a share of that plus one."""
_HYSTERESIS = 1e-7
"""Tools give each relation a hysteresis, so an input that jumps to its very threshold would not count as there. The
threshold of a guard on an input is therefore moved by this share, which is more than that at the usual tolerances."""


def own_transitions(
    d: Description, n: SimpleNamespace, carried: int
) -> tuple[list[tuple[int, Rule, str]], list[tuple[str, str]]]:
    """The mode, the rule and the condition of each own transition. And a condition and a text for each warning."""
    transitions, warnings = [], []
    signals = [variable.name for variable in d.outputs + d.inputs]
    for mode, (rules, all_terms) in enumerate(zip(d.rules, d.guard_terms, strict=True), 1):
        for rule, terms in zip(rules, all_terms, strict=True):
            if rule.warns:
                relation = f"{sum_of(terms, signals)} {'>' if rule.is_strict else '>='} {-rule.constant + 0.0!r}"
                text = f"The guard of {rule.label} became true. {UNKNOWN_SUCCESSOR}"
                warnings.append((f"{d.mode.name} == {mode} and {relation}", text))
            else:
                transitions.append((mode, rule, _condition(d, n, mode, rule, _rows(d, mode, terms), carried)))
    return transitions, warnings


def guarded_inputs(d: Description, n: SimpleNamespace) -> list[str]:
    """The entries of u, with zero for those that no guard reads. A tool would take any others for a loop."""
    width = d.linear_modes[0].B.shape[1]
    rows = [row for mode, own in enumerate(d.guard_terms, 1) for terms in own for row in _rows(d, mode, terms)]
    read = np.any([np.zeros(width), *(row[-width:] for row in rows)], axis=0)
    return [f"{n.u}[{k}]" if is_read else "0.0" for k, is_read in enumerate(read, 1)]


def _rows(d: Description, mode: int, terms: Sequence[float]) -> list[Array]:
    """For each corner of the mode, the factors on [x; u] of the guard that has these on the outputs and inputs."""
    rows = []
    for corner in d.linear_corners[mode - 1]:
        rows.append(np.dot(terms[: len(d.outputs)], np.hstack([corner.C, corner.D])))
        rows[-1][corner.size : corner.size + len(d.inputs)] += terms[len(d.outputs) :]
    return rows


def _condition(d: Description, n: SimpleNamespace, mode: int, rule: Rule, rows: list[Array], carried: int) -> str:
    """When the rule is due. A guard that a solver has only just overshot, and that is going back, is not true."""
    corners, entered = d.linear_corners[mode - 1], carried + 2
    size, width = corners[0].B.shape
    if is_sampled := d.model.sample_time:  # inside a function, where the time may fall short by round-off
        terms = [f"after[{k + 2}]" for k in range(size)] + [f"inputs[{k + 1}]" for k in range(width)]
        parts = [f"integer(after[1]) == {mode}", f"now >= after[{entered}] + {rule.after * (1 - TIMER_SLACK)!r}"]
    else:
        terms = [f"{n.x}[{k + 1}]" for k in range(size)] + [f"{n.u}[{k + 1}]" for k in range(width)]
        parts = [f"{d.mode.name} == {mode}", f"time >= {n.start} + {n.after}[{entered}] + {rule.after!r}"]
    parts = parts if rule.after else parts[:1]

    def blended(own: Sequence[Array]) -> str:
        return blend_of([sum_of(row.tolist(), terms) for row in own], n.share)

    if rule.has_guard:
        value = blended(rows)
        direct = 0.0 if is_sampled else max(float(np.abs(row[size:][: len(d.inputs)]).sum()) for row in rows)
        shift = _HYSTERESIS * (abs(rule.constant) or direct) if direct else 0.0
        sign, shift = (">", shift) if rule.is_strict else (">=", -shift)
        parts.append(f"{value} {sign} {shift - rule.constant + 0.0!r}")
        slopes = [np.hstack(corner.explicit) for corner in corners]
        if not is_sampled and any((row[:size] @ slope).any() for row in rows for slope in slopes):
            beyond = _OVERSHOOT * (1 + abs(rule.constant)) - rule.constant
            rate = blend_of([blended([row[:size] @ slope for slope in slopes]) for row in rows], n.share)
            # Only the sign of the second derivative is used, and only where the first is exactly zero.
            bend = blended([(row[:size] @ slope)[:size] @ slope for row, slope in zip(rows, slopes, strict=True)])
            parts.append(f"({rate} > 0\n      or {rate} >= 0 and {bend} >= 0\n      or {value} > {beyond!r})")
    return "\n      and ".join(parts)
