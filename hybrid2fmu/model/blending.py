"""The shares that the corners of a grid have in a point of it.

This file is also copied into every Python FMU that has parameters. templates/c/parameters.h does the same.
"""

from bisect import bisect_right
from collections.abc import Sequence


def shares(levels: Sequence[Sequence[float]], values: Sequence[float]) -> list[tuple[int, float]]:
    """The number and the share of each corner that has one. The last parameter counts fastest.

    A value outside its ``levels`` counts as the nearest end. So the shares are never negative, and add up to 1.
    """
    found = [(0, 1.0)]
    for own, given in zip(levels, values, strict=True):
        value = min(max(given, own[0]), own[-1])
        cell = min(bisect_right(own, value), len(own) - 1) - 1
        upper = (value - own[cell]) / (own[cell + 1] - own[cell]) if len(own) > 1 else 1.0
        sides = [(place, part) for place, part in ((cell, 1 - upper), (cell + 1, upper)) if part]
        found = [(number * len(own) + place, share * part) for number, share in found for place, part in sides]
    return found
