"""Grow a basis until the projection's proved error meets its aim, or stops falling."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.galerkin import Galerkin
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.algebra import congruence
from hybrid2fmu.reduction.large.basis import Basis, Wanted
from hybrid2fmu.reduction.large.gains import residual_storage
from hybrid2fmu.reduction.large.paired import PairedBasis
from hybrid2fmu.reduction.large.reach import Reach
from hybrid2fmu.threads import in_parallel, limited_threads

log = logging.getLogger(__name__)

LARGEST_BASIS = 520
_FIRST_RATIO = 4.5
"""What the proved error is expected to be, over the product of the two largest residuals."""
_RATIO_ROOM = 1.3
"""A proof that missed the aim gives that ratio anew. This much is added, since a second miss costs a second proof."""
_LEAST_GROWTH, _MOST_GROWTH, _FEWEST_NEW = 0.06, 0.3, 16
"""A round's cost is that of its basis, so a round that adds fewer vectors is wasted. More go where none is needed."""
_UNSEEN = 0.03
"""A round cures at best all but this share of a side's residual, as new vectors bring residuals of their own."""
_DECAY = 0.25
"""For peak bounds: the decay of the storage functions, as a share of the slowest rate."""
_RATE_ROOM = 0.95
"""The slowest rate is found roughly, and the proof must be able to confirm it."""
_PROGRESS = 0.8
"""A proof that is not below this share of the one before shows that more vectors do not help."""
_NEAR = 6.0
"""An aim that is only a guide counts as met within this factor."""
_SKETCH_ROUNDS = 2
_PATIENCE = 4
"""The growth has stalled if this many rounds do not halve the estimate."""


