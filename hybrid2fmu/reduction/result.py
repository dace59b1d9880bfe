"""What ``reduce`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel


@dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced ``model``, its ``record``, and ``notes`` on what was decided for the user."""

    model: HybridModel
    record: ReductionRecord
    notes: list[str]
    certificate: Certificate | None = field(default=None, repr=False)
    """What proves the bound. None for an uncertified reduction."""

    @property
    def error_bound(self) -> float | None:
        """The proven bound on ‖y − ŷ‖ / ‖u‖. None for an uncertified reduction."""
        return self.record.error_bound

    @property
    def orders(self) -> Mapping[str, int]:
        """The number of states of each reduced mode."""
        return self.record.orders

    @property
    def singular_values(self) -> Mapping[str, list[float]]:
        """Each mode's singular values, kept and dropped."""
        return self.record.singular_values

    def as_dict(self) -> dict[str, Any]:
        """What ``reduce --json`` prints."""
        table = {key: value for key, value in self.record.as_dict().items() if not key.endswith(("digest", "seal"))}
        return table | {"statement": self.record.statement(), "notes": self.notes}
