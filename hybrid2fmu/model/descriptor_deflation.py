"""Divide out the kernel of E until E is invertible. The kernels add up to the Wong sequence W₁ ⊂ W₂ ⊂ ….

The algebra is written for any ``Arithmetic``, and tests the pivots that it is given.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybrid2fmu.errors import InputError
from hybrid2fmu.model.descriptor_terms import NEARLY_SINGULAR, SINGULAR, Tracked
from hybrid2fmu.model.matrices import Array


@dataclass(frozen=True, eq=False)
class Pivots:
    """One round: the ``states`` that go, the ``equations`` that give them, and the ``dependent`` rows of E."""

    states: Array
    equations: Array
    dependent: Array


Chooser = Callable[[int, Tracked, Tracked], Pivots | None]
"""From the number of the round, E and A, the next pivots; None once E is invertible."""


@dataclass(frozen=True, eq=False)
class Deflated:
    """v' = A v + B u and y = C v + D u, where v = L x.

    Between transitions x = V v + Σ ``driven[k]`` u⁽ᵏ⁾. On entry from a state x the output holds the impulses
    Σ (``impulses[k]`` x + ``offset_impulses[k]``) δ⁽ᵏ⁾. ``kept`` lists the columns in which L is the identity.
    """

    A: Tracked
    B: Tracked
    C: Tracked
    D: Tracked
    L: Tracked
    V: Tracked
    kept: Array
    driven: list[Tracked]
    impulses: list[Tracked]
    offset_impulses: list[Tracked]


def others(size: int, index: Array) -> Array:
    """The positions that ``index`` leaves."""
    return np.setdiff1d(np.arange(size), index)


def kernel(E: Tracked, states: Array, dependent: Array) -> Tracked:
    """K with E K = 0, whose rows ``states`` are the identity."""
    size = len(E.nearest)
    kept, rows = others(size, states), E.rows(others(size, dependent))
    if not len(kept):
        raise InputError("every equation is algebraic, so the mode has no state. Give it as D, with one idle state.")
    free = rows.columns(states)
    is_zero = not (free.nearest.any() or free.terms.any())
    upper = free if is_zero else -rows.columns(kept).solve(free)
    K = Tracked.block([[upper], [E.arithmetic.constant(np.eye(len(states)))]]).rows(np.argsort([*kept, *states]))
    if not (E @ K).vanishing.all():
        raise InputError(NEARLY_SINGULAR)
    return K


def deflate(E: Tracked, A: Tracked, B: Tracked, C: Tracked, D: Tracked, has_offset: bool, choose: Chooser) -> Deflated:
    """The mode's ordinary differential equation. If it ``has_offset``, the last input is constant."""
    constant, (size, inputs) = E.arithmetic.constant, B.nearest.shape
    # To start from a state x is to be driven by E x δ, so with E beside B the same algebra gives jumps and impulses.
    forces, width = Tracked.block([[B, E]]), inputs + size
    left, rounds = np.arange(size), list[tuple[Array, Tracked, Tracked]]()
    while pivots := choose(len(rounds), E, A):
        K = kernel(E, pivots.states, pivots.dependent)
        kept, rest = others(len(left), pivots.states), others(len(left), pivots.equations)
        # With x = x̃ + K z, no z' occurs. Some equations give z, and it is eliminated from the rest.
        AK, whole = A @ K, Tracked.block([[E.columns(kept), A.columns(kept), forces]])
        giving = AK.rows(pivots.equations).solve(whole.rows(pivots.equations))
        E, A, forces = _thirds(whole.rows(rest) - AK.rows(rest) @ giving, len(kept))
        rounds.append((pivots.states, K.rows(kept), giving))
        left = left[kept]
    order = len(left)
    rates = E.solve(Tracked.block([[A, forces]]), SINGULAR)  # no rank is decided from this one
    # The states in terms of v, the forces, and their derivatives. Each round adds one derivative.
    X = constant(np.eye(order, order + width))
    for number, (states, K, giving) in enumerate(reversed(rounds)):
        count = len(X.nearest)
        on_rate, on_state, on_forces = _thirds(giving, count)
        moving = on_rate @ X
        now = moving.columns(slice(order)) @ rates - Tracked.block(
            [[constant(np.zeros((len(states), order))), on_forces]]
        )
        z = Tracked.block([[now, moving.columns(slice(order, None))]])
        X = Tracked.block([[X, constant(np.zeros((count, width)))]])
        if number == 0:  # v holds no force, so the first derivative is not needed yet
            z, X = now, X.columns(slice(order + width))
        z = z - on_state @ X
        X = Tracked.block([[X + K @ z], [z]]).rows(np.argsort([*others(count + len(states), states), *states]))
    Y, starts = C @ X, range(order, X.nearest.shape[1], width)
    for start in starts[1:]:
        rough = ~Y.columns(slice(start, start + inputs - has_offset)).vanishing
        if rough.any():
            output, source = np.argwhere(rough)[0] + 1
            raise InputError(
                f"output {output} holds a derivative of input {source}, so its gain has no bound. "
                "Leave out that output, or pass that input through a filter."
            )
    offsets = [Y.columns(slice(start + inputs - 1, start + inputs)) for start in starts[1:]] if has_offset else []
    return Deflated(
        rates.columns(slice(order)),
        rates.columns(slice(order, order + inputs)),
        Y.columns(slice(order)),
        D + Y.columns(slice(order, order + inputs)),
        rates.columns(slice(order + inputs, None)) if rounds else constant(np.eye(size)),
        X.columns(slice(order)),
        left,
        [X.columns(np.arange(start, start + inputs - (has_offset and start > order))) for start in starts],
        [Y.columns(slice(start + inputs, start + width)) for start in starts],
        offsets,
    )


def carried(source: Deflated, reset: Tracked | None, target: Deflated) -> Tracked | None:
    """The reset between the two modes' v, with the consistency jump in it. None is the identity."""
    if reset is None and np.array_equal(source.kept, target.kept) and (source.L - target.L).vanishing.all():
        return None
    return target.L @ (source.V if reset is None else reset @ source.V)


def require_plain_jump(source: Deflated, reset: Tracked | None, target: Deflated) -> None:
    """Refuse a transition that puts an impulse in an output, or whose jump is not a function of v alone."""
    driven = Tracked.block([source.driven])
    before, inputs = Tracked.block([[source.V, driven]]), source.B.nearest.shape[1]
    for number, impulse in enumerate(target.impulses):
        held = (impulse if reset is None else impulse @ reset) @ before
        quiet = held.vanishing
        if number < len(target.offset_impulses):
            last = np.array([len(source.kept) + inputs - 1])
            quiet[:, last] = (held.columns(last) + target.offset_impulses[number]).vanishing
        if not quiet.all():
            output = np.argwhere(~quiet)[0, 0] + 1
            raise InputError(f"the consistency jump puts an impulse in output {output}. Leave out that output.")
    if not (target.L @ (driven if reset is None else reset @ driven)).vanishing.all():
        raise InputError(
            "the jump of the state would depend on an input or an offset, through an algebraic variable. "
            "Give the transition a reset that does not read that variable. For an offset, measure the states from "
            "a point that meets the constraints."
        )


def _thirds(whole: Tracked, size: int) -> tuple[Tracked, Tracked, Tracked]:
    return whole.columns(slice(size)), whole.columns(slice(size, 2 * size)), whole.columns(slice(2 * size, None))
