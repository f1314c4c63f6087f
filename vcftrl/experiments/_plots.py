"""Plots of results. Curves differ in dashes or markers as well as in colour."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from vcftrl.experiments import _arguments, _landscape, _styles, _tables
from vcftrl.experiments._arguments import brief
from vcftrl.experiments._extras import import_extra
from vcftrl.experiments._problem import flatten
from vcftrl.experiments._results import Comparison, Result, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Iterate = Literal["last", "average"]

_START = "gap at the start"
_BAND = (0.1, 0.9)


def plot_gap(
    results: Result | Mapping[Any, Result],
    ax: Axes | None = None,
    *,
    iterate: Iterate = "last",
    bounds: Mapping[str, ArrayLike] | None = None,
    power: float = 1.0,
) -> Axes:
    """Draws the mean gap against the step, in a band of the middle 80% of seeds.

    A grey line marks the gap at the start: a bound above it says nothing yet. The
    legend counts diverged seeds, and a mean ends where its first seed diverges.
    Problems with no known minimum have their objective drawn instead.

    Args:
        results: A result, a comparison, a sweep, or results by their names.
        ax: The axes to draw on, by default new ones.
        iterate: "last" or "average".
        bounds: Curves to compare with, by name. Each has a value for every recorded
            step of the first result, or for all of 1..T as `sharp_bound` gives.
        power: Draws the mean of `gap ** power`. Theorem 27 bounds it for
            `power = 1 - alpha`.

    Returns:
        The axes.
    """
    named = _named({"measured": results} if isinstance(results, Result) else results)
    power = _arguments.positive("power", power)
    traces = [_trace(result, iterate) for result in named.values()]
    known = all(trace.gap is not None for trace in traces)
    curves = [_gaps(trace) ** power if known else trace.objective for trace in traces]
    if power != 1 and not known:
        raise ValueError("power needs the gap: give the Problem a minimizer.")
    steps = next(iter(named.values())).steps
    lines = {
        name: _at_steps(name, bound, steps) for name, bound in _bounds(bounds).items()
    }

    ax = _axes(ax)
    for (name, result), values in zip(named.items(), curves, strict=True):
        _draw_seeds(ax, result.steps, values, _label(name, [result]), markevery=0.15)
    _draw_bounds(ax, steps, lines)
    for result in named.values() if known else ():
        _draw_start(
            ax, steps, np.full(steps.shape, _landscape.start_gap(result) ** power)
        )
    quantity = "gap $F - F^*$" if known else "objective $F$"
    if power != 1:
        quantity = f"$(F - F^*)^{{{power:.3g}}}$"
    return _finish(ax, "step $T$", f"{quantity}, {iterate} iterate")


def plot_gap_by_distance(
    results: Mapping[str, Sequence[Result]],
    ax: Axes | None = None,
    *,
    iterate: Iterate = "last",
    bounds: Mapping[str, ArrayLike] | None = None,
) -> Axes:
    """Draws the final mean gap against the start's distance from the minimizer.

    Args:
        results: For each name in the legend, results at several distances.
        ax: The axes to draw on, by default new ones.
        iterate: "last" or "average".
        bounds: Curves to compare with, by name. Each has a value for every result
            under the first name.

    Returns:
        The axes, with bands, diverged seeds and starting gaps as in `plot_gap`.
    """
    sweeps = {
        name: _sweep(name, runs, iterate) for name, runs in _named(results).items()
    }
    distances = next(iter(sweeps.values()))[0]
    lines = {name: np.asarray(bound, float) for name, bound in _bounds(bounds).items()}
    for name, line in lines.items():
        if line.shape != distances.shape:
            raise ValueError(
                f"The bound {name!r} must have one value for each of the "
                f"{distances.size} distances, got shape {line.shape}."
            )

    ax = _axes(ax)
    for name, (x, gaps) in sweeps.items():
        _draw_seeds(ax, x, gaps, _label(name, results[name]), markevery=1)
    _draw_bounds(ax, distances, lines)
    _draw_start(
        ax,
        distances,
        np.array([*map(_landscape.start_gap, next(iter(results.values())))]),
    )
    return _finish(
        ax, r"distance $\|x^* - x_0\|$", f"final gap $F - F^*$, {iterate} iterate"
    )


def plot_paths(
    result: Result, ax: Axes | None = None, *, iterate: Iterate = "last", seeds: int = 3
) -> Axes:
    """Draws the first seeds' paths on the contours of a function of two numbers.

    Args:
        result: From `run(..., keep_path=True)`. Paths join the recorded steps, so
            record several hundred.
        ax: The axes to draw on, by default new ones.
        iterate: "last" or "average".
        seeds: At most how many paths to draw.

    Returns:
        The axes. Darker ground is lower, and a marker shows the end of each path.
    """
    seeds = _arguments.whole_number("seeds", seeds)
    path, problem = _trace(result, iterate).path, result.problem
    start = flatten(problem.start)
    if start.size != 2:
        raise ValueError(f"Paths need a 2-D problem, got {start.size} dimensions.")
    if path is None:
        raise ValueError("The result holds no paths: call run with keep_path=True.")
    paths = flatten(path, batch_axes=2)[:seeds]
    diverged = result.diverged[:seeds]
    landmarks = {"start": (flatten(problem.start), "s", 7)}
    if problem.minimizer is not None:
        landmarks["minimizer"] = (flatten(problem.minimizer), "*", 14)

    ground = _landscape.contours(result)
    assert ground is not None
    xs, ys, _ = ground

    ax = _axes(ax)
    bands = ax.contourf(*ground, levels=20, cmap="gray")
    # Only the light half of the greys, so that the paths stand out.
    lowest, highest = bands.get_clim()
    bands.set_clim(2 * lowest - highest, highest)
    ax.contour(bands, colors="0.35", linewidths=0.3, linestyles="-")
    for index, points in enumerate(paths):
        label = f"seed {index}" + (" (diverged)" if diverged[index] else "")
        ax.plot(
            *points.T, label=label, lw=1.1, markevery=[-1], **_styles.of_curve(index)
        )
    for label, (where, marker, size) in landmarks.items():
        ax.plot(*where, marker, color="black", markersize=size, label=label, zorder=1.9)
    ax.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]], aspect="equal")
    ax.set(xlabel="first coordinate", ylabel="second coordinate")
    ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_sensitivity(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draws the final loss of each tuned optimizer against its rate.

    The optimizers with no rate are flat lines. A curve is the mean over the tuning
    seeds, and has no point where one diverged. The axes end a little above the loss
    at the start, or the worst final one.

    Args:
        comparison: From `compare`, with at least one optimizer that it tuned.
        ax: The axes to draw on, by default new ones.

    Returns:
        The axes.
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(f"Expected what compare returns, got {brief(comparison)}.")
    if not comparison.sweeps:
        raise ValueError("No optimizer was tuned: give compare a function of a rate.")
    ax = _axes(ax)
    rates = [rate for tried in comparison.sweeps.values() for rate in tried]
    for index, (name, result) in enumerate(comparison.items()):
        style: Any = _styles.of_curve(index) | {"label": _label(name, [result])}
        if name in comparison.sweeps:
            tried = comparison.sweeps[name]
            losses = [_tables.final_loss(x).mean() for x in tried.values()]
            ax.plot(list(tried), losses, markersize=4.5, **style)
        else:
            loss = _tables.final_loss(result).mean()
            ax.plot([min(rates), max(rates)], [loss, loss], ls="--", lw=1.2, **style)
    first = next(iter(comparison.values()))
    is_known = first.last.gap is not None
    quantity = "gap $F - F^*$" if is_known else "objective $F$"
    _finish(ax, "rate", f"final {quantity}, last iterate")
    # Rates that all but diverge would squeeze the rest into a line.
    shown = np.array([_tables.final_loss(x).mean() for x in comparison.values()])
    at_start = np.asarray(first.last.gap if is_known else first.last.objective)[
        :, 0
    ].mean()
    shown = np.append(shown, at_start)[np.isfinite([*shown, at_start])]
    if ax.get_yscale() == "log" and shown.size and shown.min() > 0:
        least = min(np.asarray(line.get_ydata()).min() for line in ax.lines)
        room = max(shown.max() / shown.min(), 2) ** 0.1
        ax.set_ylim((least or shown.min()) / room, shown.max() * room)
    return ax


def _bounds(bounds: Any) -> Mapping:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict of curves, got {brief(bounds)}.")
    return bounds or {}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be matplotlib's axes, got {brief(ax)}.")
        return ax
    pyplot = import_extra("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(6, 4.8), layout="constrained")[1]


def _named(results: Mapping) -> Mapping:
    if not isinstance(results, Mapping) or not results:
        raise ValueError(
            "results must be a non-empty dict from names to results, got "
            f"{brief(results)}."
        )
    return results


def _trace(result: Result, iterate: Iterate) -> Trace:
    if not isinstance(result, Result):
        raise TypeError(f"Expected a Result from run, got {brief(result)}.")
    if not isinstance(iterate, str) or iterate not in ("last", "average"):
        raise ValueError(
            f"iterate must be 'last' or 'average', got {brief(iterate)}. For a "
            "weighted average, pass weights to run."
        )
    return getattr(result, iterate)


def _gaps(trace: Trace) -> np.ndarray:
    if trace.gap is None:
        raise ValueError("The gap is unknown: give the Problem a minimizer.")
    # Rounding can leave F − F* just below zero.
    return np.maximum(trace.gap, 0)


def _sweep(
    name: str, results: Sequence[Result], iterate: Iterate
) -> tuple[np.ndarray, np.ndarray]:
    """The distances, and the final gaps with a column for each."""
    is_list = isinstance(results, Iterable) and all(
        isinstance(x, Result) for x in results
    )
    if not is_list or len({result.diverged.size for result in results}) != 1:
        raise ValueError(
            f"results[{name!r}] must be a list of results with equally many seeds, "
            f"got {brief(results)}."
        )
    distances = np.array([result.problem.distance for result in results])
    gaps = [_gaps(_trace(result, iterate))[:, -1] for result in results]
    return distances, np.stack(gaps, axis=1)


def _at_steps(name: str, bound: ArrayLike, steps: np.ndarray) -> np.ndarray:
    values = np.asarray(bound, float)
    if values.shape == steps.shape:
        return values
    if values.shape == (steps[-1],):
        return values[steps - 1]
    raise ValueError(
        f"The bound {name!r} must have a value for each of the {steps.size} recorded "
        f"steps or for all {steps[-1]}, got shape {values.shape}."
    )


def _label(name: Any, results: Sequence[Result]) -> str:
    # Matplotlib would leave a leading underscore's curve out of the legend.
    name = _tables.printable(name)
    name = " " * name.startswith("_") + name
    diverged = np.concatenate([result.diverged for result in results])
    if not diverged.any():
        return name
    return f"{name} ({diverged.sum()} of {diverged.size} diverged)"


def _draw_seeds(
    ax: Axes, x: np.ndarray, values: np.ndarray, label: str, *, markevery: float
) -> None:
    order = np.argsort(x)
    x, values = x[order], values[:, order]
    # Each earlier curve left one band, so a second call on these axes goes on in style.
    style = _styles.of_curve(len(ax.collections))
    # Interpolating between two diverged seeds would give NaN.
    low, high = np.quantile(values, _BAND, axis=0, method="nearest")
    ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    mean = values.mean(axis=0)
    if not np.isfinite(mean).all() or x.size == 1:
        markevery = 1  # Matplotlib cannot space markers along a broken line.
    ax.plot(x, mean, label=label, markersize=4.5, markevery=markevery, **style)


def _draw_bounds(ax: Axes, x: np.ndarray, bounds: Mapping[str, np.ndarray]) -> None:
    order = np.argsort(x)
    # A colour may also be an array.
    earlier = sum(str(line.get_color()) == "black" for line in ax.lines)
    for index, (name, values) in enumerate(bounds.items(), earlier):
        ax.plot(x[order], values[order], label=name, **_styles.of_bound(index))


def _draw_start(ax: Axes, x: np.ndarray, gaps: np.ndarray) -> None:
    points = np.stack([x, gaps], axis=1)[np.argsort(x)]
    drawn = [line.get_xydata() for line in ax.lines if line.get_gid() == _START]
    if not any(np.array_equal(points, each) for each in drawn):
        label = None if drawn else _START
        ax.plot(*points.T, label=label, gid=_START, **_styles.START)


def _scale(values: np.ndarray) -> str:
    """Logarithmic, unless that would hide negative values or leave nothing."""
    return "log" if (values > 0).any() and (values >= 0).all() else "linear"


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    curves = [line for line in ax.lines if line.get_gid() != _START]
    xs, ys = np.concatenate([np.asarray(line.get_xydata()) for line in curves]).T
    drawn = np.isfinite(ys)
    ax.set(xscale=_scale(xs[drawn]), yscale=_scale(ys[drawn]))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.25)
    _styles.add_legend(ax)
    return ax
