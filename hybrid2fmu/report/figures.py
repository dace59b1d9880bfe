"""The report's charts. Plotly reads labels as HTML, so every name is escaped on its way in."""

from html import escape
from itertools import cycle, groupby
from typing import Any

import numpy as np

from hybrid2fmu.model.frequency import Response, frequency_grid, is_clear, lasting_poles
from hybrid2fmu.model.record import ReductionRecord
from hybrid2fmu.model.system import HybridModel
from hybrid2fmu.report.series import COLOURS, mode_name, series
from hybrid2fmu.simulation.sparse_stepping import is_large
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Trace

Chart = dict[str, Any]
"""Plotly's ``data`` and ``layout``."""

_MOST_BANDS = 300


def _text(name: str) -> str:
    return escape(name, quote=False)


def _line(x: Any, y: Any, name: str, colour: str, **more: Any) -> dict[str, Any]:
    line = {"color": colour, "width": 1.5} | more.pop("line", {})
    return {"x": np.asarray(x), "y": np.asarray(y), "name": _text(name), "mode": "lines", "line": line} | more


def _axis(title: str, **more: Any) -> dict[str, Any]:
    if more.get("type") == "log":
        more["minorloglabels"] = "none"
    return {
        "title": {"text": title, "standoff": 6},
        "gridcolor": "#e6e6e6",
        "zeroline": False,
        "exponentformat": "e",
    } | more


def _chart(data: list[dict[str, Any]], /, **layout: Any) -> Chart:
    frame = {"height": 340, "margin": {"l": 70, "r": 10, "t": 10, "b": 45}, "showlegend": True}
    return {"data": data, "layout": frame | {"font": {"family": "system-ui, sans-serif", "size": 12}} | layout}


def _below() -> dict[str, Any]:
    return {"orientation": "h", "y": -0.26, "yanchor": "top"}


def _shared_values(record: ReductionRecord, modes: list[str]) -> dict[tuple[float, ...], list[str]]:
    groups: dict[tuple[float, ...], list[str]] = {}
    for name in modes:
        if values := record.singular_values.get(name):
            groups.setdefault(tuple(values), []).append(name)
    return groups


def counts_all_states(record: ReductionRecord) -> bool:
    """Whether the singular values count every state, so that their numbers are orders. Kept poles have none."""
    return not any(step["kind"] == "split" for step in record.steps)


def singular_values(reduced: HybridModel, record: ReductionRecord) -> Chart:
    """Each mode's values, with a line at the cut."""
    data, cuts = [], []
    for (values, names), colour in zip(_shared_values(record, reduced.reachable).items(), cycle(COLOURS)):
        orders = {reduced.modes[name].size for name in names}
        shown = values[: 4 * max(orders) + 10]
        data.append(_line(range(1, len(shown) + 1), shown, ", ".join(names)[:60], colour, mode="lines+markers"))
        style = {
            "type": "line",
            "yref": "paper",
            "y0": 0,
            "y1": 1,
            "line": {"color": colour, "dash": "dash", "width": 1},
        }
        if counts_all_states(record):
            cuts += [style | {"x0": order + 0.5, "x1": order + 0.5} for order in orders]
    axes = {
        "xaxis": _axis("state (dashed: the cut)" if cuts else "state that decays"),
        "yaxis": _axis("singular value", type="log"),
    }
    return _chart(data, shapes=cuts, legend=_below(), **axes)


def bound_by_order(reduced: HybridModel, record: ReductionRecord, found: float) -> Chart:
    """What the same Gramians prove at each order, beside what was found at this one."""
    groups = _shared_values(record, reduced.reachable)
    own = sum(sum(values[min(reduced.modes[name].size for name in names) :]) for values, names in groups.items())
    # A record with no jump gain is of a plain truncation, whose bound shows the factor unless nothing was dropped.
    factor = 2 * record.jump_gain**0.5 if record.jump_gain else (record.error_bound or 0) / own if own else 2.0
    factor *= bool(record.jump_gain or own or not record.dwell_time)
    orders = range(1, min(max(map(len, groups), default=0), 4 * reduced.size + 10) + 1)
    bounds = [factor * sum(sum(values[order:]) for values in groups) for order in orders]
    data = [_line(orders, np.where(bounds, bounds, np.nan), "the paper's bound", COLOURS[0], mode="lines+markers")]
    for name, value, symbol in (("this model's bound", record.error_bound, "diamond"), ("gain found", found, "x")):
        data.append(
            _line([reduced.size], [value], name, COLOURS[1], mode="markers", marker={"size": 11, "symbol": symbol})
        )
    return _chart(
        data, xaxis=_axis("order of every mode"), yaxis=_axis("L2 gain of the error", type="log"), legend=_below()
    )


