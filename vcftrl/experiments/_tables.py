"""Final losses with their intervals, as text, as HTML and as a pandas frame."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from vcftrl.experiments._extras import import_extra

if TYPE_CHECKING:
    from vcftrl.experiments._results import Result

_HALF_WIDTH = "_interval"


def final_loss(result: Result, iterate: str = "last") -> np.ndarray:
    """Each seed's gap at the last step, or its objective if the gap is unknown."""
    trace = getattr(result, iterate)
    return (trace.objective if trace.gap is None else trace.gap)[:, -1]


def row(result: Result) -> dict[str, float]:
    """Means over the seeds, each with the half-width of its 95% interval."""
    samples = {name: final_loss(result, name) for name in ("last", "average")}
    if result.last.held_out is not None:
        samples["held_out"] = result.last.held_out[:, -1]
    cells = {}
    for name, values in samples.items():
        cells[name], cells[name + _HALF_WIDTH] = _mean_and_half_width(values)
    cells["diverged"] = int(result.diverged.sum())
    if result.diagnostics is not None:
        cells["clipped_steps"] = float(result.diagnostics.clipped_steps.mean())
        cells["skipped_steps"] = float(result.diagnostics.skipped_steps.mean())
    return cells


def _mean_and_half_width(values: np.ndarray) -> tuple[float, float]:
    if values.size < 2 or not np.isfinite(values).all():
        return float(values.mean()), np.nan
    error = values.std(ddof=1) / np.sqrt(values.size)
    return float(values.mean()), float(error * stats.t.ppf(0.975, values.size - 1))


class Table:
    """Rows by name, which need not all have every column."""

    def __init__(
        self, label: str, rows: Mapping[Any, Mapping[str, float]], caption: str
    ) -> None:
        self.label, self.rows, self.caption = label, rows, caption
        columns = dict.fromkeys(name for cells in rows.values() for name in cells)
        self.columns = list(columns)

    def text(self) -> str:
        lines = self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            [self.caption]
            + [
                "  ".join(
                    [name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
                ).rstrip()
                for name, *rest in lines
            ]
        )

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            # MathJax would take dollar signs in a name for a formula.
            texts = (html.escape(x).replace("$", "<span>$</span>") for x in cells)
            return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

        head, *body = self._cells()
        return (
            f"<table><caption>{html.escape(self.caption)}</caption>{line('th', head)}"
            f"{''.join(line('td', cells) for cells in body)}</table>"
        )

    def frame(self) -> Any:
        pandas = import_extra("pandas", "to_frame", extra="tables")
        index = pandas.Index(list(self.rows), name=self.label)
        return pandas.DataFrame(list(self.rows.values()), index, self.columns)

    def _cells(self) -> list[list[str]]:
        head = [
            "±" if x.endswith(_HALF_WIDTH) else x.replace("_", " ")
            for x in self.columns
        ]
        return [[self.label, *head]] + [
            [printable(name), *(_number(x, cells.get(x, np.nan)) for x in self.columns)]
            for name, cells in self.rows.items()
        ]


def printable(name: Any) -> str:
    """A name in one line, or a sweep's value."""
    if isinstance(name, float):
        return f"{name:g}"
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(name))


def _number(column: str, value: float) -> str:
    digits = 2 if column == "rate" or column.endswith(_HALF_WIDTH) else 5
    return "" if np.isnan(value) else f"{value:.{digits}g}"
