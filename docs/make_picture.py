"""Draw the README's picture from the battery example. Run it from the root of the checkout."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hybrid2fmu as h

BLUE, ORANGE, SHADE = "#0072b2", "#d55e00", "#e3f1e9"

model = h.load("models/battery.toml")
reduction = h.reduce(model, order=30)
time = np.arange(0, 7201, 10.0)
heat = np.select([time < 600, time < 2400, time < 3300, time < 5400], [20, 120, 10, 100], 0)
switches = {1500: "pump_up", 3000: "pump_down", 4500: "pump_up", 6000: "pump_down"}
run = h.Scenario(time, np.column_stack([heat, 0 * heat + 8]), [switches.get(int(now), "") for now in time])
full, small = (h.simulate(one, run).outputs[:, 0] for one in (model, reduction.model))
bound, minutes = reduction.record.peak_bounds["core"], time / 60

figure = Figure(figsize=(9.5, 3.6), layout="constrained")
panels = figure.subplot_mosaic("mo;me", width_ratios=(1, 2.6), height_ratios=(2, 1.2))
modes, outputs, errors = (panels[key] for key in "moe")
for name, height, colour in (("quiet", 0.78, "white"), ("boost", 0.22, SHADE)):
    box = {"boxstyle": "round,pad=0.8", "facecolor": colour}
    modes.text(
        0.5, height, f"mode {name}\n{model.size} states → {reduction.model.size}", ha="center", va="center", bbox=box
    )
for event, x, start, end, side in (("pump_up", 0.42, 0.65, 0.35, "right"), ("pump_down", 0.58, 0.35, 0.65, "left")):
    modes.annotate("", (x, end), (x, start), arrowprops={"arrowstyle": "-|>", "color": "black"})
    modes.text(x, 0.5, f" {event} ", ha=side, va="center")
modes.axis("off")
outputs.plot(minutes, full, color=BLUE, linewidth=5, alpha=0.35, label="original")
outputs.plot(minutes, small, "--", color=BLUE, label="reduced")
outputs.set(ylabel="core [K]", xticklabels=[])
outputs.legend(loc="lower center", ncols=2, frameon=False)
errors.axhspan(-bound, bound, color=ORANGE, alpha=0.15)
errors.plot(minutes, full - small, color=ORANGE)
errors.text(1, 0.45 * bound, "proven band, for any inputs in range and any events", fontsize=9)
errors.set(ylabel="error [K]", xlabel="time [min]", ylim=(-1.5 * bound, 1.5 * bound))
for axes in (outputs, errors):
    axes.set_xlim(0, minutes[-1])
for start, end in np.reshape(list(switches), (-1, 2)) / 60:
    outputs.axvspan(start, end, color=SHADE, zorder=0)
figure.savefig(Path("docs", "idea.png"), dpi=100)
