"""The tables of the fits, from their saved CSV files."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.fits.suite import DESIGN, FITS, SET_ASIDE
from benchmarks.harness.scores import WORST_RATIO, summary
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


def cells(saved: Saved, name: str, column: str, fits: Iterable[str]) -> list[str]:
    """The mean, its 95% interval and the worst of a ratio to tuned Adam's last iterate.

    The interval is for the seeds' noise, to first order, not for the choice of fits.
    It takes the runs of the two optimizers as independent.
    """

    def figure(fit: str, name: str, column: str) -> tuple[float, float]:
        row = saved[fit][name]
        value = float(row[column if column == "held_out" else f"{column}_objective"])
        return value, float(row[f"{column}_interval"] or "nan") / value

    own, ratios, variance = column.replace("average", "last"), {}, 0.0
    for fit in fits:
        (ours, error), rival = figure(fit, name, column), figure(fit, _RIVAL, own)
        ratios[fit] = ours / rival[0]
        if ratios[fit] < WORST_RATIO and (name, column) != (_RIVAL, own):
            variance += error**2 + rival[1] ** 2
    found = summary(ratios)
    half_width = found.mean * variance**0.5 / len(ratios)
    return [f"{found.mean:.3f}", f"{half_width:.3f}", ratio(found.worst)]


def _label(name: str) -> str:
    call, comma, rest = name.partition(",")
    return f"**`{call}`**{comma}{rest}" if "(" in name else name


def _last(saved: Saved, names: Iterable[str]) -> str:
    def row(name: str) -> list[str]:
        design, aside = (cells(saved, name, "last", x) for x in (DESIGN, SET_ASIDE))
        return [_label(name), *design, *aside]

    header = ["optimizer", "mean", "±", "worst", "set aside: mean", "±", "worst"]
    return table(header, map(row, names))


def _others(saved: Saved, names: Iterable[str]) -> str:
    def row(name: str) -> list[str]:
        split = [fit for fit in FITS if "held_out" in saved[fit][name]]
        held_out = cells(saved, name, "held_out", split)
        return [_label(name), *held_out, *cells(saved, name, "average", FITS)]

    header = ["held out: mean", "±", "worst", "average: mean", "±", "worst"]
    return table(["optimizer", *header], map(row, names))


def _gaps(saved: Saved) -> str:
    def row(fit: str) -> list[str]:
        ours, rival = (saved[fit][x] for x in (_HEADLINE[0], _RIVAL))
        gaps = (
            x[column] for x in (ours, rival) for column in ("last", "last_interval")
        )
        return [
            fit,
            *(
                np.format_float_positional(float(x), 2, fractional=False, trim="-")
                for x in gaps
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
