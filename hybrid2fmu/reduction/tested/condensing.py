"""Bring a large sparse model whose modes share no energy down to a size that the tests can take.

Each mode alone has one, once its poles are moved a little to the left. So each gives a basis with a proved error, and
all modes are projected on the union of these. Nothing is proved of that model under switching.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.mode import Mode
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.dissipative import Dissipative
from hybrid2fmu.proof.structure import Structure
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.balancing import balancing_bases
from hybrid2fmu.reduction.large.basis import new_directions
from hybrid2fmu.reduction.large.energy import PROJECTED_FROM, dissipated_energy, suits_the_sparse_routes
from hybrid2fmu.reduction.large.paired import PairedBasis
from hybrid2fmu.reduction.large.search import ProjectionSearch
from hybrid2fmu.reduction.prepare.deflation import deflated
from hybrid2fmu.reduction.prepare.prepared import Prepared

_SHIFTS = (0.0, 1e-5, 1e-3)
"""In shares of a mode's fastest rate. The least that gives it an energy is taken."""
_SHARE = 3e-4
"""The error of a mode's basis, as a share of its largest singular value."""


def condensed(model: HybridModel) -> tuple[HybridModel, float] | None:
    """The small model, and the largest error of a mode's own basis. None if the model is not of this kind."""
    if model.size <= PROJECTED_FROM or model.sample_time or not suits_the_sparse_routes(model):
        return None
    if len(model.reachable) < len(model.modes) or deflated(Prepared.of(model)).energy:
        return None
    found, error = list[Array](), 0.0
    for mode in model.modes.values():
        alone = HybridModel(model.name, {"alone": mode}, initial_state=model.initial_state)
        shifted = (_shifted(alone, share) for share in _SHIFTS)
        if (pair := next(((one, own) for one in shifted if (own := dissipated_energy(one))), None)) is None:
            return None
        search = ProjectionSearch(System.of(pair[0]), energy := pair[1], _aim, False, True)
        error = max(error, search.run(is_strict=False)[1].gain)
        found.append(search.basis.shapes if isinstance(search.basis, PairedBasis) else search.basis.V)
    return _projected(model, found, energy), error


def _aim(search: ProjectionSearch) -> float:
    return _SHARE * float(balancing_bases(*(reach.P for reach in search.reaches))[0][0])


def _shifted(alone: HybridModel, share: float) -> HybridModel:
    """A structure stays one, as s + σ in place of s only changes its damping and its stiffness."""
    if not share:
        return alone
    mode = alone.modes["alone"]
    try:
        structure = Structure.of(System.of(alone))
    except CheckError:
        E = sparse.eye_array(mode.size) if mode.E is None else mode.E
        A = mode.A - share * np.abs(mode.A.diagonal()).max() / np.abs(E.diagonal()).max() * E
    else:
        M, K, (D,) = structure.M, structure.K, structure.dampings
        shift = share * (K.diagonal() / M.diagonal()).max() ** 0.5
        one = sparse.eye_array(M.shape[0])
        A = sparse.block_array([[None, one], [-(K + shift * D + shift**2 * M), -(D + 2 * shift * M)]], format="csr")
    return alone.replace(modes={"alone": mode.replace(A=A)})


def _projected(model: HybridModel, bases: list[Array], energy: Dissipative) -> HybridModel:
    """Orthogonal in the mass, so that a structure stays one, with a definite stiffness and damping."""
    metric = energy.structure.M if energy.structure else energy.H
    V = np.zeros((metric.shape[0], 0))
    for own in bases:
        V = np.hstack([V, new_directions(own, V, metric)])
    if energy.structure:
        V = V @ np.linalg.eigh(V.T @ (energy.structure.K @ V))[1]
        V = linalg.block_diag(V, V)
        W = np.vstack([metric @ V[: len(V) // 2], V[len(V) // 2 :]])
    else:
        W = energy.rows.T @ V

    def moved(mode: Mode, states: Array) -> Array:
        return np.asarray(W.T @ (states if mode.E is None else mode.E @ states))

    modes = {}
    for name, mode in model.modes.items():
        A, B, offset = (np.linalg.solve(moved(mode, V), W.T @ part) for part in (mode.A @ V, mode.B, mode.offset))
        modes[name] = mode.replace(A=A, B=B, C=mode.C @ V, E=None, offset=offset)
    first = model.modes[model.initial_mode]
    start = np.linalg.solve(moved(first, V), moved(first, model.initial_state))
    steps = [replace(step, reset=None) for step in model.transitions]
    return model.replace(modes=modes, transitions=steps, initial_state=start, reduction=None)
