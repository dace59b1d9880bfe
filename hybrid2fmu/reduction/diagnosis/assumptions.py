"""Name the assumption of the projection that a model fails, with the place. Only sparse work is done."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from hybrid2fmu.model.matrices import Array, Matrix, solver
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.allowances import ASYMMETRY
from hybrid2fmu.proof.sparse_cholesky import SparseCholesky
from hybrid2fmu.reduction.algebra import is_symmetric
from hybrid2fmu.reduction.findings import Finding, finding
from hybrid2fmu.reduction.policy import FULLEST
from hybrid2fmu.reduction.projection.energy import row_weights

_MOST_NAMED = 5
_LEAST_EXPONENT = -11
"""An energy that grows more slowly than this power of ten of the fastest rate may be one that stays level."""


@dataclass(frozen=True)
class Failure:
    """What the model has in place of what the projection needs, and a ``remedy``."""

    cause: Finding
    remedy: Finding


def failed_assumption(model: HybridModel) -> Failure | None:
    """The first assumption that fails, or None if all hold. No E of ``model`` may be singular."""
    modes = {name: model.modes[name] for name in (model.initial_mode, *model.reachable)}
    return _fill(model) or _resets(model) or _changing_mass(modes) or _energy(modes)


def _states(mode: Mode, indices: Array) -> list[str]:
    return [mode.states[index] if mode.states else f"state {index + 1}" for index in indices]


def _rows(pattern: Matrix) -> Array:
    return np.unique(pattern.nonzero()[0])


def _mass(mode: Mode) -> Matrix:
    return sparse.csr_array(sparse.eye_array(mode.size) if mode.E is None else mode.E)


def _factored(matrix: Matrix) -> SparseCholesky | None:
    with suppress(np.linalg.LinAlgError):
        return SparseCholesky(matrix)
    return None


def _fill(model: HybridModel) -> Failure | None:
    mode = model.modes[model.initial_mode]
    share = (mode.A != 0).sum() / mode.size**2
    if share <= FULLEST:
        return None
    cause = finding("dense_matrix", mode=model.initial_mode, share=share, most=FULLEST)
    return Failure(cause, finding("give_mass_matrix_apart"))


def _resets(model: HybridModel) -> Failure | None:
    steps = [step for step in model.live_transitions if step.reset is not None]
    if not steps:
        return None
    step, reset = steps[0], sparse.csr_array(steps[0].reset)
    after, before = reset.shape
    changed = _states(model.modes[step.target], _rows(reset - sparse.eye_array(after))) if after == before else None
    cause = finding("has_resets", transitions=list(map(str, steps)), before=before, after=after, changed=changed)
    return Failure(cause, finding("leave_out_resets"))


def _changing_mass(modes: dict[str, Mode]) -> Failure | None:
    first, reference = next(iter(modes.items()))
    E = _mass(reference)
    differing = [name for name, mode in modes.items() if (_mass(mode) != E).nnz]
    if not differing:
        return None
    other = _mass(modes[differing[0]])
    rows, columns = (other != E).nonzero()
    ours, theirs = E[rows, columns], other[rows, columns]
    has_same_signs = (np.sign(ours) == np.sign(theirs)).all()
    factors = np.maximum(ours / theirs, theirs / ours) if has_same_signs else np.sign(ours) != np.sign(theirs)
    worst, rescaled = factors.argmax(), _with_mass(modes, E)
    scaling_helps = None if rescaled is None else _energy(rescaled) is None
    cause = finding(
        "masses_differ",
        modes=[first, *differing],
        states=_states(reference, np.unique(rows)),
        size=reference.size,
        factor=float(factors[worst]) if has_same_signs else None,
        entry=(rows[worst] + 1, columns[worst] + 1, ours[worst], theirs[worst]),
        scaling_fails=scaling_helps is False,
    )
    return Failure(cause, finding("scale_rows", mode=first) if scaling_helps else finding("use_one_mass_matrix"))


def _with_mass(modes: dict[str, Mode], E: Matrix) -> dict[str, Mode] | None:
    """The same flows with this E, if scaling their rows gives that."""
    rescaled = {}
    for name, mode in modes.items():
        if not _mass(mode).diagonal().all():
            return None
        rows = sparse.diags_array(E.diagonal() / _mass(mode).diagonal())
        if (abs(rows @ _mass(mode) - E) > ASYMMETRY * abs(E)).nnz:
            return None
        rescaled[name] = mode.replace(A=rows @ mode.A, E=E)
    return rescaled


def _energy(modes: dict[str, Mode]) -> Failure | None:
    """With several weights that fail, the first that gives an energy at all is the one to tell of."""
    first = next(iter(modes.values()))
    E, remedy = _mass(first), finding("give_assembled_mass")
    if (empty := np.flatnonzero(E.diagonal() == 0)).size:
        return Failure(finding("mass_is_zero", states=_states(first, empty)), remedy)
    no_energy, no_loss = None, None
    for weights in row_weights(first):
        rows = sparse.diags_array(weights)
        H = sparse.csr_array(rows @ E)
        if (uneven := _rows(abs(H - H.T) > ASYMMETRY * abs(H))).size:
            no_energy = no_energy or finding("mass_not_symmetric", states=_states(first, uneven))
        elif _factored(H) is None:
            no_energy = no_energy or finding("mass_indefinite")
        else:
            flows = {name: sparse.csr_array(rows @ mode.A) for name, mode in modes.items()}
            failing = {name: K for name, K in flows.items() if _factored(-(K + K.T)) is None}
            if not failing:
                return None
            no_loss = no_loss or (failing, H)
    if no_loss:
        return _no_dissipation(modes, *no_loss)
    assert no_energy is not None
    return Failure(no_energy, remedy)


def _no_dissipation(modes: dict[str, Mode], failing: dict[str, Matrix], H: Matrix) -> Failure:
    name, K = next(iter(failing.items()))
    mode, names = modes[name], list(failing)
    if (undamped := np.flatnonzero(K.diagonal() == 0)).size:
        is_structure = 3 * len(undamped) >= mode.size and not is_symmetric(K)
        cause = finding(
            "states_undamped", modes=names, states=_states(mode, undamped), size=mode.size, is_structure=is_structure
        )
        return Failure(cause, finding("damp_structure" if is_structure else "damp_states"))
    rate, direction = _fastest_growth((K + K.T) / 2, H)
    if not rate:
        return Failure(finding("energy_is_kept", modes=names), finding("add_cooling"))
    shares = direction**2 * H.diagonal()
    place = _states(mode, np.argsort(-shares)[: min(_MOST_NAMED, (shares > 0.01 * shares.max()).sum())])
    pole = rate if is_symmetric(K) else _growing_pole(K, H, 2 * rate)
    if pole > 0:
        return Failure(finding("energy_grows", modes=names, rate=pole, states=place), finding("check_growing_states"))
    return Failure(finding("energy_grows_for_a_while", modes=names, states=place), finding("check_convection"))


def _fastest_growth(S: Matrix, H: Matrix) -> tuple[float, Array]:
    """Nearly the largest x' S x / x' H x, and its x. The rate is zero if it is not clearly above that."""
    scale = sparse.diags_array(H.diagonal() ** -0.5)
    fastest, direction = abs(scale @ S @ scale).sum(axis=1).max(), np.random.default_rng(0).normal(size=S.shape[0])
    low, high, above = _LEAST_EXPONENT - 1, 4, None
    while high - low > 1:  # the least power of ten that is above the rate
        middle = (low + high) // 2
        factors = _factored(10.0**middle * fastest * H - S)
        low, high, above = (middle, high, above) if factors is None else (low, middle, factors)
    if above is None or high == _LEAST_EXPONENT:
        return 0.0, direction
    for _ in range(60):
        direction = above.solve(H @ direction)
        direction /= np.sqrt(direction @ H @ direction)
    return max(float(direction @ S @ direction), 0.0), direction


def _growing_pole(K: Matrix, H: Matrix, shift: float) -> float:
    """The real part of the pole nearest to ``shift``, if a short search shows that it is above zero. Else zero.

    The shift is above the energy's rate of growth, so the solves stay bounded however far from normal K is.
    """
    solve, start = solver(shift * H - K), np.random.default_rng(0).normal(size=K.shape[0])
    inverse = sparse_linalg.LinearOperator(K.shape, lambda x: solve(H @ x), dtype=float)
    with suppress(sparse_linalg.ArpackError):
        (found,) = sparse_linalg.eigs(inverse, 1, v0=start, tol=1e-12, maxiter=10, return_eigenvectors=False)
        if (real := float(shift - (1 / found).real)) > 1e-6 * shift:
            return real
    return 0.0
