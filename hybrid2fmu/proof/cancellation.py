"""The one test for a sum that ought to be zero, where a state that does not decay leaves no room for an error."""

from dataclasses import dataclass

import numpy as np

from hybrid2fmu.errors import CheckError
from hybrid2fmu.model.matrices import Array
from hybrid2fmu.proof.allowances import MODEL_ROUND_OFF
from hybrid2fmu.proof.ball import Ball


@dataclass(frozen=True, eq=False)
class Sum:
    """A ``value`` and, entry by entry, the sum of the magnitudes of the ``terms`` that add up to it."""

    value: Ball
    terms: Array

    @staticmethod
    def of(*factors: "Array | Ball | Sum") -> "Sum":
        """The product of the factors."""
        parts = [one if isinstance(one, Sum) else Sum(Ball.of(one), abs(Ball.of(one).high)) for one in factors]
        value, terms = parts[-1].value, parts[-1].terms
        for part in reversed(parts[:-1]):
            value, terms = part.value @ value, part.terms @ terms
        return Sum(value, terms)

    @property
    def T(self) -> "Sum":
        """The transpose."""
        return Sum(self.value.T, self.terms.T)

    def __sub__(self, other: "Sum") -> "Sum":
        return Sum(self.value - other.value, self.terms + other.terms)

    def cancels(self, round_off: float) -> bool:
        """Whether each entry is round-off beside its own terms.

        An entry and its terms have the same unit, so no change of units moves the verdict. A term that nothing
        cancels is all of its entry, so it fails however small it is.
        """
        if not 0 <= round_off <= MODEL_ROUND_OFF:
            raise CheckError(f"round_off is {round_off}, and no more than {MODEL_ROUND_OFF} is allowed.")
        return bool((np.abs(self.value.high) <= round_off * self.terms).all() and np.isfinite(self.terms).all())
