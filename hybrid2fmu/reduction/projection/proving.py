"""Prove the error of a projection. The basis grows further only while the bound keeps falling.

The bound is the product of the L2 gains from the inputs to the residual, of the small system and of its transpose:
see ``proof/galerkin.py``.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.galerkin import Galerkin
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction import policy
from hybrid2fmu.reduction.algebra import congruence, hankel_values
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.projection.basis import Basis, NewDirections
from hybrid2fmu.reduction.projection.gramian import ApproximateGramian
from hybrid2fmu.reduction.projection.krylov import KrylovBasis
from hybrid2fmu.reduction.projection.residual_gain import residual_storage
from hybrid2fmu.reduction.projection.second_order import PairedBasis
from hybrid2fmu.threads import in_parallel

log = logging.getLogger(__name__)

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
"""An aim that is only a guide counts as met within this factor, unless a peak bound would grow by as much."""
_NEGLIGIBLE = 0.03
"""While more vectors cost next to nothing, such an aim is lowered to this share, which adds little to the bound."""
_PATIENCE = 4
"""The growth has stalled if this many rounds do not halve the estimate."""


@dataclass(frozen=True, eq=False)
class ProvedProjection:
    """The ``step``, what it proves, and a P and a Q of its small model. An ``obstacle`` kept it from its aim."""

    step: Galerkin
    link: Link
    gramians: tuple[Array, Array]
    obstacle: str = ""


class ProofSearch:
    """The search from a ``krylov`` basis. ``for_peaks`` makes the step bound the error at every instant too."""

    def __init__(
        self, system: System, dissipative: Dissipative, krylov: KrylovBasis, for_peaks: bool, is_rough: bool
    ) -> None:
        self.system, self.dissipative, self.pencils = system, dissipative, krylov.pencils
        self.basis = (PairedBasis if dissipative.structure else Basis)(dissipative, krylov)
        self.rate = self._slowest_rate() if for_peaks else 0.0
        self.decay = _DECAY * self.rate
        self.gramians = ApproximateGramian(is_rough), ApproximateGramian(is_rough)
        self._proved_peak_ratio = 0.0

    def run(
        self, aim: Callable[[], float], most: int, useless: float, is_strict: bool, is_optional: bool
    ) -> ProvedProjection:
        """The best step with up to ``most`` vectors. An aim that is not strict is a guide, and coming near it will do.

        A bound above ``useless`` allows an error larger than the output. If the proof ``is_optional``, the search
        gives up with NotFound as soon as it is seen to miss the aim.
        """
        basis, ratio = self.basis, _FIRST_RATIO if is_strict else 1.0
        sizes, estimates = list[int](), list[float]()
        best: ProvedProjection | None = None
        while True:
            self.pencils.factorise()
            directions = in_parallel(len(basis.V), self._new_directions)
            sizes.append(basis.size)
            estimates.append(directions[0].sizes[0] * directions[1].sizes[0])
            log.info("Projecting: %d vectors, a bound of about %.2g.", basis.size, ratio * estimates[-1])
            is_cheap = not is_strict and basis.size <= policy.CHEAP_BASIS
            share = _NEGLIGIBLE if is_cheap else 1.0
            target, obstacle = share * aim(), ""
            if basis.size >= min(most, len(basis.V)):
                obstacle = "limit"
            elif _has_stalled(estimates, _PATIENCE if estimates[-1] < useless else _PATIENCE // 2):
                obstacle = "stalled"
            if is_optional and (obstacle or (len(estimates) > _PATIENCE // 2 and estimates[-1] > useless)):
                raise NotFound("the bound does not come near its aim")
            if obstacle or ratio * estimates[-1] <= target:
                self.pencils.make_room()
                found = self._proved()
                log.info("Projecting: %d vectors, a proved bound of %.3g.", basis.size, found.link.gain)
                if found.link.peaks is not None and found.link.gain:
                    self._proved_peak_ratio = float(found.link.peaks(np.ones(1)).max()) / found.link.gain
                    target = share * aim()
                if best is not None and not found.link.gain < _PROGRESS * best.link.gain:
                    obstacle = obstacle or "stalled"
                best = min(best or found, found, key=lambda one: one.link.gain)
                if best.link.gain <= target * (1 if is_strict or self.decay or is_cheap else _NEAR):
                    return best
                if obstacle and is_optional:
                    raise NotFound("the bound does not come near its aim")
                if obstacle:
                    return replace(best, obstacle=obstacle)
                ratio = _RATIO_ROOM * found.link.gain / (estimates[-1] or 1)
            count = max(_FEWEST_NEW, int(_growth(sizes, estimates, target / ratio) * basis.size))
            self._grow(directions, min(count, max(most - basis.size, 0)))

    def proved_with(self, krylov: KrylovBasis) -> ProvedProjection:
        """The step for the basis so far, and all the vectors that ``krylov`` has now."""
        self.basis.include(krylov)
        self.pencils.factorise()
        in_parallel(len(self.basis.V), self._new_directions)
        self.pencils.make_room()
        return self._proved()

    def singular_values(self) -> Array:
        """The Hankel singular values of the approximate Gramians."""
        return hankel_values(self.gramians[0].P, self.gramians[1].P)

    def peak_ratio(self) -> float:
        """How far the peak bound for an input of size 1 is above the L2 bound: as last proved, or else estimated."""
        if self._proved_peak_ratio:
            return self._proved_peak_ratio
        outputs = np.hstack([C for _, C in self.basis.small(1)])
        speed = np.einsum("ij,ij->j", outputs, np.linalg.solve(self.gramians[1].P, outputs)).max()
        return math.sqrt(abs(speed) / (2 * self.decay)) / (1 - _DECAY) or 1.0

    def _slowest_rate(self) -> float:
        """Just below the least rate at which a mode's energy norm decays, by inverse iteration."""
        rates, H = [], self.dissipative.spread * self.dissipative.metric.matrix
        for flow in self.dissipative.sides[0]:
            inverse = LinearOperator(H.shape, flow.loss.solve, dtype=float)
            start = np.random.default_rng(0).normal(size=H.shape[0])
            rates += [*eigsh(flow.loss.matrix, 1, H, 0.0, OPinv=inverse, v0=start, tol=1e-3)[0] / 2]
        return _RATE_ROOM * float(min(rates))

    def _new_directions(self, side: int) -> NewDirections:
        basis, rates = self.basis, self.pencils.rates
        start = basis.V.T @ (basis.H @ self.system.start.high.ravel()) * (side == 0)
        # The start counts as much as a unit input that acts for the slowest time constant.
        size = np.linalg.norm(np.linalg.solve(*basis.small(0)[0]), 2) * (2 * rates[0]) ** 0.5
        start *= (size or 1) / (np.linalg.norm(start) or 1)
        small = [(A + self.decay * np.eye(len(A)), B) for A, B in basis.small(side)]
        return basis.new_directions(side, self.gramians[side].update(small, start, rates))

    def _grow(self, directions: tuple[NewDirections, NewDirections], count: int) -> None:
        """The bound is a product, so the new columns go to the side where they lower that most."""
        left = [
            np.pad(own.sizes, (0, count + 1), mode="edge")[: count + 1] + _UNSEEN * own.sizes[0] for own in directions
        ]
        first = int(np.argmin(left[0] * left[1][::-1]))
        self.basis.grow(np.hstack([directions[0].columns[:, :first], directions[1].columns[:, : count - first]]))

    def _proved(self) -> ProvedProjection:
        basis, nothing, turn = self.basis, np.zeros((0, 0)), self.basis.sorted_by_rate()
        flows, adjoints = (dict(zip(self.system.modes, own, strict=True)) for own in self.dissipative.sides)
        V = basis.V @ turn
        A = {k: V.T @ (flow.K @ V) for k, flow in flows.items()}
        B, C = {k: V.T @ flow.B for k, flow in flows.items()}, {k: flow.B.T @ V for k, flow in adjoints.items()}
        start = V.T @ (basis.H @ self.system.start.high)
        step = Galerkin(self.dissipative.weights, V, A, B, C, start, nothing, nothing, self.rate, self.decay)
        step = replace(step, gamma=self.dissipative.gamma, rho=self.dissipative.rho)
        residuals = step.residuals(self.system, self.dissipative)

        def storage(side: int) -> tuple[Array, Array]:
            gramian, residual = self.gramians[side], (residuals.forward, residuals.backward)[side]
            turned = gramian.inequalities.transformed([turn.T], [turn])
            return residual_storage(residual, self.decay, turned, congruence(turn.T, gramian.P))

        (S, P), (T, Q) = in_parallel(len(V), storage)
        step = replace(step, S=S, T=T)
        return ProvedProjection(step, step.link(residuals), (P, Q))


def _has_stalled(estimates: Sequence[float], rounds: int) -> bool:
    return len(estimates) > 2 * rounds and not min(estimates[-rounds:]) < min(estimates[:-rounds]) / 2


def _growth(sizes: Sequence[int], estimates: Sequence[float], aim: float) -> float:
    """The share to add to the basis, if the estimate goes on falling as the same power of its size.

    Every vector too many slows all later steps.
    """
    if len(sizes) < 2 or not (0 < aim < estimates[-1] < estimates[-2] and sizes[-2] < sizes[-1]):
        return _MOST_GROWTH
    rounds = math.log(estimates[-1] / aim) / math.log(estimates[-2] / estimates[-1])
    needed = rounds * math.log(sizes[-1] / sizes[-2])
    return max(_LEAST_GROWTH, math.expm1(min(needed, math.log1p(_MOST_GROWTH))))
