"""One picture of a scenario: input, modes, both outputs, error."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from hybrid2fmu.report.series import COLOURS, mode_name, series
from hybrid2fmu.verification.setup.bench import Bench
from hybrid2fmu.verification.setup.results import Trace


def write_plot(bench: Bench, trace: Trace, title: str, path: Path) -> None:
    """Draw without pyplot, so no window system is needed. Names are not read as mathematics."""
    curves = series(bench, trace)
    with rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = Figure(figsize=(9, 8))
        figure.subplots_adjust(left=0.13, right=0.97, top=0.92, bottom=0.07, hspace=0.12)
        inputs, modes, outputs, errors = figure.subplots(4, sharex=True, height_ratios=(2, 1, 3, 2))
        for (label, values), colour in zip(curves.inputs.items(), COLOURS, strict=False):
            inputs.step(curves.time, values, where="pre", color=colour, linewidth=1, label=f" {label}")
        for numbers, style in zip(curves.modes, ("-", "--"), strict=True):
            modes.step(
                curves.time, numbers, style, where="pre", color="black" if style == "-" else COLOURS[1], linewidth=1
            )
        seen = sorted({*curves.modes[0].tolist(), *curves.modes[1].tolist()})[:8]
        modes.set_yticks(seen, [mode_name(bench, number)[:14] for number in seen])
        for (label, (original, reduced)), colour in zip(curves.outputs.items(), COLOURS, strict=False):
            outputs.plot(curves.time, original, color=colour, linewidth=2.5, alpha=0.4, label=f" {label}, original")
            outputs.plot(curves.time, reduced, "--", color=colour, linewidth=1, label=f" {label}, reduced")
            errors.plot(curves.time, original - reduced, color=colour, linewidth=1)
            if (most := curves.bands.get(label)) is not None:
                errors.axhspan(-most, most, color=colour, alpha=0.08)
        for axes, label in ((inputs, "input"), (outputs, "output"), (errors, "error")):
            axes.set_ylabel(label)
        for axes in (inputs, outputs):
            axes.legend(loc="upper right", fontsize=8)
        errors.set_xlabel("time [s]")
        figure.suptitle(title, fontsize=10)
        figure.savefig(path, dpi=110)
