"""The picture of validation loss against learning rate on the design workloads."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.quality.large_plan import AROUND_ADAM, AUTO, AUTO_MUON, OPEN_MUON
from benchmarks.quality.large_rivals import TUNED
from benchmarks.quality.large_tables import ratios
from benchmarks.quality.protocol import Protocol

# Okabe and Ito's colour-blind safe palette, with markers as a second cue.
_STYLES = [("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^")]
_LEVELS = {AUTO_MUON: "-", OPEN_MUON: "--", AROUND_ADAM: "-.", AUTO: ":"}
_HEADROOM = 1.25  # the frame ends this far above the worst of the methods' best losses


def plot(bench: Protocol, path: Path) -> None:
    """Draws the grids, and a level line for vcftrl's main optimizers."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    *panels, legend = figure.subplots(2, (len(bench.design) + 2) // 2).flat
    lines = {}
    for axes, task in zip(panels, bench.design, strict=False):
        axes.set(title=task.name, xscale="log")
        axes.grid(alpha=0.3)
        if not ratios(bench, task, bench.reference):
            continue
        target = bench.loss(task, bench.reference)
        for name, (colour, marker) in zip(TUNED, _STYLES, strict=True):
            grid = bench.grid(task, name)
            values = [grid[rate] / target for rate in sorted(grid)]
            (lines[name.removeprefix("tuned ")],) = axes.plot(
                sorted(grid), values, color=colour, marker=marker
            )
        for name, dashes in _LEVELS.items():
            for value in ratios(bench, task, name)[:1]:
                lines[name] = axes.axhline(value, color="black", linestyle=dashes)
        curves = [line.get_ydata() for line in axes.lines]
        best = [min(curve) for curve in curves if np.isfinite(curve).any()]
        axes.set_ylim(0.97 * min(best), _HEADROOM * max(best))
    legend.axis("off")
    legend.legend(lines.values(), lines, loc="center", frameon=False)
    figure.supxlabel("peak learning rate")
    figure.supylabel("validation loss ÷ that of tuned AdamW, on seed 0")
    figure.savefig(path, dpi=110)