def frequency_response(models: tuple[HybridModel, HybridModel], name: str, bound: float | None) -> Chart:
    """The largest singular value of one mode of each model, and of their difference."""
    responses = [Response(model.modes[name]) for model in models]
    poles = np.concatenate([each.poles for each in responses])
    per_decade = 3 if is_large(models[0]) else 6 if responses[0].is_sparse else 24
    grid, lasting = frequency_grid(poles, per_decade), lasting_poles(poles)
    # A pole on the axis has no value to draw, so it is drawn from both sides.
    beside = np.outer(lasting.imag[lasting.imag > np.abs(lasting.real)], [0.99, 1.01])
    grid = np.array([frequency for frequency in np.union1d(grid, beside) if is_clear(frequency, lasting)])
    first, second = (np.nan_to_num(each.on_grid(grid * (1 + 1e-9))) for each in responses)
    gains = [np.linalg.svd(transfer, compute_uv=False)[:, 0] for transfer in (first, second, first - second)]
    data = [
        _line(grid, gains[0], "original", COLOURS[0], line={"width": 4}, opacity=0.4),
        _line(grid, gains[1], "reduced", COLOURS[0], line={"dash": "dash"}),
    ]
    if gains[2].max() > 1e-13 * gains[0].max():  # a mode that is kept whole has only round-off to show
        data.append(_line(grid, gains[2], "error", COLOURS[1]))
    if bound:
        data.append(_line(grid[[0, -1]], [bound, bound], "bound", "black", line={"dash": "dot"}))
    return _chart(data, xaxis=_axis("frequency [rad/s]", type="log"), yaxis=_axis("gain", type="log"), legend=_below())


def traces(bench: Bench, trace: Trace) -> Chart:
    """Inputs, outputs, error and accumulated error on one time axis, with the modes shaded."""
    curves = series(bench, trace)
    time = curves.time
    held = zip(curves.inputs.items(), cycle(COLOURS[::-1]))
    data = [_line(time, values, label, colour, line={"shape": "vh"}, yaxis="y4") for (label, values), colour in held]
    for (label, (original, reduced)), colour in zip(curves.outputs.items(), cycle(COLOURS)):
        data += [
            _line(time, original, f"{label}, original", colour, line={"width": 4}, opacity=0.4, yaxis="y3"),
            _line(time, reduced, f"{label}, reduced", colour, line={"dash": "dash"}, yaxis="y3"),
            _line(time, original - reduced, f"{label}, error", colour, yaxis="y2"),
        ]
        if (most := curves.bands.get(label)) is not None:
            end = min(time[-1], time[0] + (bench.horizon or np.inf))
            corners = [time[0], end, end, time[0], time[0]], [most, most, -most, -most, most]
            style = {"fill": "toself", "fillcolor": colour, "opacity": 0.15, "yaxis": "y2"}
            data.append(_line(*corners, f"{label}, peak bound", colour, **style))
    data.append(_line(time, curves.error_norm, "accumulated error", COLOURS[1]))
    if curves.allowed is not None:
        data.append(_line(time, curves.allowed, "allowed by the bound", "black", line={"dash": "dot"}))
    bands, named, at = [], set(), 0
    for number, samples in groupby(curves.modes[0][1:].tolist()):
        end = at + len(list(samples))
        band = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": time[at], "x1": time[end], "layer": "below"}
        band |= {"fillcolor": COLOURS[(number - 1) % len(COLOURS)], "opacity": 0.13, "line": {"width": 0}}
        bands.append(band | {"name": _text(mode_name(bench, number)), "showlegend": number not in named})
        named.add(number)
        at = end
    rows = {"yaxis": ("L2 norm so far", 0, 0.2), "yaxis2": ("error", 0.23, 0.43)}
    rows |= {"yaxis3": ("outputs", 0.46, 0.79), "yaxis4": ("inputs", 0.82, 1)}
    axes = {key: _axis(title, domain=[low, high]) for key, (title, low, high) in rows.items()}
    return _chart(data, height=640, shapes=bands[:_MOST_BANDS], xaxis=_axis("time [s]"), **axes)
