"""The tables of the fits, from their saved CSV files."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.fits.suite import DESIGN, FITS, SET_ASIDE
from benchmarks.harness.scores import Summary, summary
from benchmarks.reports.markdown import MISSING, ratio, table

_ROOT = Path(__file__).parents[2]
FOLDER = _ROOT / "benchmarks" / "results" / "fits"
PICTURE = _ROOT / "docs" / "images" / "sensitivity.png"
_RIVAL = "tuned Adam with decay"
PICTURED = (
    *("parameter_free(total_steps)", "vcftrl(G), adaptive", "COCOB"),
    *("Prodigy with decay", _RIVAL, "tuned SGD with decay", "tuned AdaGrad"),
)
_HEADLINE = (
    *("parameter_free(total_steps)", "parameter_free()", "vcftrl(G), adaptive"),
    *(_RIVAL, "tuned SGD with decay", "Prodigy with decay", "COCOB"),
)
Saved = dict[str, dict[str, dict[str, str]]]  # by fit, optimizer and column


def _saved() -> Saved:
    def rows(fit: str) -> dict[str, dict[str, str]]:
        lines = (FOLDER / f"{fit}.csv").read_text("utf-8").splitlines()
        return {row["optimizer"]: row for row in csv.DictReader(lines)}

    return {fit: rows(fit) for fit in FITS if (FOLDER / f"{fit}.csv").exists()}


def _summary(saved: Saved, name: str, column: str, fits: Iterable[str]) -> Summary:
    """Of a column over tuned Adam's figure for its last iterate."""
    own = column.replace("average", "last")
    return summary(
        {x: float(saved[x][name][column]) / float(saved[x][_RIVAL][own]) for x in fits}
    )


def _label(name: str) -> str:
    call, comma, rest = name.partition(",")
    return f"**`{call}`**{comma}{rest}" if "(" in name else name


def _cells(found: Summary) -> list[str]:
    return [f"{found.mean:.3f}", ratio(found.worst)]


def _last(saved: Saved, names: Iterable[str]) -> str:
    def row(name: str) -> list[str]:
        groups = (
            _summary(saved, name, "last_objective", x) for x in (DESIGN, SET_ASIDE)
        )
        return [_label(name), *(cell for found in groups for cell in _cells(found))]

    header = ["optimizer", "mean", "worst", "set aside: mean", "set aside: worst"]
    return table(header, map(row, names))


def _others(saved: Saved, names: Iterable[str]) -> str:
    def row(name: str) -> list[str]:
        split = [fit for fit in FITS if "held_out" in saved[fit][name]]
        held_out = _summary(saved, name, "held_out", split)
        average = _summary(saved, name, "average_objective", FITS)
        return [_label(name), *_cells(held_out), *_cells(average)]

    header = ["held out: mean", "held out: worst", "average: mean", "average: worst"]
    return table(["optimizer", *header], map(row, names))


def _gaps(saved: Saved) -> str:
    def row(fit: str) -> list[str]:
        ours, rival = (saved[fit][x] for x in (_HEADLINE[0], _RIVAL))
        cells = (
            x[column] for x in (ours, rival) for column in ("last", "last_interval")
        )
        return [
            fit,
            *(
                np.format_float_positional(float(x), 2, fractional=False, trim="-")
                for x in cells
            ),
        ]

    known = (fit for fit in FITS if saved[fit][_RIVAL]["has_gap"] == "True")
    header = ["fit", "`parameter_free(total_steps)`", "±", "tuned Adam", "±"]
    return table(header, map(row, known))


def every_table() -> dict[str, str]:
    """Returns the tables by the names that mark their places in the manual."""
    marks, saved = ("fits-headline", "fits", "fits-others", "fits-gaps"), _saved()
    if saved.keys() != FITS.keys():
        return dict.fromkeys(marks, MISSING)
    names = list(next(iter(saved.values())))
    made = (
        _last(saved, _HEADLINE),
        _last(saved, names),
        _others(saved, names),
        _gaps(saved),
    )
    return dict(zip(marks, made, strict=True))
