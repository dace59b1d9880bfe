"""The files that record a verdict."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hybrid2fmu.formats.tables.scenario_file import save_scenario, write_csv
from hybrid2fmu.formats.tables.table import as_text
from hybrid2fmu.model.names import printable
from hybrid2fmu.report.html import html_report
from hybrid2fmu.report.own_files import report_files
from hybrid2fmu.report.plot import write_plot
from hybrid2fmu.report.series import mode_numbers
from hybrid2fmu.threads import one_blas_thread
from hybrid2fmu.verification.verdict import Verification
from hybrid2fmu.writing import PathLike, staged, write_text

log = logging.getLogger(__name__)


@one_blas_thread()
def write_report(verdict: Verification, folder: PathLike) -> None:
    """Write ``report.html``, ``traces.csv``, ``traces.png`` and the scenario ``worst_case.csv``.

    Args:
        verdict: What ``verify`` returned.
        folder: Where they go.

    Returns:
        Nothing.

    Raises:
        InputError: The folder cannot be written to.

    Example:
        model = h.load("models/gosea.toml")
        reduction = h.reduce(model, order=2)
        h.export(model, "original.fmu")
        h.export(reduction.model, "reduced.fmu")
        run = h.Scenario([0, 1, 2], [1, 1, 1], ["", "e0", ""])
        h.write_report(h.verify("original.fmu", "reduced.fmu", scenarios=[run]), "report")
    """
    log.info("Writing the report.")
    bench = verdict.bench
    header = [
        "scenario",
        "time",
        *(as_text(port.name) for port in bench.original.inputs),
        "original.mode",
        "reduced.mode",
    ]
    header += [f"{side}.{port.name}" for side in ("original", "reduced", "error") for port in bench.original.outputs]
    header += [as_text(port.name) for port in bench.original.switches]
    with staged(folder, report_files(Path(folder))) as scratch:
        write_text(scratch / "report.html", printable(html_report(verdict)))
        write_csv(scratch / "traces.csv", header, _rows(verdict))
        if verdict.traces:
            name = verdict.worst.name if verdict.worst else next(iter(verdict.traces))
            trace = verdict.traces[name]
            worst = trace.plan.scenario(bench.original.events, bench.original.switches)
            save_scenario(worst, scratch / "worst_case.csv", bench.original)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")
                write_plot(bench, trace, printable(f"{name}\n{verdict.headline}"), scratch / "traces.png")


def _rows(verdict: Verification) -> Iterator[list[object]]:
    """A row for the start and for the end of each step, with the inputs that were held up to then."""
    for name, trace in verdict.traces.items():
        plan, original, reduced = trace.plan, trace.original.outputs, trace.reduced.outputs
        before = np.column_stack([plan.times, np.vstack([plan.inputs[:1], plan.inputs])])
        columns = (before, np.column_stack(mode_numbers(trace)), np.hstack([original, reduced, original - reduced]))
        start = [int(port.start) for port in verdict.bench.original.switches]
        is_switched = start and plan.switches is not None
        switches = [start, *plan.switches_by_step(start).tolist()] if is_switched else [start] * len(before)
        for held, modes, outputs, position in zip(*columns, switches, strict=True):
            yield [as_text(printable(name)), *held.tolist(), *modes.tolist(), *outputs.tolist(), *position]
