"""The user's own Gramians, in the place of a search."""

from collections.abc import Mapping
from typing import Any

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.errors import located, unknown
from hybrid2fmu.model.matrices import Array, as_matrix, dense
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.proof.storage import storages
from hybrid2fmu.proof.system import System
from hybrid2fmu.reduction.candidates.balancing import balance_modes
from hybrid2fmu.reduction.candidates.solution import Solution
from hybrid2fmu.reduction.request import Goal


class GivenGramians:
    """A pair (P, Q) for each reachable mode, by name. CheckError if they cannot even be balanced."""

    def __init__(self, model: HybridModel, gramians: Mapping[str, tuple[Any, Any]]) -> None:
        sides: dict[str, dict[int, Array]] = {"P": {}, "Q": {}}
        with located("gramians"):
            for name, pair in gramians.items():
                if name not in model.numbers:
                    raise unknown("mode", name, model.numbers)
                for letter, matrix in zip(sides, pair, strict=True):
                    sides[letter][model.numbers[name]] = dense(as_matrix(matrix, f"{letter} of {name!r}"))
        for letter, side in sides.items():
            storages(side, System.of(model), letter)
        self._certificate = Certificate(sides["P"], sides["Q"])
        self._balancings = balance_modes(model, self._certificate)

    def solve(self, goal: Goal, refine: bool | None) -> Solution:
        """They are never tuned."""
        return Solution.of(self._certificate, self._balancings, "given", goal)
