"""The Markdown tables of the large workloads, from whichever runs are finished."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from benchmarks.quality.large_plan import (
    ABLATED,
    AUTO_MUON,
    HEADLINE,
    OURS,
    SEEDS,
    TARGETS,
)
from benchmarks.quality.large_rivals import TUNED
from benchmarks.quality.protocol import SHARES, Protocol
from benchmarks.quality.runs import NotRunError
from benchmarks.quality.scores import WORST_RATIO, score
from benchmarks.quality.tables import markdown
from benchmarks.quality.tasks import Task
from benchmarks.quality.timing import Seconds
from benchmarks.quality.workloads import DESIGN, SET_ASIDE

T = TypeVar("T")
MISSING = "–"


def finished(measure: Callable[[int], T]) -> list[T]:
    """`measure` of each seed, up to the first that lacks a run."""
    values = []
    with contextlib.suppress(NotRunError):
        for seed in SEEDS:
            values.append(measure(seed))
    return values


def ratios(bench: Protocol, task: Task, name: str, rival: str = "") -> list[float]:
    """The validation loss over a rival's or the reference's, on their common seeds."""
    rival = rival or bench.reference
    return finished(lambda s: bench.loss(task, name, s) / bench.loss(task, rival, s))


def _with_mean(cells: Sequence[Sequence[float]]) -> list[str]:
    """The mean is shown only where no workload is missing."""
    mean = f"{score([*map(np.median, cells)]):.3f}" if all(cells) else MISSING
    return [*(_with_range(cell, _ratio) for cell in cells), mean]


def _with_range(values: Sequence[float], show: Callable[[float], str]) -> str:
    if not values:
        return MISSING
    low, middle, high = map(show, (min(values), np.median(values), max(values)))
    return middle if low == high else f"{middle} ({low}–{high})"


def _ratio(value: float) -> str:
    return f"{value:.3f}" if value < WORST_RATIO else f">{WORST_RATIO}"


def _share(value: float) -> str:
    if value == math.inf:
        return ">1"
    return f"{value:.2f}" if value > SHARES[0] else f"≤{SHARES[0]}"


def _seed_counts(cells: Sequence[Sequence[object]]) -> str:
    return " to ".join(map(str, sorted({min(map(len, cells)), max(map(len, cells))})))


def _counting_seeds(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Each row ends in its count of seeds, which is shown only if some row is short."""
    if all(row[-1] == str(len(SEEDS)) for row in rows):
        return markdown(header, (row[:-1] for row in rows))
    return markdown([*header, "seeds"], rows)


def _label(bench: Protocol, name: str) -> str:
    if name in OURS:
        return f"**`{name}`**"
    method = bench.methods[name]
    if method.knob is not None or not (method.grid_of or method.choices):
        return name
    knob = bench.knob(bench.design[0], name)
    return f"{name}, {knob}" if method.choices else f"{name}, {knob:.3g}"


def _by_method(
    bench: Protocol,
    tasks: Sequence[Task],
    measure: Callable[[Task, str], list[T]],
    header: Sequence[str],
    row: Callable[[str, list[list[T]]], list[str]],
) -> str:
    """A row for each method with a result, and a line that names the others."""
    names = [name for name in bench.methods if name not in ABLATED]
    cells = {name: [measure(task, name) for task in tasks] for name in names}
    rows = [
        [_label(bench, name), *row(name, values), _seed_counts(values)]
        for name, values in cells.items()
        if any(values)
    ]
    if not rows:
        return "Not run yet."
    table = _counting_seeds(["method", *header], rows)
    absent = [f"`{n}`" if n in OURS else n for n, v in cells.items() if not any(v)]
    return f"{table}\n\nNot run yet: {', '.join(absent)}." if absent else table


def losses(bench: Protocol, tasks: Sequence[Task]) -> str:
    """Ratios to the reference."""

    def row(name: str, cells: list[list[float]]) -> list[str]:
        return ["yes" if bench.methods[name].horizon else "no", *_with_mean(cells)]

    header = ["horizon", *(task.name for task in tasks), "mean"]
    return _by_method(bench, tasks, lambda t, n: ratios(bench, t, n), header, row)


def _targets(bench: Protocol, tasks: Sequence[Task]) -> str:
    def row(name: str, rival: str) -> list[str]:
        cells = [ratios(bench, task, name, rival) for task in tasks]
        return [f"`{name}`", rival, *_with_mean(cells), _seed_counts(cells)]

    header = ["method", "divided by", *(task.name for task in tasks), "mean"]
    return _counting_seeds(header, [row(*pair) for pair in TARGETS.items()])


