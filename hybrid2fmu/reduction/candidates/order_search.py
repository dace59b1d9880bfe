"""The one search over orders: the fewest states whose error meets a tolerance, be it a bound or a tested one."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import cache

from hybrid2fmu.reduction.candidates.balancing import Balancing
from hybrid2fmu.reduction.candidates.orders import groups

Orders = Mapping[str, int]

_FIRST_RATIO = 1.15
"""A bound is seldom nearer than this to the estimate of the error, so the first trial allows for it."""
_WIDEST_RATIO = 1e3
_TRIALS_BEFORE_HALVING = 3
"""If predictions have not settled the order by then, every other trial halves what is left."""


def ladder(balancings: Mapping[str, Balancing], ceiling: Orders) -> list[Orders]:
    """Ever larger orders, with fewer states than ``ceiling``.

    Each rung adds the state that is worth most for its cost.
    """
    shared = groups(balancings)
    orders = dict.fromkeys(balancings, 1)
    states = [(value / len(names), names) for own, names in shared.items() for value in own.values[1 : own.usable]]
    rungs: list[Orders] = []
    for _, names in [*sorted(states, key=lambda state: -state[0]), (0, [])]:
        if sum(orders.values()) >= sum(ceiling.values()):
            break
        rungs.append(orders)
        orders = orders | {name: orders[name] + 1 for name in names}
    return rungs


def close_in(
    rungs: list[Orders],
    tolerance: float,
    estimate: Callable[[Orders], float],
    bound: Callable[[Orders], float | None],
    trials: int,
    ratio: float = _FIRST_RATIO,
) -> None:
    """Call ``bound`` on up to ``trials`` rungs, closing in on the lowest at which it meets the tolerance.

    A bound takes seconds, and an estimate of it much less. Their ratio changes slowly from rung to rung, so the
    last one predicts where to try next. A bound of None ends the search.
    """
    expected = cache(lambda rung: estimate(rungs[rung]))
    failed, passed = -1, len(rungs)
    for trial in range(trials):
        between = range(failed + 1, passed)
        if not between:
            break
        aim = tolerance / ratio
        guess = between[min(bisect_left(between, True, key=lambda rung: expected(rung) <= aim), len(between) - 1)]
        if _TRIALS_BEFORE_HALVING <= trial < trials - 1 and trial % 2:
            guess = between[len(between) // 2]
        if (found := bound(rungs[guess])) is None:
            break
        if found <= tolerance:
            passed = guess
        else:
            failed = guess
        ratio = min(max(found / (expected(guess) or found or 1), 1 / _WIDEST_RATIO), _WIDEST_RATIO)