class ProjectionSearch:
    """``aim`` gives the error to reach, from the search so far. An earlier ``sketch`` lends its factorisations."""

    def __init__(
        self,
        system: System,
        dissipative: Dissipative,
        aim: Callable[["ProjectionSearch"], float],
        for_peaks: bool,
        is_quick: bool,
        sketch: Basis | None = None,
    ) -> None:
        self.system, self.dissipative, self.aim = system, dissipative, aim
        self.began, self.bound = time.monotonic(), math.inf
        self.basis = (PairedBasis if dissipative.structure else Basis)(dissipative, system.start.high.ravel())
        if sketch:
            self.basis.take_factors_of(sketch)
        self.rate = self._slowest_rate() if for_peaks else 0.0
        self.decay = _DECAY * self.rate
        self.reaches = Reach(is_quick), Reach(is_quick)

    def run(self, is_strict: bool) -> tuple[Galerkin, Link, tuple[Array, Array], str]:
        """The best step, what it proves, Gramians of its small model, and the reason if it is short of the aim.

        An aim that is not strict is only a guide, and a proof that comes near it is taken.
        """
        basis, ratio = self.basis, _FIRST_RATIO if is_strict else 1.0
        sizes, estimates = list[int](), list[float]()
        best: tuple[Galerkin, Link, tuple[Array, Array]] | None = None
        with limited_threads(len(basis.V), share=2):
            while True:
                basis.factorise()
                wanted = in_parallel(len(basis.V), self._wanted)
                sizes.append(basis.size)
                estimates.append(wanted[0].sizes[0] * wanted[1].sizes[0])
                self._report(f"about {ratio * estimates[-1]:.2g}")
                aim, reason = self.aim(self), ""
                if basis.size >= min(LARGEST_BASIS, len(basis.V)):
                    reason = f"the basis is at its limit of {basis.size}"
                elif (
                    len(estimates) > 2 * _PATIENCE and not min(estimates[-_PATIENCE:]) < min(estimates[:-_PATIENCE]) / 2
                ):
                    reason = "a larger basis did not help"
                if reason or ratio * estimates[-1] <= aim:
                    basis.make_room()
                    step, link, gramians = self._proved()
                    if not reason and not link.gain < _PROGRESS * self.bound:
                        reason = "a larger basis did not help"
                    if best is None or link.gain < self.bound:
                        best, self.bound = (step, link, gramians), link.gain
                    self._report(f"proved to be at most {self.bound:.3g}")
                    if (is_met := self.bound <= aim * (1 if is_strict else _NEAR)) or reason:
                        return *best, "" if is_met else reason
                    ratio = _RATIO_ROOM * link.gain / (estimates[-1] or 1)
                self._grow(wanted, _growth(sizes, estimates, aim / ratio))

    def sketch(self) -> Basis:
        """A basis after the first few rounds, which is enough to tell the model's gains."""
        with limited_threads(len(self.basis.V), share=2):
            self.basis.factorise()
            for _ in range(_SKETCH_ROUNDS):
                log.info("Sketching the model's gains with %d vectors.", self.basis.size)
                self._grow(in_parallel(len(self.basis.V), self._wanted), _MOST_GROWTH)
        return self.basis

    def _slowest_rate(self) -> float:
        """Just below the least rate at which a mode's energy norm decays, by inverse iteration."""
        rates, H = [], self.dissipative.spread * self.dissipative.metric.matrix
        for flow in self.dissipative.sides[0]:
            inverse = LinearOperator(H.shape, flow.loss.solve, dtype=float)
            start = np.random.default_rng(0).normal(size=H.shape[0])
            rates += [*eigsh(flow.loss.matrix, 1, H, 0.0, OPinv=inverse, v0=start, tol=1e-3)[0] / 2]
        return _RATE_ROOM * float(min(rates))

    def peak_ratio(self) -> float:
        """About how far the peak bound for an input of size 1 is above the L2 bound."""
        outputs = np.hstack([C for _, C in self.basis.small(1)])
        speed = np.einsum("ij,ij->j", outputs, np.linalg.solve(self.reaches[1].P, outputs)).max()
        return math.sqrt(abs(speed) / (2 * self.decay)) / (1 - _DECAY) or 1.0

    def _report(self, error: str) -> None:
        log.info("Projecting: %d vectors, an error %s, %.0f s.", self.basis.size, error, time.monotonic() - self.began)

    def _wanted(self, side: int) -> Wanted:
        basis = self.basis
        start = basis.V.T @ (basis.H @ self.system.start.high.ravel()) * (side == 0)
        # The start counts as much as a unit input that acts for the slowest time constant.
        size = np.linalg.norm(np.linalg.solve(*basis.small(0)[0]), 2) * (2 * basis.shifts[0]) ** 0.5
        start *= (size or 1) / (np.linalg.norm(start) or 1)
        small = [(A + self.decay * np.eye(len(A)), B) for A, B in basis.small(side)]
        return basis.wanted(side, self.reaches[side].update(small, start, basis.shifts))

    def _grow(self, wanted: tuple[Wanted, Wanted], growth: float) -> None:
        """The bound is a product, so the new columns go to the side where they lower that most."""
        count = min(max(_FEWEST_NEW, int(growth * self.basis.size)), max(LARGEST_BASIS - self.basis.size, 0))
        left = [np.pad(own.sizes, (0, count + 1), mode="edge")[: count + 1] + _UNSEEN * own.sizes[0] for own in wanted]
        first = int(np.argmin(left[0] * left[1][::-1]))
        self.basis.grow(np.hstack([wanted[0].columns[:, :first], wanted[1].columns[:, : count - first]]))

    def _proved(self) -> tuple[Galerkin, Link, tuple[Array, Array]]:
        basis, nothing, turn = self.basis, np.zeros((0, 0)), self.basis.sorted_by_rate()
        V, (flows, adjoints) = (
            basis.V @ turn,
            (dict(zip(self.system.modes, own, strict=True)) for own in self.dissipative.sides),
        )
        A = {k: V.T @ (flow.K @ V) for k, flow in flows.items()}
        B, C = {k: V.T @ flow.B for k, flow in flows.items()}, {k: flow.B.T @ V for k, flow in adjoints.items()}
        start = V.T @ (basis.H @ self.system.start.high)
        step = Galerkin(self.dissipative.weights, V, A, B, C, start, nothing, nothing, self.rate, self.decay)
        step = replace(step, gamma=self.dissipative.gamma, rho=self.dissipative.rho)
        residuals = step.residuals(self.system, self.dissipative)
        self._report("to be proved")

        def storage(side: int) -> tuple[Array, Array]:
            reach = self.reaches[side]
            turned = reach.side.transformed([turn.T], [turn])
            return residual_storage(
                (residuals.forward, residuals.backward)[side], self.decay, turned, congruence(turn.T, reach.P)
            )

        (S, P), (T, Q) = in_parallel(len(V), storage)
        step = replace(step, S=S, T=T)
        return step, step.link(residuals), (P, Q)


def _growth(sizes: Sequence[int], estimates: Sequence[float], aim: float) -> float:
    """The share to add to the basis, if the estimate goes on falling as the same power of its size.

    Every vector too many slows all later steps.
    """
    if len(sizes) < 2 or not (0 < aim < estimates[-1] < estimates[-2] and sizes[-2] < sizes[-1]):
        return _MOST_GROWTH
    rounds = math.log(estimates[-1] / aim) / math.log(estimates[-2] / estimates[-1])
    needed = rounds * math.log(sizes[-1] / sizes[-2])
    return max(_LEAST_GROWTH, math.expm1(min(needed, math.log1p(_MOST_GROWTH))))
