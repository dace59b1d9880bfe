"""``check``: prove a stored bound again from the model, the reduced model and the certificate."""

import math
from dataclasses import replace

import numpy as np

from hybrid2fmu.certificate import Certificate
from hybrid2fmu.errors import CheckError, InputError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel, require_model
from hybrid2fmu.reduction.balancing import Balancing, balance_factored, balance_modes
from hybrid2fmu.reduction.gramians.screen import prove
from hybrid2fmu.reduction.lowrank import Dissipative
from hybrid2fmu.reduction.orders import error_bound, groups
from hybrid2fmu.reduction.pipeline import initial_energy
from hybrid2fmu.reduction.rounding import round_off
from hybrid2fmu.reduction.threads import limited_threads
from hybrid2fmu.reduction.truncation import project

_BALANCED = 1e-11
_SAME = 1e-9


def check(model: HybridModel, reduced: HybridModel, certificate: Certificate) -> ReductionRecord:
    """Return the reduced model's record, with the bound as proved now, or raise CheckError.

    No solver runs. The Gramians must meet the inequalities, the reduced model must be their balanced
    truncation of ``model``, and the recorded bound and its conditions must be no better than they give.
    """
    claimed = require_model(reduced).reduction
    if claimed is None and require_model(model).reduction is not None:
        raise InputError("the first model is the reduced one. Give the original first.")
    if claimed is None or claimed.error_bound is None:
        raise CheckError("the reduced model records no bound: it is uncertified, or not a reduced model.")
    _require_same_automaton(model, reduced)
    with limited_threads(model.size):
        prove(model, certificate)
        if certificate.factored is None:
            balancings = balance_modes(model, certificate)
        else:
            metric = Dissipative.claimed(model, certificate.factored).metric
            balancings = dict.fromkeys(model.reachable, balance_factored(metric, certificate.factored))
        orders = {name: mode.size for name, mode in reduced.modes.items()}
        bases = {name: (np.eye(mode.size, orders[name]),) * 2 for name, mode in model.modes.items()}
        bound = error_bound(balancings, orders, certificate.jump_gain)
        for number, name in enumerate(model.modes, 1):
            if name in balancings and bound:
                bases[name] = _bases(name, balancings[name], orders[name], certificate, number)
        for names in groups(balancings).values():
            _require_nested([bases[name][0] for name in names if orders[name] < model.modes[name].size])
        _require_equal(project(model, bases, balancings if claimed.match_dc else ()), reduced, balancings)
    bound += round_off(model, reduced, bases, balancings, certificate.jump_gain)
    noise = 1e-10 * max(shared.values[0] for shared in balancings.values())
    if not claimed.error_bound >= bound * (1 - 1e-7) - min(noise, 0.01 * bound):
        raise CheckError(f"the recorded bound {claimed.error_bound:.8g} is below the proved one, {bound:.8g}.")
    for name, shared in balancings.items():
        recorded = np.array(claimed.singular_values.get(name, []))
        if recorded.shape != shared.values.shape or not np.allclose(recorded, shared.values, 1e-3, 100 * noise):
            raise CheckError(f"the recorded singular values of mode {name!r} are not those of the Gramians.")
    if dict(claimed.orders) != orders:
        raise CheckError("the recorded orders are not the sizes of the reduced modes.")
    needed = math.log(certificate.jump_gain) / (2 * certificate.decay) if certificate.decay else 0.0
    if claimed.dwell_time < needed:
        raise CheckError(f"the recorded dwell time {claimed.dwell_time:.8g} s is below the proved one, {needed:.8g} s.")
    energy = initial_energy(model, balancings)
    if claimed.initial_energy < energy * (1 - 1e-6):
        raise CheckError(f"the recorded initial_energy {claimed.initial_energy:.8g} is below the proved {energy:.8g}.")
    return replace(claimed, error_bound=max(bound, claimed.error_bound), certified=True, direct_bound=None)


