"""Step a large mode up to the first instant at which a guard becomes true.

No Gramian of the guard can be kept at this size, so a step is judged by the guard's values and slopes at its two ends.
templates/c/sparse_crossing.h does the same.
"""

from collections.abc import Sequence

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.simulation.crossing import NO_GUARD, Watched, lost
from hybrid2fmu.simulation.run import Rule
from hybrid2fmu.simulation.sparse_poles import longest_step
from hybrid2fmu.simulation.sparse_stepping import ATTEMPTS, SparseFlow
from hybrid2fmu.simulation.stepping import Clock

SHORTEST = 2.0**-20
"""In this share of a span the state moves along a line, to well within the integrator's tolerance."""
PARTS_OF_LONGEST = 40
"""So many parts of the integrator's longest step each cover one radian of the fastest lasting oscillation."""


class SparseCourse:
    """One mode's steps. ``error`` is the largest estimate of the integrator so far."""

    def __init__(self, mode: Mode, rules: Sequence[Rule]) -> None:
        self.flow, self.size, self.error = SparseFlow(mode), mode.size, 0.0
        self._mode, self._rules = mode, rules

    def leaning(self, rate: Array, vector: Array) -> float:
        """A guard's higher derivatives would each need a solve with E, and are taken as zero."""
        return 0.0

    def advance(
        self, clock: Clock | None, vector: Array, time: float, span: float, guards: Sequence[Watched]
    ) -> tuple[float, int]:
        """Move [x; u] on by ``span``, or until a guard is true. Return the time taken and that guard's number."""
        left, step, longest = span, span, longest_step(self._mode) / PARTS_OF_LONGEST if guards else span
        for _ in range(ATTEMPTS):
            if left <= 0:
                return span, NO_GUARD
            step, end = min(step, left, longest), vector.copy()
            self.error = max(self.error, self.flow.advance(end, step))
            if step > SHORTEST * span and not all(self._is_clear(guard, vector, end, step) for guard in guards):
                step /= 2
                continue
            if crossed := [guard for guard in guards if guard.row @ end >= guard.level]:
                share, number = min(((g.level - g.row @ vector) / (g.row @ (end - vector)), g.number) for g in crossed)
                vector += share * (end - vector)
                return span - left + float(share) * step, number
            vector[:], left, step = end, left - step, 2 * step
        raise lost(time)

    def _is_clear(self, guard: Watched, start: Array, end: Array, step: float) -> bool:
        before, after = guard.row @ start - guard.level, guard.row @ end - guard.level
        bulge = max(abs(step * (self._rules[guard.number].rate @ at) - (after - before)) for at in (start, end))
        return bool(after < 0 and max(before, after) + bulge / 2 <= guard.noise)
