"""The errors that users see. Each knows its exit status."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

Cause = Literal["unstable", "no_gramians", "none_found", "solver_failure", "too_large", "tolerance_not_met"]


class Hybrid2FmuError(Exception):
    """Base of every error that the package raises on purpose."""

    exit_status = 2


class InputError(Hybrid2FmuError, ValueError):
    """A file, array or option is wrong. The message names the place and the remedy."""


class CheckError(Hybrid2FmuError):
    """A certificate does not prove what is claimed."""

    exit_status = 1


class CertificationError(Hybrid2FmuError):
    """No bound can be proved for the model.

    ``cause`` tells a proof ("unstable", "no_gramians") from a search that gave up ("none_found",
    "solver_failure", "too_large"). ``scenario``, if any, is a ``Scenario`` that makes the state grow. With the cause
    "tolerance_not_met" there is a proof, but only of the ``best_bound``.
    """

    exit_status = 3

    def __init__(
        self, message: str, cause: Cause = "none_found", scenario: Any = None, best_bound: float | None = None
    ) -> None:
        super().__init__(message)
        self.cause: Cause = cause
        self.scenario, self.best_bound = scenario, best_bound


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put ``place`` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one that is."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    guess = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    remedy = f"Use one of: {listed}." if choices else "There are none."
    return InputError(f"unknown {kind} {name!r}.{guess} {remedy}")
