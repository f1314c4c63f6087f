"""How plots tell their curves apart, however many there are."""

from __future__ import annotations

import colorsys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette and three of Tol's, for readers with colour blindness.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#999933", "#882255"),
)
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_GOLDEN_RATIO = (1 + 5**0.5) / 2
START: dict[str, Any] = {"color": "0.6", "lw": 2.5, "alpha": 0.6, "zorder": 1.5}


def of_curve(index: int) -> dict[str, Any]:
    """Returns a colour that no other index has, and a marker."""
    later = colorsys.hsv_to_rgb(index * _GOLDEN_RATIO % 1, 0.8, 0.7)
    colour = _COLOURS[index] if index < len(_COLOURS) else later
    return {"color": colour, "marker": _MARKERS[index % len(_MARKERS)]}


def of_bound(index: int) -> dict[str, Any]:
    """Returns dashes, dots, or a dash with ever more dots."""
    dashes = ("--", ":")[index] if index < 2 else (0, (6, 1.5, *(1, 1.5) * (index - 1)))
    return {"color": "black", "ls": dashes, "lw": 1.2}


def add_legend(ax: Axes) -> None:
    """Puts it under the axes, where it covers nothing."""
    ax.legend(
        fontsize="small",
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.5,  # for the ticks and the label
        ncols=2,
        frameon=False,
        handlelength=3,
    )
