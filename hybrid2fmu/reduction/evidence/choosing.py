"""Choose, by tests, the smallest candidate that meets a tolerance, or the best at given orders."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.candidates.balancing import Balancing
from hybrid2fmu.reduction.candidates.gramians import LMISearch
from hybrid2fmu.reduction.candidates.order_search import Orders, close_in, ladder
from hybrid2fmu.reduction.candidates.summed import one_sided, summed_balancings
from hybrid2fmu.reduction.candidates.truncation import Bases, identities, project
from hybrid2fmu.reduction.evidence import lower_bound
from hybrid2fmu.reduction.evidence.tests import Tests, shifted
from hybrid2fmu.reduction.lmi.inequalities import shared_groups
from hybrid2fmu.reduction.lmi.solve import INTERIOR

log = logging.getLogger(__name__)

_RUNS = 24
_TRIALS = 14
_ROOM = 0.7
"""A short search over events finds about this share of what a long one does, so the choice aims that much lower."""
_SPARE_GROWTH = 0.01
"""A reduced mode may grow faster than the original by this share of the shift. Round-off moves an integrator."""


@dataclass(frozen=True, eq=False)
class Tested:
    """A ``reduced`` model, its ``bases``, the largest ``error`` found, and whether it has a Lyapunov function."""

    reduced: HybridModel
    bases: Bases
    error: float
    is_stable: bool


@dataclass(frozen=True, eq=False)
class Chooser:
    """The candidates are projections of the model of ``tests``.

    ``energies`` are the diagonals of a Lyapunov function for all switching, if the model has one. If it
    ``is_balanced``, they are its Hankel singular values, and its leading states are a candidate too.
    """

    tests: Tests
    energies: Mapping[str, Array] | None
    is_balanced: bool

    @cached_property
    def balancings(self) -> dict[str, Balancing]:
        """Each mode's states by importance."""
        return summed_balancings(self._decaying, shared_groups(self.tests.model))

    def within(self, tolerance: float) -> Iterator[Tested]:
        """The smallest model that passes the short tests and, if that is not taken, larger ones."""
        model = self.tests.model
        rungs = ladder(self.balancings, {name: model.modes[name].size for name in model.reachable})
        aim = tolerance * (_ROOM if model.live_transitions else 1)
        while found := self._smallest(rungs, aim):
            yield found[1]
            rungs, aim = rungs[rungs.index(found[0]) + 1 :], min(aim, _ROOM * found[1].error)

    def at_orders(self, orders: Orders) -> Iterator[Tested]:
        """The stable candidates at these orders, best first. Then those at the next higher orders."""
        while True:
            tested = sorted((self._tested(one) for one in self.candidates(orders)), key=lambda one: one.error)
            yield from filter(None, map(self.if_stable, tested))
            if all(orders[name] >= own.usable for name, own in self.balancings.items()):
                return
            orders = {name: order + 1 for name, order in orders.items()}

    def _smallest(self, rungs: list[Orders], tolerance: float) -> tuple[Orders, Tested] | None:
        passed: list[tuple[Orders, Tested]] = []

        def estimate(orders: Orders) -> float:
            return min((one.error for one in self.candidates(orders)), default=math.inf)

        def error(orders: Orders) -> float:
            log.info("Testing %d states.", max(orders.values()))
            least = math.inf
            for candidate in self.candidates(orders):
                tested = self._tested(candidate, tolerance) if candidate.error <= tolerance else candidate
                if tested.error > tolerance:
                    least = min(least, tested.error)
                elif stable := self.if_stable(tested):
                    passed.append((orders, stable))
                    return stable.error
            return least

        close_in(rungs, tolerance, estimate, error, _TRIALS, ratio=1.0)
        return passed[-1] if passed else None

    @cached_property
    def _decaying(self) -> HybridModel:
        return shifted(self.tests.model, -self.tests.shift)

    @cached_property
    def _known(self) -> dict[tuple[int, ...], list[Tested]]:
        return {}

    def candidates(self, orders: Orders) -> list[Tested]:
        """With the largest H∞ error of a single mode, best first."""
        key = tuple(orders[name] for name in self.balancings)
        if key not in self._known:
            found, model, match_dc = [], self._decaying, self.tests.request.match_dc
            for bases, is_stable in self._bases(orders):
                with suppress(np.linalg.LinAlgError, RuntimeError):
                    reduced = project(model, identities(model) | dict(bases), model.reachable if match_dc else ())
                    error = lower_bound.estimate(self.tests.responses, reduced)
                    if error < math.inf and not self._grows_faster(reduced):
                        found.append(
                            Tested(shifted(reduced, self.tests.shift), bases, error, is_stable and not match_dc)
                        )
            self._known[key] = sorted(found, key=lambda one: one.error)
        return self._known[key]

    def _bases(self, orders: Orders) -> Iterator[tuple[Bases, bool]]:
        """V and W for each mode, and whether the result is stable under switching by construction."""
        model = self.tests.model
        widths = {
            name: min(min(orders[other] for other in names), self.balancings[name].usable)
            for names in shared_groups(model)
            for name in names
        }
        summed = {name: own.bases(widths[name]) for name, own in self.balancings.items()}
        yield summed, not model.live_transitions
        if self.energies is not None and model.live_transitions:
            yield from ((bases, True) for bases in one_sided(summed, self.energies))
            if self.is_balanced:
                yield {name: (np.eye(len(own), widths[name]),) * 2 for name, own in self.energies.items()}, True

    def _grows_faster(self, decaying: HybridModel) -> bool:
        shift = self.tests.shift
        return any(
            np.linalg.eigvals(decaying.modes[name].A).real.max()
            > max(own.poles.real.max(), -shift) + _SPARE_GROWTH * shift
            for name, own in self.tests.responses.items()
        )

    def _tested(self, one: Tested, enough: float = math.inf) -> Tested:
        error = one.error
        if self.tests.request.model.parameters:
            error = held.peak.gain if (held := self.tests.held(one.reduced)) else math.inf
        if self.tests.needs_runs and error <= enough and error < math.inf:
            error = max(error, self.tests.worst_run(one.reduced, _RUNS, 0, enough)[0])
        return replace(one, error=error)

    def if_stable(self, one: Tested) -> Tested | None:
        """Where the original is proved stable under switching, the reduced model must be. Else it must seem so."""
        if one.error == math.inf:
            return None
        if one.is_stable or not self.tests.model.live_transitions:
            return one
        if self.energies is None:
            return None if self.tests.grows_alone(one.reduced) else one
        return replace(one, is_stable=True) if LMISearch(one.reduced, INTERIOR).is_clearly_stable else None
