"""The performance profile: on what share of the tasks a method is within a ratio."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.quality.plan import MAIN, METHODS, RECIPES
from benchmarks.quality.rivals import UNTUNED
from benchmarks.quality.scores import WORST_RATIO, Results, ratios
from benchmarks.quality.tasks import DESIGN, SET_ASIDE

_TICKS = [0.7, 0.8, 1, 1.25, 1.5, 2, 3]
# Okabe and Ito's colour-blind safe palette, with dashes as a second cue.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_COLOURS += ["#999999", "#D55E00"]
_DASHES = ["-", "--", "-", "--", "-", "--", ":", ":"]


def plot(results: Results, path: Path) -> None:
    """Draws the untuned methods, with and without a horizon, on both groups."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    groups = {"Design tasks": DESIGN, "Tasks set aside": SET_ASIDE}
    for row, horizon in zip(grid, (True, False), strict=True):
        names = [n for n in (*RECIPES, *UNTUNED) if METHODS[n].horizon == horizon]
        dashes = dict(zip(names, ("-", "--", ":"), strict=False))  # ours come first
        for axes, (group, tasks) in zip(row, groups.items(), strict=True):
            axes.set_prop_cycle(color=_COLOURS, linestyle=_DASHES)
            for name in names:
                edges = np.sort(ratios(results, MAIN, tasks, name))
                edges = np.minimum([0.1, *edges, WORST_RATIO], WORST_RATIO)
                shares = np.append(np.linspace(0, 1, len(tasks) + 1), 1)
                ours = {
                    "color": "black",
                    "linewidth": 2.2,
                    "linestyle": dashes.get(name),
                }
                style = ours if name in RECIPES else {"linewidth": 1.4}
                axes.step(edges, shares, where="post", label=name, **style)
            axes.set(xscale="log", xlim=(0.62, 3), ylim=(0, 1.02))
            axes.set_title(f"{group}, {'with' if horizon else 'without'} a horizon")
            axes.set_xticks(_TICKS, map(str, _TICKS))
            axes.minorticks_off()
            axes.grid(alpha=0.3)
        row[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.supxlabel("training loss ÷ that of the better of tuned Adam and tuned SGD")
    figure.supylabel("share of tasks at or below that ratio")
    figure.savefig(path, dpi=110)
