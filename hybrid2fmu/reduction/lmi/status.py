"""How a solve ended."""

from enum import Enum


class Status(Enum):
    """The value completes the sentence "The solver ..."."""

    SOLVED = "found a solution"
    INFEASIBLE = "showed, by a checked dual certificate, that there is no solution"
    STALLED = "gave up"
    ROUND_OFF = "was stopped by round-off"


class NotFound(Exception):
    """A search has ended without a result. Unless the ``status`` is INFEASIBLE, that says nothing about the problem."""

    def __init__(self, reason: str, status: Status = Status.STALLED) -> None:
        super().__init__(reason)
        self.reason, self.status = reason, status
