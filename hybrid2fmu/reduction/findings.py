"""Notes and refusals as data. Code branches on a finding's ``kind``, and only ``wording/`` turns it into English."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hybrid2fmu.errors import Cause
from hybrid2fmu.model.scenario import Scenario


@dataclass(frozen=True)
class Finding:
    """One thing to tell the user: a decision, a cause or a remedy."""

    kind: str
    data: Mapping[str, Any]


def finding(kind: str, **data: Any) -> Finding:
    """``wording/`` has an entry for each kind, which takes this data."""
    return Finding(kind, data)


class Refusal(Exception):
    """There is no reduction to give. The API words the ``findings``, and raises a CertificationError with the rest."""

    def __init__(
        self, cause: Cause, *findings: Finding, scenario: Scenario | None = None, best_bound: float | None = None
    ) -> None:
        super().__init__(cause)
        self.cause: Cause = cause
        self.findings, self.scenario, self.best_bound = list(findings), scenario, best_bound