def _ablations(bench: Protocol) -> str:
    def row(name: str) -> list[str]:
        cells = [ratios(bench, t, name, TARGETS[AUTO_MUON])[:1] for t in DESIGN]
        return ["none" if name == AUTO_MUON else name, *_with_mean(cells)]

    header = ["change", *(task.name for task in DESIGN), "mean"]
    return markdown(header, map(row, (AUTO_MUON, *ABLATED)))


def costs(bench: Protocol, tasks: Sequence[Task], seconds: Seconds) -> str:
    """Steps, then seconds, to the reference's final loss."""

    def cell(task: Task, name: str, shares: list[float]) -> str:
        text, times = _with_range(shares, _share), seconds.get(task.name, {})
        if not shares or name not in times or np.median(shares) == math.inf:
            return text
        return f"{text}; {np.median(shares) * times[name] / times[bench.reference]:.2f}"

    return _by_method(
        bench,
        tasks,
        lambda task, name: finished(lambda seed: bench.cost(task, name, seed)),
        [task.name for task in tasks],
        lambda name, cells: [
            cell(task, name, shares) for task, shares in zip(tasks, cells, strict=True)
        ],
    )


def _headline(bench: Protocol) -> str:
    def halved(name: str, tasks: Sequence[Task]) -> str:
        shares = [finished(lambda seed, t=t: bench.cost(t, name, seed)) for t in tasks]
        if not all(shares):
            return MISSING
        return f"{sum(np.median(x) <= 0.5 for x in shares)} of {len(tasks)}"

    def row(name: str) -> list[str]:
        groups = DESIGN, SET_ASIDE
        means = [_with_mean([ratios(bench, t, name) for t in g])[-1] for g in groups]
        return [_label(bench, name), *means, *(halved(name, g) for g in groups)]

    header = [
        "method",
        "loss, 5 seen",
        "loss, 3 unseen",
        "halved, seen",
        "halved, unseen",
    ]
    return markdown(header, map(row, HEADLINE))


def _seconds(bench: Protocol, seconds: Seconds) -> str:
    def cell(task: Task, name: str) -> str:
        value = seconds.get(task.name, {}).get(name)
        return MISSING if value is None else f"{value:.0f}"

    tasks = DESIGN + SET_ASIDE
    rows = [
        [_label(bench, name), *(cell(task, name) for task in tasks)]
        for name, method in bench.methods.items()
        if name not in ABLATED and not method.grid_of
    ]
    return markdown(["method", *(task.name for task in tasks)], rows)


def _tuning(bench: Protocol, tasks: Sequence[Task]) -> str:
    def cell(task: Task, name: str) -> str:
        values = finished(lambda seed: bench.loss(task, name, seed))
        if not values:
            return MISSING
        loss = _with_range(values, lambda v: f"{v:.4g}" if v < 1e4 else f"{v:,.0f}")
        return f"{loss} at {bench.knob(task, name):.3g}"

    rows = [[task.name, *(cell(task, name) for name in TUNED)] for task in tasks]
    if all(text == MISSING for row in rows for text in row[1:]):
        return "Not run yet."
    return markdown(["workload", *TUNED], rows)


def _workloads(tasks: Sequence[Task]) -> str:
    def row(task: Task) -> list[str]:
        def init() -> object:
            rng = np.random.default_rng(0)
            params = task.model.init(rng)
            return task.starting_from(params).model.init(rng) if task.source else params

        size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(init)))
        counts = size, task.setting.steps, task.setting.batch, task.held_out
        return [task.name, task.summary, *(f"{count:,}" for count in counts)]

    header = ["workload", "model and data", "trained parameters", "steps", "batch"]
    return markdown([*header, "validation examples"], map(row, tasks))


def every_table(bench: Protocol, seconds: Seconds) -> dict[str, str]:
    """Returns the tables by the names that mark their places in the docs."""
    tables = {
        "headline": _headline(bench),
        "large-ablations": _ablations(bench),
        "large-seconds": _seconds(bench, seconds),
    }
    for group, tasks in (("design", DESIGN), ("set-aside", SET_ASIDE)):
        tables[f"large-{group}-workloads"] = _workloads(tasks)
        tables[f"large-{group}-losses"] = losses(bench, tasks)
        tables[f"large-{group}-targets"] = _targets(bench, tasks)
        tables[f"large-{group}-costs"] = costs(bench, tasks, seconds)
        tables[f"large-{group}-tuning"] = _tuning(bench, tasks)
    return tables