def _require_same_automaton(model: HybridModel, reduced: HybridModel) -> None:
    def outline(one: HybridModel) -> dict[str, object]:
        return {
            "modes": list(one.modes),
            "inputs": [signal.name for signal in one.inputs],
            "outputs": [signal.name for signal in one.outputs],
            "events": one.events,
            "initial mode": one.initial_mode,
            "Moore outputs": one.moore_outputs,
            "transitions": {(step.source, step.event, step.target) for step in one.transitions},
        }

    for (what, first), second in zip(outline(model).items(), outline(reduced).values(), strict=True):
        if first != second:
            raise CheckError(f"the two models differ in their {what}.")
    for name, mode in model.modes.items():
        if reduced.modes[name].size > mode.size:
            raise CheckError(f"reduced mode {name!r} is larger than the original.")


def _bases(name: str, shared: Balancing, order: int, certificate: Certificate, number: int) -> tuple[Array, Array]:
    """The certificate's V and W if it has them and they do balance its Gramians, else our own."""
    size = len(shared.values)
    V, W = certificate.V.get(number), certificate.W.get(number)
    if V is None or W is None:
        if shared.usable < order < size:
            raise CheckError(f"mode {name!r} keeps states whose singular values are round-off.")
        return shared.bases(order)
    if not V.shape == W.shape == (size, order):
        raise CheckError(f"V_{number} and W_{number} do not fit mode {name!r}, of {size} states reduced to {order}.")
    if order == size and np.array_equal(V, np.eye(size)) and np.array_equal(W, V):
        return V, W
    # Round-off in the SVD is relative to these sizes, so the allowance is too.
    values, (P_spread, Q_spread) = shared.values[:order], shared.spreads
    allowed = _BALANCED * (P_spread @ Q_spread) / np.sqrt(values)
    sigma = np.einsum("ij,ij->j", V, shared.apply(1, V))
    doubt = 1e-14 * np.square(Q_spread @ np.abs(V))  # in sigma itself
    residuals = (
        (
            shared.apply(0, W) - V * sigma,
            np.outer(P_spread, allowed + _BALANCED * P_spread @ np.abs(W)) + np.abs(V) * doubt,
        ),
        (
            shared.apply(1, V) - W * sigma,
            np.outer(Q_spread, allowed + _BALANCED * Q_spread @ np.abs(V)) + np.abs(W) * doubt,
        ),
        (W.T @ V - np.eye(order), np.outer(allowed, 1 / np.sqrt(values))),
        (sigma - values, 100 * allowed * np.sqrt(values) + doubt),
    )
    if not all((np.abs(residual) <= limit).all() for residual, limit in residuals):
        raise CheckError(f"V_{number} and W_{number} do not balance the Gramians of mode {name!r}.")
    return V, W


def _require_nested(bases: list[Array]) -> None:
    """A singular value counts once only if the modes that share it drop the very same state."""
    widest = max(bases, key=lambda V: V.shape[1], default=np.zeros((0, 0)))
    if not all(np.array_equal(V, widest[:, : V.shape[1]]) for V in bases):
        raise CheckError("modes that share their Gramians do not share their bases.")


def _require_equal(expected: HybridModel, reduced: HybridModel, balancings: dict[str, Balancing]) -> None:
    def compare(what: str, ours: Array, theirs: Array, floor: float = 0.0, by_entry: bool = False) -> None:
        sizes = np.abs(ours)
        scale = np.sqrt(np.outer(sizes.max(axis=1), sizes.max(axis=0))) if by_entry else max(sizes.max(), floor)
        if not (np.abs(ours - theirs) <= _SAME * scale).all():
            raise CheckError(f"{what} in the reduced model is not the balanced truncation of the original's.")

    for name, shared in balancings.items():
        ours, theirs = expected.modes[name], reduced.modes[name]
        compare(f"A of mode {name!r}", ours.A, theirs.explicit[0], by_entry=True)
        compare(f"B of mode {name!r}", ours.B, theirs.explicit[1])
        compare(f"C of mode {name!r}", ours.C, theirs.C)
        compare(f"D of mode {name!r}", ours.D, theirs.D, floor=shared.values[0])
    stored = {(step.source, step.event): step for step in reduced.transitions}
    for step in expected.transitions:
        if step.source in balancings:
            size = expected.modes[step.source].size
            compare(f"the reset of {step}", step.matrix(size), stored[step.source, step.event].matrix(size))
    compare("the initial state", expected.initial_state, reduced.initial_state)
