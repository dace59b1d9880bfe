"""Frequency responses of single modes, and the peak of one or of a difference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.sparse_factors import complex_solver, diagonal_lu
from hybrid2fmu.model.units import natural_units

_SPARSE_FROM = 600
DEAR_FROM = 8000
_BLOCK, _MOST_ENTRIES = 32, 2_000_000
"""The rows and the entries that a substitution for many frequencies takes at a time."""


class Response:
    """G(jω) = C (jωE − A)⁻¹ B + D, by sparse solves for a large sparse mode, else from a Schur form."""

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        filled = sum((part != 0).sum() for part in (mode.A, mode.E) if part is not None) / mode.size**2
        self.is_sparse = mode.size > _SPARSE_FROM and filled < 0.05
        self.is_dear = self.is_sparse and mode.size > DEAR_FROM
        self._known: dict[float, Array] = {}

    @cached_property
    def _pencil(self) -> tuple[Array, Array]:
        E = sparse.eye_array(self.mode.size) if self.mode.E is None else self.mode.E
        return sparse.csc_array(self.mode.A), sparse.csc_array(E)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array, Array]:
        """−A, B and C in a Schur basis, and that basis."""
        A, B = self.mode.explicit
        if np.array_equal(A, A.T):
            poles, U = np.linalg.eigh(A)
            return np.asfortranarray(np.diag(-poles + 0j)), U.T @ B + 0j, self.mode.C @ U, U
        scale = natural_units([A], B, self.mode.C)
        T, U = linalg.rsf2csf(*linalg.schur(A * scale / scale[:, None]))
        basis = scale[:, None] * U
        return np.asfortranarray(-T), U.conj().T @ (B / scale[:, None]), self.mode.C @ basis, basis

    @cached_property
    def poles(self) -> Array:
        """All poles. For a large sparse mode: the slowest few, and an estimate of the fastest."""
        if not self.is_sparse:
            return -np.diag(self._triangular[0])
        A, E = self._pencil
        fastest = sparse_linalg.norm(A, 1) / sparse_linalg.norm(E, 1)
        shift = 1e-9 * fastest
        solve = diagonal_lu(A - shift * E, 0.1).solve
        inverse = sparse_linalg.LinearOperator(A.shape, lambda x: solve(E @ x), dtype=float)
        start = np.random.default_rng(0).standard_normal(self.mode.size)
        try:
            found = sparse_linalg.eigs(inverse, 12, v0=start, tol=1e-8, maxiter=100, return_eigenvectors=False)
        except sparse_linalg.ArpackNoConvergence as partial:
            found = partial.eigenvalues
        return np.append(1 / found + shift, -fastest + 0j)

    def all_poles(self) -> Array:
        """Every pole, at the cost of a dense eigenvalue problem."""
        return np.linalg.eigvals(self.mode.explicit[0]) if self.is_sparse else self.poles

    def states(self, frequency: float) -> Array:
        """(jωE − A)⁻¹ B."""
        if self.is_sparse:
            A, E = self._pencil
            shifted = 1j * frequency * E - A if frequency else -A
            return np.asarray(complex_solver(shifted)(self.mode.B.astype(shifted.dtype)))
        return np.asarray(self._triangular[3] @ self._schur_states(frequency))

    def _schur_states(self, frequency: float) -> Array:
        T, B, *_ = self._triangular
        shifted = T.copy("F")
        np.fill_diagonal(shifted, T.diagonal() + 1j * frequency)
        return np.asarray(linalg.lapack.ztrtrs(shifted, B)[0])

    def on_grid(self, frequencies: Array) -> Array:
        """The response at each frequency, along the first axis. A dense mode takes them all in one substitution."""
        new = np.array([one for one in frequencies.tolist() if one not in self._known])
        if self.is_sparse or self.mode.D.size > self.mode.size or len(new) < 2:
            return np.array([self(frequency) for frequency in frequencies])
        (T, B, C, _), inputs = self._triangular, self.mode.B.shape[1]
        for part in np.array_split(new, 1 + len(new) * B.size // _MOST_ENTRIES):
            states = _back_substitution(T, np.repeat(1j * part, inputs), np.tile(B, len(part)))
            values = (C @ states).reshape(len(C), len(part), inputs).swapaxes(0, 1) + self.mode.D
            self._known.update(zip(part.tolist(), values, strict=True))
        return np.array([self._known[frequency] for frequency in frequencies.tolist()])

    def __call__(self, frequency: float) -> Array:
        if frequency in self._known:
            return self._known[frequency]
        if self.is_sparse:
            value = np.asarray(self.mode.C @ self.states(frequency) + self.mode.D)
        else:
            value = np.asarray(self._triangular[2] @ self._schur_states(frequency) + self.mode.D)
        if self.is_sparse or value.size <= self.mode.size:  # Grids are sampled more than once.
            self._known[frequency] = value
        return value


def _back_substitution(T: Array, shifts: Array, columns: Array) -> Array:
    """Solve (T + shift · I) x = column for an upper triangular T, with a shift of its own for each column."""
    for end in range(len(T), 0, -_BLOCK):
        start = max(end - _BLOCK, 0)
        columns[start:end] -= T[start:end, end:] @ columns[end:]
        for row in reversed(range(start, end)):
            columns[row] = (columns[row] - T[row, row + 1 : end] @ columns[row + 1 : end]) / (T[row, row] + shifts)
    return columns


@dataclass(frozen=True, eq=False)
class Peak:
    """The largest gain found, its frequency in rad/s, and the complex input direction that gives it."""

    gain: float
    frequency: float
    direction: Array


def frequency_grid(poles: Array, per_decade: int = 6) -> Array:
    """Frequencies that span the poles, with one at each resonance."""
    sizes = np.abs(poles[np.abs(poles) > 1e-13 * np.abs(poles).max()])
    low, high = np.log10([sizes.min() / 30, sizes.max() * 30]) if sizes.size else (-2.0, 2.0)
    resonances = poles.imag[poles.imag > np.abs(poles.real)]
    return np.unique(np.concatenate([np.logspace(low, high, int((high - low) * per_decade) + 2), resonances]))


def peak(first: Response, second: Response | None = None, clearance: float = 0.0) -> Peak:
    """The H∞ norm of a stable mode, or of its difference from ``second``.

    The gain is one that the mode really has, so it never overstates the norm. With a ``clearance`` in rad/s,
    frequencies that near to a pole that does not decay are left out.
    """

    def transfer(frequency: float) -> Array:
        return first(frequency) if second is None else first(frequency) - second(frequency)

    def gain(frequency: float) -> float:
        if clearance and not is_clear(frequency, lasting, clearance):
            return 0.0
        return float(np.linalg.svd(transfer(frequency), compute_uv=False)[0])

    poles = first.poles if second is None else np.concatenate([first.poles, second.poles])
    lasting = lasting_poles(poles)
    grid = np.append(0.0, frequency_grid(poles, 2 if first.is_sparse else 6))
    gains = np.zeros(len(grid))
    usable = np.array([not clearance or is_clear(frequency, lasting, clearance) for frequency in grid])
    if usable.any():
        samples = first.on_grid(grid[usable]) - (0 if second is None else second.on_grid(grid[usable]))
        gains[usable] = np.linalg.norm(samples, 2, axis=(1, 2))
    best = (gains.max(), grid[gains.argmax()])
    padded = np.pad(gains, 1)
    summits = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]) & (gains > 0.7 * best[0]))
    for at in summits[np.argsort(-gains[summits])[: 1 if first.is_sparse else 3]]:
        top = (gains[at], grid[at])
        reach = min(np.abs(poles - 1j * top[1]).min(), np.diff(grid)[min(at, len(grid) - 2)]) / 2
        for _ in range(3 if first.is_sparse else 7):
            top = max(top, *((gain(abs(top[1] + side)), abs(top[1] + side)) for side in (-reach, reach)))
            reach /= 2
        best = max(best, top)
    if clearance and not best[0]:
        return Peak(0.0, float(best[1]), np.ones(first.mode.B.shape[1]))
    return Peak(float(best[0]), float(best[1]), np.linalg.svd(transfer(best[1]), full_matrices=False)[2][0].conj())


def axis_width(poles: Array) -> float:
    """How close to the imaginary axis a computed pole may be and still lie on it."""
    return float(2e-14 * np.abs(poles).max())


def is_stable(poles: Array, is_discrete: bool = False) -> bool:
    """Whether every pole is clearly in the left half plane or, in discrete time, within the unit circle."""
    if is_discrete:
        return bool(np.abs(poles).max() < 1 - axis_width(np.ones(1)))
    return bool(poles.real.max() < -axis_width(poles))


def lasting_poles(poles: Array) -> Array:
    """The poles that do not clearly decay."""
    return np.asarray(poles[poles.real >= -axis_width(poles)])


def is_clear(frequency: float, poles: Array, clearance: float = 0.0) -> bool:
    """Whether a response there is far enough from ``poles`` for a difference of two to be more than round-off."""
    return bool((np.abs(poles - 1j * frequency) > np.maximum(clearance, 1e-3 * np.abs(poles))).all())


def time_scales(poles: Array) -> tuple[float, float]:
    """The slowest and the fastest time constant. Integrators have none, and growth shortens the slowest."""
    largest = np.abs(poles).max()
    if not largest:
        return 1.0, 1.0
    # Round-off leaves an integrator just off zero, and splits a double one into a small pair λ, −λ.
    small = poles[np.abs(poles) <= 1e-6 * largest]
    still = small[np.abs(small[:, None] + small).min(axis=1, initial=np.inf) <= 2 * axis_width(poles)]
    moving = poles[~np.isin(poles, still)]
    rates = np.maximum(np.abs(moving.real), 1e-3 * np.abs(moving))
    return float(1 / max(rates.min(), 10 * poles.real.max())), float(1 / largest)
