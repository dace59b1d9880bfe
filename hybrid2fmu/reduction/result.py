"""What ``reduce`` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

from hybrid2fmu.certificate.contents import Certificate
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.reduction.findings import Finding


@dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced ``model``, its ``record``, and ``notes`` on what was decided for the user."""

    model: HybridModel
    record: ReductionRecord
    notes: list[str] = field(default_factory=list)
    certificate: Certificate | None = field(default=None, repr=False)
    """What proves the bound. None for an uncertified reduction."""
    mode_bounds: Mapping[str, float | None] | None = None
    """After ``best_effort``, each mode's proven L2 bound from rest and with no transition, or None if it has none."""
    switched_bound: float | None = None
    """After ``best_effort``, a proven L2 bound that misses the tolerance. One of the ``notes`` has its conditions."""
    projected: HybridModel | None = field(default=None, repr=False)
    """If the original is large, its projection on a few hundred states, from which ``model`` was reduced."""
    tolerance: float | None = None
    """The largest L2 gain of the error that was asked for, or taken by default. None if the goal was another."""
    findings: Sequence[Finding] = field(default=(), repr=False)
    """The ``notes`` as data: each has a ``kind`` and its ``data``."""

    def __post_init__(self) -> None:
        # The model labels its record, for example as being against a linear model, and both must say the same.
        object.__setattr__(self, "record", replace(self.record, linearised_from=self.model.linearised_from))

    @property
    def tested_error(self) -> float | None:
        """After ``best_effort``, the largest L2 gain that the tests found. It is no bound."""
        return self.record.tested_error

    @property
    def error_bound(self) -> float | None:
        """The proven bound on ‖y − ŷ‖ / ‖u‖. None for an uncertified reduction."""
        return self.record.error_bound

    @property
    def peak_bounds(self) -> Mapping[str, float] | None:
        """The most that each output can be off at any instant, in its unit. None if that is not proved."""
        return self.record.peak_bounds

    @property
    def orders(self) -> Mapping[str, int]:
        """The number of states of each reduced mode."""
        return self.record.orders

    @property
    def singular_values(self) -> Mapping[str, list[float]]:
        """Each mode's singular values, kept and dropped."""
        return self.record.singular_values

    def _lines(self) -> list[str]:
        units = self.model.units
        orders = ", ".join(f"{name}: {order}" for name, order in self.orders.items())
        lines = [f"Reduction of {self.model.name!r}, with the states {{{orders}}}", self.record.peak_statement(units)]
        return [line for line in (*lines, self.record.statement(), *self.notes) if line]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        """How a notebook shows it."""
        title, *lines = map(escape, self._lines())
        cells = [(step["kind"], step["states"], f"{step['bound']:.3g}") for step in self.record.steps]
        rows = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in cells)
        table = (
            f"<table><tr><th>Step of the proof</th><th>States</th><th>Its part of the L2 bound</th></tr>{rows}</table>"
        )
        return f"<p><b>{title}</b></p>" + "".join(f"<p>{line}</p>" for line in lines) + (table if rows else "")

    def as_dict(self) -> dict[str, Any]:
        """What ``reduce --json`` prints."""
        hidden = ("digest", "seal", "port_names", "failed_tests", "is_approximate")
        table = {key: value for key, value in self.record.as_dict().items() if not key.endswith(hidden)}
        words = {"statement": self.record.statement(), "conditions": self.record.conditions(self.model.units)}
        return table | words | {key: getattr(self, key) for key in ("mode_bounds", "switched_bound", "notes")}
