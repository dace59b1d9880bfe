"""Look for a periodic event sequence that makes the state grow."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.scenario import Scenario
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.model.transitions import Transition
from hybrid2fmu.reduction.diagnosis.eigenvalues import stays_within
from hybrid2fmu.reduction.lmi.equalities import cycles
from hybrid2fmu.simulation.stepping import Flow
from hybrid2fmu.threads import checkpoint

_GROWS = 1 + 1e-6


@dataclass(frozen=True)
class Growth:
    """Waiting each time, then taking each transition, multiplies some state by ``factor``."""

    transitions: Sequence[Transition]
    waits: Sequence[float]
    factor: float


class GrowthSearch:
    """The search for one model whose modes have these ``poles``. Only ``periodic`` needs them to be stable."""

    def __init__(self, model: HybridModel, poles: Mapping[str, Array]) -> None:
        self.model, self.poles = model, poles
        self.flows = {
            name: Flow(model.modes[name].explicit[0], np.zeros((model.modes[name].size, 0))) for name in poles
        }
        self.budget = int(min(3000, 3e9 / model.size**3))
        edges = [(step.source, step.target, step) for step in model.live_transitions]
        self.cycles = list(islice(cycles(edges, 5000), 2000))

    def _period(self, cycle: Sequence[Transition], waits: Sequence[float]) -> Array:
        period = np.eye(self.model.modes[cycle[0].source].size)
        for step, wait in zip(cycle, waits, strict=True):
            if wait:
                period = self.flows[step.source].transition(wait) @ period
            if step.reset is not None:
                period = step.reset @ period
        return period

    def factor(self, cycle: Sequence[Transition], waits: Sequence[float]) -> float:
        """The spectral radius of one period."""
        period = self._period(cycle, waits)
        return float(np.abs(np.linalg.eigvals(period)).max()) if np.isfinite(period).all() else 0.0

    def _confirmed(self, cycle: Sequence[Transition], waits: Sequence[float]) -> Growth | None:
        """The growth of this cycle, unless round-off could be its cause."""
        if (factor := self.factor(cycle, waits)) <= _GROWS:
            return None
        period = self._period(cycle, waits)
        largest = max(np.linalg.eigvals(period), key=abs)
        noise = 1e-15 * sum(1 + wait * self.flows[step.source].rate for step, wait in zip(cycle, waits, strict=True))
        return Growth(cycle, waits, factor) if stays_within(period, largest, factor - 1, noise) else None

    def amplifying_resets(self) -> Growth | None:
        """A cycle whose resets alone amplify."""
        resetting = (cycle for cycle in self.cycles if any(step.reset is not None for step in cycle))
        for cycle in islice(resetting, max(self.budget // 10, 2)):
            if growth := self._confirmed(cycle, [0.0] * len(cycle)):
                return growth
        return None

    def periodic(self, dwell_time: float) -> Growth | None:
        """A growing sequence with waits of at least ``dwell_time``, by sampling and then polishing."""
        from scipy.optimize import minimize  # slow to import, and needed only after a failure

        joined = (a + b for a, b in combinations(self.cycles[:12], 2) if a[0].source == b[0].source)
        walks = [*self.cycles[:24], *islice(joined, 8)][: self.budget // 20]
        random = np.random.default_rng(0)
        for walk in walks:
            checkpoint("looking for a growing event sequence")

            def shrinkage(logs: Array, walk: list[Transition] = walk) -> float:
                waits = dwell_time + np.exp(np.clip(logs, -60, 60))
                return -math.log(self.factor(walk, waits.tolist()) or 1e-300) / float(waits.sum())

            share = self.budget // len(walks)
            starts = sorted((shrinkage(x), x.tolist()) for x in islice(self._starts(walk, random), share // 2))
            for _, start in starts[:2]:
                simplex = np.vstack([start, start + 0.1 * np.eye(len(start))])
                options = {"maxfev": share // 4, "initial_simplex": simplex, "fatol": 0, "xatol": 1e-3}
                best = minimize(shrinkage, start, method="Nelder-Mead", options=options).x
                waits = [max(dwell_time, float(f"{wait:.4g}")) for wait in dwell_time + np.exp(np.clip(best, -60, 60))]
                if growth := self._confirmed(walk, waits):
                    return growth
        return None

    def _starts(self, walk: Sequence[Transition], random: np.random.Generator) -> Iterator[Array]:
        """Log waits. Every other one is a quarter period of a resonance, where switching pumps energy in."""
        poles = [self.poles[step.source] for step in walk]
        resonances = [np.sort(each.imag[each.imag > np.abs(each.real)]) for each in poles]
        quarters = [np.log(np.pi / 2 / np.array(same_rank)) for same_rank in zip(*resonances, strict=False)]
        sizes = np.abs(np.concatenate(poles))
        while True:
            if quarters:
                yield quarters.pop(0)
            yield random.uniform(-math.log(10 * sizes.max()), -math.log(sizes.min() / 3)) + random.normal(
                0, 0.7, len(walk)
            )

    def scenario(self, growth: Growth, dwell_time: float) -> Scenario:
        """Reach the cycle, excite the state, then repeat the cycle with no input until it has grown a millionfold."""
        start = growth.transitions[0].source
        excitation = max(dwell_time, float(f"{1 / np.abs(self.poles[start]).min():.2g}"))
        rows = [(0.0, ""), *((dwell_time, step.event) for step in self.model.routes[start])]
        driven = len(rows) + 2
        rows += [(excitation * share, "") for share in (1, 0.37, 0.11)]
        period = [(wait, step.event) for step, wait in zip(growth.transitions, growth.waits, strict=True)]
        rows += period * min(50_000, math.ceil(math.log(1e6) / math.log(growth.factor)) + 1)
        rows.append((0.0 if any(growth.waits) else 1e-3 * excitation, ""))
        inputs = np.zeros((len(rows), len(self.model.inputs)))
        inputs[:driven] = np.random.default_rng(0).uniform(-1, 1, inputs[:driven].shape).round(2)
        return Scenario(np.cumsum([wait for wait, _ in rows]), inputs, [event for _, event in rows], "growing")
