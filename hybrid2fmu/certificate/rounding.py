"""Propose the step from an exact truncation to the rounded numbers of the reduced file.

It is a measured step like any other, so nothing here is trusted. Its storage function is not stored but made
anew by ``check``, which is how a certificate that holds only Gramians still proves a claim about the file.

With e = x − x̂, the function is a · eᵀ X e + b · x̂ᵀ Y x̂. X and Y must lose energy strictly in every mode,
which the Gramians Σ and Σ⁻¹ barely do. Their geometric means Σ^p do it better, and still meet every jump.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.chain import Link
from hybrid2fmu.proof.measured import Measured, error_system
from hybrid2fmu.proof.system import System

_POWERS = (0.8, 1.0, 0.5, 0.0)
_BLENDS = (0.0, 1e4, 1.0, 1e-2, 1e-4, 1e-7)
"""How much of a Lyapunov solution is added to Σ^p. An undamped state needs some, and resets allow only so much."""
_NEGLIGIBLE = 1e-9
_FOR_RESETS = 1e-3
"""The shares of the truncation's bound that rounding may take without remark, and to make resets hold strictly."""


@dataclass(frozen=True, eq=False)
class _Metric:
    """A matrix for each mode, and its loss. ``gain`` is the size of the outputs, or of the inputs, against that."""

    X: Mapping[int, Array]
    losses: Mapping[int, Array]
    gain: float
    slack: float


def rounding_link(truncated: Link, reduced: System, decay: float, jump_gain: float) -> Link:
    """The proved step from ``truncated`` to ``reduced``, with about the least bound that this form allows."""
    K = {number: np.eye(mode.size) for number, mode in reduced.modes.items()}
    error = error_system(truncated.system, reduced, K)
    found: list[Link] = []
    for power in _POWERS:
        seen, driven = (
            min(
                _metrics(truncated, side * power, side, decay, jump_gain),
                key=lambda one: one.gain / one.slack,
                default=None,
            )
            for side in (1, -1)
        )
        if seen is not None and driven is not None:
            template = Measured({}, K, decay, jump_gain)
            found += _links(truncated, reduced, error, seen, driven, template)
        if any(link.gain <= 2 * _FOR_RESETS * truncated.gain for link in found):
            break
    if not found:
        raise CheckError(
            "the reduced model is not the balanced truncation of the original, or rounding has left it unstable."
        )
    least = min(link.gain for link in found)
    cheap = [link for link in found if link.gain <= max(least, 2 * _FOR_RESETS * truncated.gain)]
    return replace(min(cheap, key=lambda link: (link.excess, link.gain)), kind="rounding")


def _links(
    truncated: Link, reduced: System, error: System, seen: _Metric, driven: _Metric, template: Measured
) -> Iterator[Link]:
    """Raise b from the least that the flows need, until the jumps hold too or that has become too dear."""
    a, b = 2 * seen.gain**2 or 1.0, (_NEGLIGIBLE * truncated.gain / (driven.gain or 1)) ** 2 + 1e-200
    for number, mode in error.modes.items():
        order = mode.size // 2
        # Where the two models' numbers agree, the doubt in them is all that couples the error to x̂.
        for A, C in ((mode.A.high, mode.C.high), (mode.A.doubt, mode.C.doubt)):
            coupling = a * seen.X[number] @ A[:order, order:] + mode.C.high[:, :order].T @ C[:, order:]
            scaled = linalg.solve_triangular(seen.losses[number], coupling, lower=True) * np.sqrt(2 / a)
            b = max(b, 1.5 * _against(driven.losses[number], np.vstack([scaled, C[:, order:]])) ** 2)
    for _ in range(14):
        S = {number: linalg.block_diag(a * seen.X[number], b * driven.X[number]) for number in error.modes}
        with suppress(CheckError):
            link = replace(template, S=S).prove(truncated.system, reduced)
            yield link
            if not link.excess or link.gain > _FOR_RESETS * truncated.gain / 10:
                return
        b *= 100


def _metrics(truncated: Link, power: float, side: int, decay: float, jump_gain: float) -> Iterator[_Metric]:
    """The blends that look as if they meet every inequality. ``side`` is 1 for X and −1 for Y."""
    system = truncated.system
    flows = {number: mode.explicit.A.high + decay * np.eye(mode.size) for number, mode in system.modes.items()}
    groups: dict[int, list[int]] = {}
    for number, T in truncated.to_balanced.items():
        groups.setdefault(id(T), []).append(number)
    means: dict[int, Array] = {}
    strict: dict[int, Array] = {}
    try:
        for numbers in groups.values():
            T, A = truncated.to_balanced[numbers[0]], np.mean([flows[number] for number in numbers], axis=0)
            values = truncated.singular_values[numbers[0]][: len(T)]
            mean, solution = _lyapunov_pair(T, A, np.maximum(values, 1e-16 * values[0]) ** power, side)
            means |= dict.fromkeys(numbers, mean)
            strict |= dict.fromkeys(numbers, solution)
    except (np.linalg.LinAlgError, ValueError):
        return
    stacks = _stacked_resets(system)
    for blend in _BLENDS:
        X = {number: means[number] + blend * strict[number] for number in flows}
        with suppress(np.linalg.LinAlgError, ValueError):
            losses = {n: np.linalg.cholesky(-(X[n] @ A + A.T @ X[n])) for n, A in flows.items()}
            for (source, _), (targets, M) in stacks.items() if blend else ():
                images = M.swapaxes(1, 2) @ np.array([X[target] for target in targets]) @ M
                np.linalg.cholesky(jump_gain * (1 + 1e-9) * X[source] - images)
            ports = {n: mode.C.high if side > 0 else mode.explicit.B.high.T @ X[n] for n, mode in system.modes.items()}
            gain = max(_against(losses[n], ports[n]) for n in flows)
            # A metric that barely loses energy in some direction magnifies the rounding of A.
            slack = min(1 / _against(losses[n], np.linalg.cholesky(X[n]).T) for n in flows)
            size = np.sqrt(1 + blend)
            yield _Metric({n: X[n] / size**2 for n in X}, {n: losses[n] / size for n in X}, gain * size**side, slack)


def _stacked_resets(system: System) -> dict[tuple[int, int], tuple[list[int], Array]]:
    """The targets and the resets of the jumps, by their source and the size of their target."""
    found: dict[tuple[int, int], list[tuple[int, Array]]] = {}
    for jump in system.jumps:
        M = np.eye(system.modes[jump.source].size) if jump.reset is None else jump.reset.high
        found.setdefault((jump.source, len(M)), []).append((jump.target, M))
    return {key: ([target for target, _ in pairs], np.array([M for _, M in pairs])) for key, pairs in found.items()}


def _lyapunov_pair(T: Array, A: Array, weights: Array, side: int) -> tuple[Array, Array]:
    """diag(weights) in balanced states, and a Lyapunov function of like size that loses at each state's own rate."""
    root = np.sqrt(weights)[:, None] * T
    moved = np.linalg.solve(root.T, (root @ A).T).T
    rates = np.abs(moved.diagonal()) + np.abs(np.linalg.eigvals(moved).real).min()
    solution = linalg.solve_continuous_lyapunov(moved.T, -np.diag(rates))
    mean, strict = root.T @ root, root.T @ (solution / np.linalg.norm(solution, 2)) @ root
    return (mean + mean.T) / 2, (strict + strict.T) / 2


def _against(factor: Array, rows: Array) -> float:
    """The size of ``rows`` against the matrix with this Cholesky factor."""
    return float(np.linalg.norm(linalg.solve_triangular(factor, rows.T, lower=True), 2))
