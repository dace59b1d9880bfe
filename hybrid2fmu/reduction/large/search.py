"""Grow a basis until the projection's proved error meets its aim, or stops falling."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.factored import Dissipative
from hybrid2fmu.proof.galerkin import Galerkin
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.large.basis import Basis, Excitation
from hybrid2fmu.reduction.large.gains import residual_gain
from hybrid2fmu.reduction.large.reach import hybrid_gramian, reached
from hybrid2fmu.reduction.large.sampling import sampled
from hybrid2fmu.threads import in_parallel, limited_threads

log = logging.getLogger(__name__)

LARGEST_BASIS = 400
_SHORTFALL = 10.0
"""By how much the sampled runs are expected to understate the proved error."""
_EXCESS = 20.0
"""By how much a Gramian's whole reach is expected to overstate it."""
_MOST_PROOFS = 4
_PROGRESS = 0.8


class ProjectionSearch:
    """``aim`` gives the error to reach, from the basis so far."""

    def __init__(self, system: System, dissipative: Dissipative, aim: Callable[[Basis], float]) -> None:
        self.system, self.dissipative, self.aim = system, dissipative, aim
        self.began, self.bound = time.monotonic(), math.inf
        self.has_gramians = True
        self.basis = Basis(dissipative, system.start.high.ravel())

    def run(self) -> tuple[Galerkin, Link, str]:
        """The best step, what it proves, and why the search ended if that was short of the aim."""
        basis = self.basis
        best: tuple[Galerkin, Link] | None = None
        reason = "the search ran out of attempts"
        with limited_threads(len(basis.V), share=2):
            for _ in range(_MOST_PROOFS):
                guesses = self._grow_by_sampling()
                step, link, worst = self._proved(guesses)
                has_stalled = not link.gain < _PROGRESS * self.bound
                if best is None or link.gain < self.bound:
                    best, self.bound = (step, link), link.gain
                self._report()
                if self.bound <= self.aim(basis):
                    return *best, ""
                if has_stalled or basis.size >= LARGEST_BASIS:
                    reason = (
                        "a larger basis did not help"
                        if has_stalled
                        else f"the basis is at its limit of {LARGEST_BASIS}"
                    )
                    break
                self._grow_by_worst_cases(worst)
        assert best is not None
        return *best, reason

    def _report(self) -> None:
        proved = "no bound yet" if self.bound == math.inf else f"a bound of {self.bound:.3g}"
        log.info("Projecting: %d vectors, %s, %.0f s.", self.basis.size, proved, time.monotonic() - self.began)

    def _grow(self, excitations: Callable[[int], Sequence[Excitation]], enough: float = 0.0) -> tuple[float, float]:
        """One round, unless the product of the two gains that it finds is small ``enough``."""
        basis = self.basis
        sides = in_parallel(len(basis.V), lambda side: basis.wanted(side, excitations(side)))
        if sides[0][2] * sides[1][2] > enough:
            # Each side's residual counts relative to that side's own signals, as the bound is their product.
            units = [
                max(np.linalg.norm(np.linalg.solve(np.linalg.cholesky(-A - A.T), B), 2) for A, B in basis.small(side))
                for side in (0, 1)
            ]
            sizes = np.concatenate([own[1] / (unit or 1) for own, unit in zip(sides, units, strict=True)])
            most = min(max(12, basis.size // 5), LARGEST_BASIS - basis.size)
            basis.grow_by_best(np.hstack([own[0] for own in sides]), sizes, most)
        return sides[0][2], sides[1][2]

    def _grow_by_sampling(self) -> tuple[float, float]:
        basis = self.basis

        def excitations(side: int) -> list[Excitation]:
            start = basis.V.T @ (basis.H @ self.system.start.high.ravel())
            size = np.linalg.norm(np.linalg.solve(*basis.small(0)[0]), 2) / (np.linalg.norm(start) or 1)
            small, start = basis.small(side), start * size * (not side)
            if self.has_gramians and (P := hybrid_gramian(small, start * (2 * basis.shifts[0]) ** 0.5)) is not None:
                return reached(small, basis.shifts, P)
            self.has_gramians = False
            return sampled(small, basis.shifts, start, basis.size)

        while True:
            before = basis.size
            gains = self._grow(excitations, self.aim(basis) * (_EXCESS if self.has_gramians else 1 / _SHORTFALL))
            self._report()
            if basis.size == before:
                return gains

    def _grow_by_worst_cases(self, worst: Sequence[Sequence[Array]]) -> None:
        """The proof's worst case has no time scale of its own, so it is tried at every one."""
        order = self.basis.size

        def excitations(side: int) -> list[Excitation]:
            padded = [np.insert(part, [order] * (self.basis.size - order), 0, axis=0) for part in worst[side]]
            return [Excitation(shift, padded) for shift in range(len(self.basis.shifts))]

        for _ in range(2):
            self._grow(excitations)

    def _proved(self, guesses: tuple[float, float]) -> tuple[Galerkin, Link, list[Sequence[Array]]]:
        basis, numbers, nothing = self.basis, list(self.system.modes), np.zeros((0, 0))
        basis.turn_to_modes()
        A, B = (dict(zip(numbers, parts, strict=True)) for parts in zip(*basis.small(0), strict=True))
        C = {k: turned.T for k, (_, turned) in zip(numbers, basis.small(1), strict=True)}
        start = basis.V.T @ (basis.H @ self.system.start.high)
        step = Galerkin(self.dissipative.weights, basis.V, A, B, C, start, nothing, nothing)
        residuals = step.residuals(self.system, self.dissipative)
        systems = residuals.forward, residuals.backward
        forward, backward = in_parallel(len(basis.V), lambda side: residual_gain(systems[side], 2 * guesses[side]))
        step = replace(step, S=forward.S, T=backward.S)
        return step, step.link(residuals), [forward.worst, backward.worst]
