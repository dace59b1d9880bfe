"""The error system between a model and a reduced one, in states that suit the search for an ellipsoid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.algebra import root
from hybrid2fmu.reduction.evidence.proposals import Proposal


@dataclass(frozen=True, eq=False)
class ScaledError:
    """The states of ``model`` are T⁻¹ (x − K x̂, x̂). Its Gramians are near multiples of the identity."""

    model: HybridModel
    K: Mapping[str, Array]
    T: Mapping[str, Array]

    @staticmethod
    def of(full: HybridModel, proposal: Proposal) -> ScaledError:
        """The scaling is that of the L2-gain bound, for all of the states of ``full``."""
        reduced, balancings = proposal.reduced, proposal.solution.balancings
        largest = max(own.values[0] for own in balancings.values())
        level = max(proposal.bound / 4 if proposal.certificate.after else 0.0, 1e-7 * largest)
        level = max(level, *(own.values[reduced.modes[name].size :].max(initial=0) for name, own in balancings.items()))
        K = {name: proposal.certificate.V[full.numbers[name]] for name in full.reachable}
        T: dict[str, Array] = {}
        inverses, modes = {}, {}
        for name, own in balancings.items():
            twin = next((other for other in T if balancings[other] is own and np.array_equal(K[other], K[name])), None)
            if twin is None:
                states = own.V / np.sqrt(np.maximum(own.values, level))
                kept = (own.W.T @ K[name]) / np.sqrt(np.maximum(own.values, level))[:, None]
                T[name] = linalg.block_diag(states, np.linalg.inv(root(kept.T @ kept)).T / level)
                inverses[name] = np.linalg.inv(T[name])
            else:
                T[name], inverses[name] = T[twin], inverses[twin]
            large, small = full.modes[name], reduced.modes[name]
            (A, B), (small_A, small_B) = large.explicit, small.explicit
            A = _triangular(A, A @ K[name] - K[name] @ small_A, small_A)
            B, C = np.vstack([B - K[name] @ small_B, small_B]), np.hstack([large.C, large.C @ K[name] - small.C])
            modes[name] = Mode(inverses[name] @ A @ T[name], inverses[name] @ B, C @ T[name], large.D - small.D)
        transitions = []
        twins = {(step.source, step.event): step for step in reduced.transitions}
        for step in full.live_transitions:
            source, target, twin_step = step.source, step.target, twins[step.source, step.event]
            if step.reset is not None or twin_step.reset is not None or T[source] is not T[target]:
                M, small_M = step.matrix(len(K[source])), twin_step.matrix(K[source].shape[1])
                M = _triangular(M, M @ K[source] - K[target] @ small_M, small_M)
                step = replace(step, reset=inverses[target] @ M @ T[source])
            transitions.append(step)
        first = full.initial_mode
        start = np.concatenate([full.initial_state - K[first] @ reduced.initial_state, reduced.initial_state])
        model = HybridModel("error", modes, transitions, initial_mode=first, initial_state=inverses[first] @ start)
        return ScaledError(model, K, T)


def _triangular(first: Array, corner: Array, second: Array) -> Array:
    return np.block([[first, corner], [np.zeros((len(second), first.shape[1])), second]])
