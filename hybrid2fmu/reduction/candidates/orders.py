"""The a priori error bound for given orders, and the orders for a given bound."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from hybrid2fmu.reduction.candidates.balancing import Balancing
from hybrid2fmu.reduction.request import Goal


def groups(balancings: Mapping[str, Balancing]) -> dict[Balancing, list[str]]:
    """The modes that share each balancing, and so each singular value exactly."""
    found: dict[Balancing, list[str]] = {}
    for name, balancing in balancings.items():
        found.setdefault(balancing, []).append(name)
    return found


def error_bound(balancings: Mapping[str, Balancing], orders: Mapping[str, int], jump_gain: float = 1.0) -> float:
    """2 √jump_gain times the sum of the dropped singular values. One that modes share counts once."""
    tails = (shared.tail(min(orders[name] for name in names)) for shared, names in groups(balancings).items())
    return 2 * math.sqrt(jump_gain) * sum(tails)


def orders_for(goal: Goal, balancings: Mapping[str, Balancing], jump_gain: float = 1.0) -> dict[str, int]:
    """The goal's orders, or the fewest states whose a priori bound meets its tolerance, by dynamic programming.

    No state is kept whose singular value is round-off, unless a mode stays whole.
    """
    if goal.orders is not None:
        return {name: min(goal.orders[name], shared.usable) for name, shared in balancings.items()}
    # least[k] is the least sum of dropped values that leaves k states in the groups seen so far.
    least = np.zeros(1)
    choices = []
    for shared, names in groups(balancings).items():
        size = len(shared.values)
        tails = np.append(np.cumsum(shared.values[::-1])[::-1], 0)
        merged = np.full(len(least) + size * len(names), np.inf)
        choice = np.zeros(len(merged), int)
        for order in sorted({*range(1, shared.usable + 1), size}):
            window = slice(order * len(names), order * len(names) + len(least))
            better = least + tails[order] < merged[window]
            merged[window][better], choice[window][better] = (least + tails[order])[better], order
        least = merged
        choices.append((names, choice))
    total = int(np.flatnonzero(2 * math.sqrt(jump_gain) * least * (1 + 1e-12) <= goal.tolerance)[0])
    orders: dict[str, int] = {}
    for names, choice in reversed(choices):
        orders |= dict.fromkeys(names, int(choice[total]))
        total -= int(choice[total]) * len(names)
    return {name: orders[name] for name in balancings}
