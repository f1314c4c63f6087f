"""Pictures of validation loss against learning rate."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.quality.large_plan import AROUND_ADAM, AUTO, AUTO_MUON, OPEN_MUON
from benchmarks.quality.large_rivals import REFERENCE
from benchmarks.quality.large_tables import ratios
from benchmarks.quality.protocol import Protocol
from benchmarks.quality.tasks import Task
from benchmarks.quality.workloads import DESIGN, SET_ASIDE

# Okabe and Ito's colour-blind safe palette. Ours share the colour of their rival.
_BLUE, _RED, _GREEN = "#0072B2", "#D55E00", "#009E73"
_CURVES = {
    REFERENCE: (_BLUE, "o"),
    "tuned Muon": (_RED, "s"),
    "tuned schedule-free AdamW": (_GREEN, "^"),
}
_LEVELS = {
    AROUND_ADAM: (_BLUE, ":"),
    AUTO_MUON: (_RED, "--"),
    OPEN_MUON: (_GREEN, "-."),
    AUTO: ("black", ":"),
}
_HEADROOM = 1.25  # the frame ends this far above the worst of the methods' best losses


def plot_headline(bench: Protocol, path: Path) -> None:
    """Draws AdamW and Muon on every workload, each beside our untuned form of it."""
    names = [REFERENCE, AROUND_ADAM, "tuned Muon", AUTO_MUON]
    _plot(bench, [*DESIGN, *SET_ASIDE], names, path)


def plot_others(bench: Protocol, path: Path) -> None:
    """Draws the third grid and our other optimizers, on the design workloads."""
    _plot(bench, DESIGN, ["tuned schedule-free AdamW", OPEN_MUON, AUTO], path)


def _plot(
    bench: Protocol, tasks: Sequence[Task], names: Sequence[str], path: Path
) -> None:
    rows = (len(tasks) + 3) // 4
    figure = Figure(figsize=(11, 2.5 * rows + 0.8), layout="constrained")
    lines = {}
    for index, task in enumerate(tasks, start=1):
        axes = figure.add_subplot(rows, -(-len(tasks) // rows), index)
        aside = " (set aside)" if task in SET_ASIDE else ""
        axes.set(title=task.name + aside, xscale="log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)  # they overlap
        axes.grid(alpha=0.3)
        if ratios(bench, task, bench.reference):
            lines |= _draw(axes, bench, task, names)
    figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=4, frameon=False
    )
    figure.supxlabel("peak learning rate")
    figure.supylabel("validation loss ÷ tuned AdamW's, seed 0")
    figure.savefig(path, dpi=100)


def _draw(
    axes: Axes, bench: Protocol, task: Task, names: Sequence[str]
) -> dict[str, Line2D]:
    """Draws one workload's panel, and returns its lines by their labels."""
    lines, target = {}, bench.loss(task, bench.reference)
    for name in names:
        if name in _CURVES:
            rates = sorted(grid := bench.grid(task, name))
            colour, marker = _CURVES[name]
            (lines[name.removeprefix("tuned ")],) = axes.plot(
                rates, [grid[r] / target for r in rates], color=colour, marker=marker
            )
        elif values := ratios(bench, task, name):
            colour, dashes = _LEVELS[name]
            lines[name] = axes.axhline(
                values[0], color=colour, linestyle=dashes, linewidth=2
            )
    curves = [line.get_ydata() for line in lines.values()]
    if best := [np.nanmin(curve) for curve in curves if np.isfinite(curve).any()]:
        axes.set_ylim(0.97 * min(best), _HEADROOM * max(best))
    return lines
