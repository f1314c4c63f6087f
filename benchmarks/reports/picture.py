"""One picture of every design workload."""

import contextlib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from benchmarks.harness import recipes, rivals
from benchmarks.harness.runs import NotRunError
from benchmarks.reports import saved
from benchmarks.reports.markdown import ratio
from benchmarks.reports.tables import ERRORS, LOSSES

# Okabe and Ito's colour-blind safe palette, with shapes as a second cue.
_STYLES = {
    recipes.AUTO_KRON: {"color": "#D55E00", "marker": "o", "zorder": 3},
    rivals.MUON: {"color": "black", "marker": "_", "markersize": 22},
    rivals.FIXED_MUON: {"color": "#0072B2", "marker": "s", "fillstyle": "none"},
    rivals.PRODIGY: {"color": "#009E73", "marker": "^", "fillstyle": "none"},
}
_SHIFTS = 0, 0, -0.28, 0.28
_LOSS_TICKS, _ERROR_TICKS = [0.9, 1, 1.1, 1.2, 1.3, 1.4, 1.5], [0.5, 1, 2, 5, 10]


def draw(path: Path) -> None:
    """Ratios beyond a panel's top are drawn at its edge, with their values."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, width_ratios=[len(LOSSES), len(ERRORS) + 0.5])
    for axes, group, ticks in zip(
        panels, (LOSSES, ERRORS), (_LOSS_TICKS, _ERROR_TICKS), strict=True
    ):
        for index, (method, style) in enumerate(_STYLES.items()):
            ratios = np.full(len(group), np.nan)
            for place, workload in enumerate(group):
                with contextlib.suppress(NotRunError):
                    ratios[place] = saved.to_best(workload, method)
            places = np.arange(len(group)) + _SHIFTS[index]
            shown = np.minimum(ratios, ticks[-1])
            axes.plot(places, shown, ls="", clip_on=False, label=method.name, **style)
            for place in np.flatnonzero(ratios > ticks[-1]):
                axes.annotate(
                    ratio(ratios[place]),
                    (places[place], ticks[-1]),
                    (0, 6),
                    textcoords="offset points",
                    color=style["color"],
                    fontsize=8,
                    ha="center",
                    rotation=90,
                )
        axes.set_yscale("log")
        axes.set_ylim(top=ticks[-1])
        axes.set_xlim(-0.6, len(group) - 0.4)
        axes.yaxis.set_major_locator(FixedLocator(ticks))
        axes.yaxis.set_major_formatter("{x:g}")
        names = [each.name for each in group]
        axes.set_xticks(range(len(group)), names, rotation=40, ha="right")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("validation loss ÷ the best tuned rival's")
    panels[1].set_ylabel("error ÷ the best tuned rival's")
    lines = panels[0].get_lines()
    figure.legend(handles=lines, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
