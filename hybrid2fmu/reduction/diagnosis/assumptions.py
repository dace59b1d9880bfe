"""Name the assumption of the sparse route that a model fails, with the place. Only sparse work is done."""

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
from hybrid2fmu.reduction.large.energy import FULLEST, row_weights

_MOST_NAMED = 5
_LEAST_EXPONENT = -11
"""An energy that grows more slowly than this power of ten of the fastest rate may be one that stays level."""


@dataclass(frozen=True)
class Failure:
    """What the sparse route ``needs``, what was ``found`` in its place, and a ``remedy``."""

    needs: str
    found: str
    remedy: str

    def __str__(self) -> str:
        return f"The sparse route for large models needs {self.needs}, but {self.found}."


def failed_assumption(model: HybridModel) -> Failure | None:
    """The first assumption that fails, or None if all hold. No E of ``model`` may be singular."""
    modes = {name: model.modes[name] for name in (model.initial_mode, *model.reachable)}
    return _fill(model) or _resets(model) or _changing_mass(modes) or _energy(modes)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)


def _states(mode: Mode, indices: Array) -> str:
    return _listed([mode.states[index] if mode.states else f"state {index + 1}" for index in indices])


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
    return Failure(
        f"a sparse A, with at most {100 * FULLEST:.0f} % of its entries not zero",
        f"in mode {model.initial_mode!r} {100 * share:.3g} % are not",
        "If A was multiplied by the inverse of a mass matrix, give the two apart, as A and E.",
    )


def _resets(model: HybridModel) -> Failure | None:
    steps = [step for step in model.live_transitions if step.reset is not None]
    if not steps:
        return None
    step, reset = steps[0], sparse.csr_array(steps[0].reset)
    after, before = reset.shape
    if after == before:
        rows = _rows(reset - sparse.eye_array(after))
        what = f"changes {len(rows):,} of the {after:,} states ({_states(model.modes[step.target], rows)})"
    else:
        what = f"maps {before:,} states to {after:,}"
    others = f"; other transitions with a reset: {_listed([str(other) for other in steps[1:]])}" * (len(steps) > 1)
    return Failure(
        "identity resets",
        f"the reset of {step} {what}{others}",
        "Give all modes the same states and leave the resets out, if that is near enough to the truth.",
    )


def _changing_mass(modes: dict[str, Mode]) -> Failure | None:
    (first, reference), needs = next(iter(modes.items())), "one E in all modes, whose energy no event may change"
    E = _mass(reference)
    differing = [name for name, mode in modes.items() if (_mass(mode) != E).nnz]
    if not differing:
        return None
    other = _mass(modes[differing[0]])
    rows, columns = (other != E).nonzero()
    ours, theirs = E[rows, columns], other[rows, columns]
    if (np.sign(ours) == np.sign(theirs)).all():
        factors = np.maximum(ours / theirs, theirs / ours)
        worst = factors.argmax()
        factor = f"{factors[worst]:.4g}" if factors[worst] > 1.001 else f"1 + {factors[worst] - 1:.2g}"
        how = f"by a factor of up to {factor}"
    else:
        worst, how = (np.sign(ours) != np.sign(theirs)).argmax(), "and not only in size"
    found = (
        f"E differs between modes {first!r} and {differing[0]!r} in the rows of {len(_rows(other != E)):,} of the "
        f"{reference.size:,} states ({_states(reference, np.unique(rows))}), {how}: entry ({rows[worst] + 1}, "
        f"{columns[worst] + 1}) is {ours[worst]:.4g} in the one and {theirs[worst]:.4g} in the other"
    )
    found += f". It also differs in {_listed(list(map(repr, differing[1:])))}" * (len(differing) > 1)
    if (rescaled := _with_mass(modes, E)) is not None:
        if _energy(rescaled) is None:
            remedy = (
                f"Give every mode the E of {first!r}, and multiply each row of its A, B and offset by the new "
                "diagonal entry of E over the old one: that is the same model, and it meets the assumptions."
            )
            return Failure(needs, found, remedy)
        found += f". Scaling the rows to the E of {first!r} does not help, as the modes then do not all lose energy"
    remedy = (
        "Give all modes the same E, if that is near enough to the truth. Or reduce each mode as a model of its own, "
        "for bounds on runs with no events."
    )
    return Failure(needs, found, remedy)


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
    E, needs = _mass(first), "an E that is symmetric and positive definite, once its rows are weighted"
    remedy = "Give the mass matrix as it was assembled, with the equations in the order of the states."
    if (empty := np.flatnonzero(E.diagonal() == 0)).size:
        return Failure(needs, f"its diagonal is zero for {_states(first, empty)}", remedy)
    no_energy, no_loss = None, None
    for weights in row_weights(first):
        rows = sparse.diags_array(weights)
        H = sparse.csr_array(rows @ E)
        if (uneven := _rows(abs(H - H.T) > ASYMMETRY * abs(H))).size:
            no_energy = no_energy or f"E is not symmetric in the rows of {_states(first, uneven)}"
        elif _factored(H) is None:
            no_energy = no_energy or "E is indefinite, or too near to singular to tell"
        else:
            flows = {name: sparse.csr_array(rows @ mode.A) for name, mode in modes.items()}
            failing = {name: K for name, K in flows.items() if _factored(-(K + K.T)) is None}
            if not failing:
                return None
            no_loss = no_loss or (failing, H)
    return _no_loss(modes, *no_loss) if no_loss else Failure(needs, str(no_energy), remedy)


def _no_loss(modes: dict[str, Mode], failing: dict[str, Matrix], H: Matrix) -> Failure:
    name, K = next(iter(failing.items()))
    mode, needs = modes[name], "A + A' to be negative definite in every mode, so that the energy x' E x always falls"
    where = f"it is not in {'modes' if len(failing) > 1 else 'mode'} {_listed(list(map(repr, failing)))}. In {name!r}"
    if (undamped := np.flatnonzero(K.diagonal() == 0)).size:
        found = f"{where} the diagonal of A is zero for {len(undamped):,} of the {mode.size:,} states"
        found += f" ({_states(mode, undamped)})"
        if 3 * len(undamped) < mode.size or is_symmetric(K):
            return Failure(needs, found, "Give those states a loss of their own.")
        return Failure(
            needs,
            f"{found}, as for the positions of a second-order model. A structure has a route of its own, if its M, K "
            "and damping are symmetric and positive definite, and only the damping differs between the modes",
            "If it has no damping, import it with --damping. If it is free, or its stiffness switches, use "
            "--best-effort.",
        )
    rate, direction = _fastest_growth((K + K.T) / 2, H)
    if not rate:
        return Failure(
            needs,
            f"{where} some motion loses no energy, or too little to tell, as in a body that is insulated all round",
            "Add a loss, such as cooling at a boundary.",
        )
    shares = direction**2 * H.diagonal()
    place = _states(mode, np.argsort(-shares)[: min(_MOST_NAMED, (shares > 0.01 * shares.max()).sum())])
    pole = rate if is_symmetric(K) else _growing_pole(K, H, 2 * rate)
    if pole > 0:
        return Failure(
            needs,
            f"{where} the state grows at a rate of at least {pole:.3g} per second, so the mode is unstable; it gains "
            f"energy most at {place}",
            "Check the signs there. If the growth is real, it takes --horizon, and so the dense solvers.",
        )
    return Failure(
        needs,
        f"{where} the energy can grow for a while, most at {place}, though no pole that grows was found",
        "Check the signs and the units of those states. With convection, use a flow that has no divergence, and "
        "prescribe the temperature where it enters.",
    )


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
