"""Tables and verdicts for the terminal. Users' names are never read as markup."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hybrid2fmu.digits import rounded_up

if TYPE_CHECKING:
    from hybrid2fmu.model.signals import Signal
    from hybrid2fmu.model.system import HybridModel
    from hybrid2fmu.reduction.result import Reduction
    from hybrid2fmu.verification.setup.results import ScenarioResult
    from hybrid2fmu.verification.verdict import Verification

_MOST_ROWS = 60
_STYLES = {"passed": "green", "failed": "bold red"}


def say(text: str, style: str = "") -> None:
    """Print a line, unwrapped."""
    Console().print(Text(text, style), soft_wrap=True)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for title in header:
        table.add_column(Text(title), overflow="fold")
    listed = list(rows)
    for row in listed[:_MOST_ROWS]:
        table.add_row(*(cell if isinstance(cell, Text) else Text(str(cell)) for cell in row))
    if len(listed) > _MOST_ROWS:
        table.caption = f"{len(listed) - _MOST_ROWS} more with --json"
    Console().print(table)


def show_reduction(model: "HybridModel", reduction: "Reduction") -> None:
    """Sizes, the bound, and how much of it may be slack."""
    record = reduction.record
    _table(
        ("Mode", "States", "Reduced"), ((name, mode.size, record.orders[name]) for name, mode in model.modes.items())
    )
    if peaks := record.peak_statement(model.units):
        say(peaks, "bold")
    say(record.statement(), "" if peaks else "bold" if record.certified else "bold yellow")
    if len(record.output_bounds) > 1 and not peaks:
        rows = ((one.name, one.unit, rounded_up(record.output_bounds[one.name])) for one in model.outputs)
        _table(("Output", "Unit", f"Its proven error, over {record.input_size}"), rows)
    if record.lower_bound is not None:
        say(f"Lower bound: {record.lower_bound:.4g}, from the worst mode held for ever. Solver: {record.solver}.")
    if shares := [f"{step['kind']} ({step['states']} states) adds {step['bound']:.3g}" for step in record.steps]:
        paper = "" if record.gramian_bound is None else f" Gramians alone give {rounded_up(record.gramian_bound)}."
        say(f"Steps of the proof: {'; '.join(shares)}.{paper}")


def show_verdict(verdict: "Verification", is_last: bool = True) -> None:
    """A row for each scenario, failures first, the coverage and the verdict. Unless ``is_last``, more follows."""
    bound = verdict.error_bound

    def share(result: "ScenarioResult") -> str:
        if result.tolerance_share is not None:
            return f"{result.tolerance_share:.1%}"
        return f"{result.gain / bound:.1%}" if bound and result.gain is not None else "-"

    _table(
        ("Scenario", "Events", "Gain", "Of bound" if verdict.tolerances is None else "Of limit", "Result"),
        (
            (
                result.name,
                result.events,
                "-" if result.gain is None else f"{result.gain:.4g}",
                share(result),
                Text(result.status, _STYLES.get(result.status, "yellow")),
            )
            for result in sorted(verdict.scenarios, key=lambda result: result.passed)
        ),
    )
    remarks = [f"{result.name}: {result.message}" for result in verdict.scenarios if result.passed and result.message]
    for line in (verdict.problems + remarks)[:20]:
        say(line)
    if (found := verdict.observed_peaks) and (allowed := verdict.peak_bounds):
        ports = verdict.bench.original.outputs
        rows = ((p.name, p.unit, rounded_up(allowed[p.name], 3), f"{found[p.name]:.3g}") for p in ports)
        _table(("Output", "Unit", "Peak bound", "Largest error found"), rows)
    if (parts := verdict.error_parts) and not verdict.bench.is_approximate:
        titles = ("Error", "Largest found", "Proven, against the linear model", "Of linearising")
        _table(titles, (part.cells() for part in parts))
    say(f"Coverage: {coverage_text(verdict)}.")
    if verdict.conditions:
        say(f"The bounds hold for: {verdict.holds_for}.")
    if verdict.plant and is_last:
        _titled(verdict.plant.lines())
    say(verdict.headline, {True: "bold green", False: "bold red", None: "bold yellow"}[verdict.passed])


def show_summary(
    model: "HybridModel", reduction: "Reduction", verdict: "Verification", folder: Path, backend: str, has_report: bool
) -> None:
    """What ``build`` has made, in plain words."""
    record, units = reduction.record, {one.name: f" {one.unit}".rstrip() for one in model.outputs}
    lines = verdict.plant.lines() if verdict.plant else {}
    lines["States"] = f"{model.size:,} reduced to {reduction.model.size:,}"
    if record.error_bound is None and record.tested_error is not None:
        error = f"tested, not proved: the largest L2 norm found is {rounded_up(record.tested_error)} * ||u||"
    elif record.error_bound is None:
        cause = "a timer of the model breaks the dwell time" if record.early_timer else "the reduction is uncertified"
        error = f"not proven, since {cause}"
    elif record.peak_bounds:
        peaks = [f"{name} {rounded_up(own, 3)}{units[name]}" for name, own in record.peak_bounds.items()]
        error = f"proven never to exceed: {', '.join(peaks[:6])}{', ...' * (len(peaks) > 6)}"
    else:
        error = f"its L2 norm is proven to be at most {rounded_up(record.error_bound)} * {record.input_size}"
    if record.linearised_from:
        lines["Bound"] = f"for the error against {record.stand_in}, not against {record.linearised_from}: {error}"
    else:
        lines["Error"] = error
    if record.error_bound is not None:
        lines["Holds for"] = record.holds_for(model.units)
    if bent := [one.cells() for one in verdict.error_parts if one.against_linear is not None]:
        apart = ", ".join(f"{cells[0]} {cells[3]}" for cells in bent[:6]) + ", ..." * (len(bent) > 6)
        kind = "recovered" if record.is_approximate else "linear"
        lines["Linear"] = f"the proof is about the {kind} model. In the tests that missed your FMU by up to: {apart}"
    if verdict.seconds_per_step:
        slow, fast = verdict.seconds_per_step
        lines["Speed"] = (
            f"{slow / fast:,.1f} times as fast ({slow * 1e6:,.1f} to {fast * 1e6:,.1f} microseconds a step, both "
            f"run as {verdict.timed_as})"
        )
    count, failed = len(verdict.scenarios), sum(not result.passed for result in verdict.scenarios)
    outcomes = {
        True: "passed",
        False: f"FAILED, in {failed} of them" if failed else "FAILED",
        None: "nothing was judged",
    }
    is_projection = Path(verdict.bench.original.path).name == "projected.fmu"
    who = "your FMU and the reduced one" if verdict.bench.linear else "both FMUs"
    who = "the original's projection and the reduced FMU" if is_projection else who
    lines["Tested"] = f"{who} ran {count} scenario{'s' * (count != 1)} side by side: {outcomes[verdict.passed]}"
    if verdict.passed is False:
        lines["Why"] = verdict.problems[0]
    else:
        lines["Use"] = str(folder / ("reduced.mo" if backend == "modelica" else "reduced.fmu"))
    lines |= {"Read": str(folder / "report.html")} if has_report else {}
    say("")
    _titled(lines)


def _titled(lines: dict[str, str]) -> None:
    for title, text in lines.items():
        say(f"{title + ':':<11}{text}", "bold")


def coverage_text(verdict: "Verification") -> str:
    """As in "3 of 3 modes, 5 of 6 transitions"."""
    coverage = verdict.coverage
    totals = {what: coverage[f"reachable_{what}"] for what in ("modes", "transitions")}
    return ", ".join(
        f"{coverage[what]}{'' if total is None else f' of {total}'} {what}" for what, total in totals.items()
    )


def show_signals(model: "HybridModel") -> None:
    """The modes, inputs and outputs by name."""
    say(f"Modes: {', '.join(f'{name} ({mode.size} states)' for name, mode in model.modes.items())}")
    for title, signals in (("Inputs", model.inputs), ("Outputs", model.outputs)):
        say(f"{title} ({len(signals)}): {', '.join(map(_described, signals))}")
    for parameter in model.parameters:
        say(f"Parameter: {_described(parameter.signal)}")
    for switch in model.switches or ():
        say(f"Switch: {switch.name} is {' or '.join(map(switch.text, switch.values))}")


def _described(signal: "Signal") -> str:
    ends = f" from {signal.min:g} to {signal.max:g}" if signal.range else ""
    return signal.name + f" [{signal.unit}]" * bool(signal.unit) + ends


def show_inspection(facts: dict[str, Any]) -> None:
    """What ``inspect`` found."""
    say(facts["name"], "bold")
    for key in ("inputs", "outputs", "events"):
        say(f"{key.capitalize()}: {', '.join(facts[key]) or 'none'}")
    _table(
        ("Mode", "States", "Moore output", "Stable", "Largest real part", ""),
        (
            (
                name,
                mode["states"],
                mode["output"],
                {True: "yes", False: "no", None: "not known"}[mode["stable"]],
                "-" if mode["stable"] is None else f"{mode['largest_real_part']:.4g}",
                "initial" if name == facts["initial_mode"] else "" if mode["reachable"] else "unreachable",
            )
            for name, mode in facts["modes"].items()
        ),
    )
    if facts["switched"] and all(step["identity"] for step in facts["transitions"]):
        say("A switched system: each event leads to the mode of its name, and keeps the state.")
    elif facts["transitions"]:
        rows = (
            (t["from"], t["event"], t["to"], "identity" if t["identity"] else "matrix") for t in facts["transitions"]
        )
        _table(("From", "Event", "To", "Reset"), rows)
    if facts["reduction"]:
        say(f"This is a reduced model. {facts['reduction']}")
    if not facts["certified"]:
        say(facts["reason"], "yellow")
        return
    for note in facts["notes"]:
        say(note)
    kept = min(facts["bounds"]) - 1
    columns: dict[tuple[float, ...], list[str]] = {}
    for name, values in facts["singular_values"].items():
        columns.setdefault(tuple(values), []).append(name)
    shown = list(columns.items())[:5]
    _table(
        ("Order", *(f"sigma ({', '.join(names)})" for _, names in shown), "Bound"),
        (
            (
                order,
                *(f"{values[order - kept - 1]:.4g}" if order - kept <= len(values) else "" for values, _ in shown),
                rounded_up(bound),
            )
            for order, bound in facts["bounds"].items()
            if order <= 30 or not order % (5 if order <= 100 else 20)
        ),
    )
    say(
        f"These are the paper's bounds on ||y - y_reduced|| / {facts['input_size']}. They hold for: "
        f"{'; '.join(one['text'] for one in facts['conditions'])}. reduce measures the error at one order, and often "
        "proves far less."
    )
