"""One self-contained HTML page on a verdict."""

import hashlib
from pathlib import Path

from markupsafe import Markup
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from hybrid2fmu.digits import rounded_up
from hybrid2fmu.rendering import render
from hybrid2fmu.report import figures
from hybrid2fmu.report.automaton import layout
from hybrid2fmu.report.series import COLOURS
from hybrid2fmu.report.terminal import coverage_text
from hybrid2fmu.verification.verdict import Verification

_MOST_RESPONSES = 50
_MOST_TRACES = 8
_MOST_ROWS = 500
_MOST_GUARDS = 20
_STEP_WORDS = {
    "bilinear": "Maps the sampled model to a continuous one with the same gains.",
    "unused": "Removes states that no input reaches or no output shows.",
    "dead": "Removes a subspace that no input reaches or no output shows.",
    "split": "Sets aside the poles that do not decay, which are kept whole.",
    "deflation": "Sets aside the poles of the large model that do not decay, which are kept whole.",
    "centring": "Counts each input from the middle of its range.",
    "weights": "Weighs the signals, so that none is sacrificed to its unit.",
    "horizon": "Discounts the model over the length of a run.",
    "projection": "Projects the large sparse model on a few hundred vectors.",
    "truncation": "Drops the states that matter least, by balanced truncation.",
    "measured": "Bounds the difference from the final model directly, by a storage function.",
    "rounding": "Pays for rounding the matrices to the numbers in the file.",
}


def _data(chart: figures.Chart) -> Markup:
    """JSON that cannot end the script element that holds it."""
    return Markup(to_json_plotly(chart, engine="json").replace("<", "\\u003c"))


def html_report(verdict: Verification) -> str:
    """The page. It loads nothing from the network."""
    bench = verdict.bench
    record, given = bench.record, bench.reduced.given
    summary = {}
    if given and record:
        if any(record.singular_values.values()):
            summary["Singular values"] = figures.singular_values(given, record)
        has_curve = figures.counts_all_states(record) and (record.gramian_bound is not None or not record.steps)
        if record.certified and has_curve:
            summary["Bound against order"] = figures.bound_by_order(given, record, verdict.observed_gain)
    responses = {}
    if (models := bench.models) is not None:
        common = [name for name in models[0].reachable if name in models[1].modes][:_MOST_RESPONSES]
        # A bound with a horizon says nothing of a steady response.
        level = None if bench.horizon else bench.bound
        responses = {name: figures.frequency_response(models, name, level) for name in common}
    worst = verdict.worst.name if verdict.worst else None
    shown = sorted(verdict.traces, key=lambda name: (name != "worst peak", name != worst))[:_MOST_TRACES]
    traces = {name: figures.traces(bench, verdict.traces[name]) for name in shown}
    files = {"Original": bench.original, "Reduced": bench.reduced}
    return render(
        "report/report.html.j2",
        verdict=verdict,
        title=bench.guide.name if bench.guide else Path(bench.reduced.path).name,
        record=record,
        units={port.name: port.unit for port in (*bench.original.inputs, *bench.original.outputs)},
        guide=bench.guide,
        graph=bench.guide and layout(bench.guide, verdict.transitions_seen),
        files=[
            (role, Path(file.path).name, file, hashlib.sha256(file.content).hexdigest()) for role, file in files.items()
        ],
        charts=[{name: _data(chart) for name, chart in group.items()} for group in (summary, responses, traces)],
        results=sorted(verdict.scenarios, key=lambda result: (result.passed, -(result.gain or 0)))[:_MOST_ROWS],
        coverage=coverage_text(verdict),
        step_words=_STEP_WORDS,
        own_transitions=[step for step in (given.transitions if given else ()) if step.fires_itself][:_MOST_GUARDS],
        colours=COLOURS,
        rounded_up=rounded_up,
        plotly=Markup(get_plotlyjs()),
    )
