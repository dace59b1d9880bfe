"""The reduced models that one pair of Gramians gives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.matrices import Array, is_invertible
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.candidates.balancing import Balancing
from hybrid2fmu.reduction.candidates.orders import error_bound, groups
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.candidates.summed import rebalanced
from hybrid2fmu.reduction.candidates.truncation import Bases, project
from hybrid2fmu.reduction.lmi.status import NotFound
from hybrid2fmu.reduction.transforms.stage import Stage


@dataclass(frozen=True, eq=False)
class Candidate:
    """A ``reduced`` model whose states are the leading ones of a ``wide`` truncation with a small a priori bound.

    ``bases`` lead to ``wide``, for an error of up to ``tail``. Its states have about the singular ``values``.
    """

    reduced: HybridModel
    wide: HybridModel
    bases: Bases
    values: Mapping[str, Array]
    tail: float


@dataclass(frozen=True, eq=False)
class Truncations:
    """Reductions of the stage's model at the orders of ``solution``. ``unreachable`` has the other modes' bases."""

    stage: Stage
    solution: Solution
    unreachable: Bases
    match_dc: bool

    @cached_property
    def bases(self) -> Bases:
        """Those of plain balanced truncation. Where nothing is dropped they are the identity, so nothing is rounded."""
        found = self.solution
        return {
            name: own.bases(found.orders[name]) if found.bound else (np.eye(len(own.values)),) * 2
            for name, own in found.balancings.items()
        }

    @cached_property
    def plain(self) -> HybridModel:
        """The balanced truncation of the paper."""
        return self._reduced(self.bases)

    @property
    def first_dropped(self) -> float:
        """The largest singular value that is dropped. Switching makes the error about that large, or larger."""
        found = self.solution
        return float(max(own.values[found.orders[name] :].max(initial=0.0) for name, own in found.balancings.items()))

    def widths(self, wanted: Mapping[str, int]) -> dict[str, int]:
        """One wide order for the modes that share Gramians, no less than they keep, and free of round-off."""
        widths: dict[str, int] = {}
        for shared, names in groups(self.solution.balancings).items():
            most = max(max(wanted[name], self.solution.orders[name]) for name in names)
            widths |= dict.fromkeys(names, min(most, shared.usable))
        return widths

    def candidate(self, widths: Mapping[str, int], is_summed: bool = False) -> Candidate:
        """The plain truncation or, from the same wide one, that by the summed Gramians. May raise NotFound."""
        ordered: Mapping[str, Balancing] = self.solution.balancings
        bases = {name: own.bases(widths[name]) for name, own in ordered.items()}
        try:
            if not is_summed:
                return self._candidate(bases, ordered, self.plain)
            ordered = rebalanced(self._projected(bases), ordered)
            return self._candidate({k: (V @ ordered[k].V, W @ ordered[k].W) for k, (V, W) in bases.items()}, ordered)
        except (np.linalg.LinAlgError, ValueError) as failure:
            raise NotFound(f"the wider model could not be formed ({failure})") from None

    def completed(self, wide: Bases, inner: Bases) -> Candidate:
        """The candidate that is any projection, on the ``inner`` bases, of the truncation on the ``wide`` ones."""
        bases = {}
        for name, (V, W) in inner.items():
            # The kept states come first, and stay as near to the balanced ones as their span allows.
            order = V.shape[1]
            mix = np.hstack([V @ np.linalg.inv(V[:order]), (np.eye(len(V)) - V @ W.T)[:, order:]])
            bases[name] = wide[name][0] @ mix, wide[name][1] @ np.linalg.inv(mix).T
        return self._candidate(bases, self.solution.balancings)

    def certificate(self, bases: Bases) -> Certificate:
        """``bases`` may be wider than the orders. The further columns are then those of the wide truncation."""
        number, orders = self.stage.model.numbers, self.solution.orders
        V, W = ({number[name]: pair[side][:, : orders[name]] for name, pair in bases.items()} for side in (0, 1))
        more = {number[name]: V[:, orders[name] :] for name, (V, _) in bases.items() if V.shape[1] > orders[name]}
        return replace(self.solution.certificate, V=V, W=W, middle=more)

    def _candidate(
        self, bases: Bases, ordered: Mapping[str, Balancing], reduced: HybridModel | None = None
    ) -> Candidate:
        found, widths = self.solution, {name: V.shape[1] for name, (V, _) in bases.items()}
        leading = {name: (V[:, : found.orders[name]], W[:, : found.orders[name]]) for name, (V, W) in bases.items()}
        values = {name: own.values[: widths[name]] for name, own in ordered.items()}
        tail = error_bound(found.balancings, widths, found.certificate.jump_gain)
        return Candidate(reduced or self._reduced(leading), self._projected(bases), bases, values, tail)

    def _projected(self, bases: Bases) -> HybridModel:
        model = self.stage.model
        return project(model, {**self.unreachable, **bases}, model.modes if self.match_dc else ())

    def _reduced(self, bases: Bases) -> HybridModel:
        """A horizon's shift has moved the steady state from s = 0, so D makes up the difference at rest."""
        reduced, model, shift = self._projected(bases), self.stage.model, self.stage.shift
        if not (self.match_dc and shift):
            return reduced
        modes = dict(reduced.modes)
        for name in model.reachable:
            pair = [(mode.explicit[0] + shift * np.eye(mode.size), mode) for mode in (model.modes[name], modes[name])]
            if all(is_invertible(A) for A, _ in pair):
                ours, theirs = (mode.D - mode.C @ np.linalg.solve(A, mode.explicit[1]) for A, mode in pair)
                modes[name] = modes[name].replace(D=modes[name].D + ours - theirs)
        return reduced.replace(modes=modes)
