"""The Markdown tables of the docs, each made from the results."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.quality import plan
from benchmarks.quality.plan import AUTO, MAIN, METHODS, SETTINGS
from benchmarks.quality.rivals import TUNED, UNTUNED
from benchmarks.quality.scores import (
    SMALLEST_GAP,
    WORST_RATIO,
    Results,
    diverged,
    gaps,
    ratios,
    reference,
    score,
)
from benchmarks.quality.tasks import DESIGN, SET_ASIDE, TASKS, Task

_UNTUNED = [*plan.RECIPES, *plan.PAPER, *UNTUNED]
_UNSCALED = [label for label, (s, _) in SETTINGS.items() if s.loss_scale == 1]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lays out a table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value < WORST_RATIO else f">{WORST_RATIO}"


def _score_and_worst(task_ratios: np.ndarray) -> str:
    return f"{score(task_ratios):.3f} ({_ratio(task_ratios.max())})"


def _name(method: str) -> str:
    name = f"`{method}`" if "(" in method else method
    return f"**{name}**" if method in plan.RECIPES else name


def _summary(results: Results, tasks: Sequence[Task]) -> str:
    def row(method: str) -> list[str]:
        train = ratios(results, MAIN, tasks, method)
        by_seed = [
            score(ratios(results, MAIN, tasks, method, seeds=slice(seed, seed + 1)))
            for seed in range(SETTINGS[MAIN][1])
        ]
        runs = [results[MAIN, task.name, method] for task in tasks]
        accuracies = [np.median(run["accuracy"]) for run in runs if "accuracy" in run]
        return [
            _name(method),
            "yes" if METHODS[method].horizon else "no",
            _score_and_worst(train),
            f"{min(by_seed):.3f}–{max(by_seed):.3f}",
            _score_and_worst(ratios(results, MAIN, tasks, method, "test")),
            f"{np.mean(accuracies):.1%}",
            str(diverged(results, MAIN, tasks, method)),
        ]

    def ranked(methods: Iterable[str]) -> list[list[str]]:
        order = sorted(methods, key=lambda m: score(ratios(results, MAIN, tasks, m)))
        return [row(method) for method in order]

    header = ["horizon", "score (worst)", "by seed", "test loss (worst)"]
    header += ["test accuracy", "diverged"]
    return "\n\n".join(
        markdown([title, *header], ranked(methods))
        for title, methods in (("untuned", _UNTUNED), ("tuned on each task", TUNED))
    )


def _tasks(tasks: Sequence[Task]) -> str:
    return markdown(
        ["task", "model", "L2"], ([t.name, t.summary, f"{t.l2:g}"] for t in tasks)
    )


def _losses(results: Results) -> str:
    def cells(task: Task, method: str) -> list[str]:
        run = results[MAIN, task.name, method]
        test = f"{np.median(run['test']):.4g}"
        if "accuracy" in run:
            test += f", {np.median(run['accuracy']):.1%}"
        low, middle, high = np.quantile(run["train"], [0, 0.5, 1])
        return [f"{middle:.4g} ({low:.4g}–{high:.4g})", test]

    def row(task: Task) -> list[str]:
        best = reference(results, MAIN, task)
        tuning = f"{best.split()[-1]}, {results[MAIN, task.name, best]['rate']:g}"
        return [task.name, *cells(task, AUTO), tuning, *cells(task, best)]

    header = ["task", "`auto`: training", "test", "reference", "training", "test"]
    return markdown(header, map(row, TASKS.values()))


def _every_ratio(results: Results, tasks: Sequence[Task]) -> str:
    return markdown(
        ["method", *(task.name for task in tasks)],
        (
            [_name(method), *map(_ratio, ratios(results, MAIN, tasks, method))]
            for method in (*_UNTUNED, *TUNED)
        ),
    )


def _gaps(results: Results) -> str:
    tasks = [task for task in TASKS.values() if task.convex]

    def percent(gap: float) -> str:
        text = f"{100 * gap:.{2 if gap < 0.1 else 0}f}"
        return text if gap > SMALLEST_GAP else f"≤{text}"

    by_method = {name: gaps(results, tasks, name) for name in (*_UNTUNED, *TUNED)}
    return markdown(
        ["method", "mean", *(task.name for task in tasks)],
        (
            [_name(name), *map(percent, (score(values), *values))]
            for name, values in sorted(by_method.items(), key=lambda m: score(m[1]))
        ),
    )


def _settings(results: Results) -> str:
    tasks = [task for task in TASKS.values() if not task.slow]

    def cell(label: str, method: str) -> str:
        text = _score_and_worst(ratios(results, label, tasks, method))
        count = diverged(results, label, tasks, method)
        return f"{text}, {count} diverged" if count else text

    return markdown(
        ["method", *_UNSCALED],
        (
            [_name(method), *(cell(label, method) for label in _UNSCALED)]
            for method in (*plan.RECIPES, *plan.STRONG)
        ),
    )


def _stability(results: Results) -> str:
    def cell(label: str, method: str) -> str:
        tasks = [t for t in TASKS.values() if (label, t.name, method) in results]
        runs = len(tasks) * SETTINGS[label][1]
        return f"{diverged(results, label, tasks, method)} of {runs}"

    def row(label: str) -> list[str]:
        return [label, *(cell(label, method) for method in plan.RECIPES)]

    return markdown(["diverged runs", *map(_name, plan.RECIPES)], map(row, SETTINGS))


def _loss_scale(results: Results) -> str:
    def cell(label: str, method: str) -> str:
        first = [
            [results[key, name, method]["train"][0] for name in TASKS]
            for key in (label, MAIN)
        ]
        change = np.divide(*first)
        return f"{score(change):.3f} ({change.min():.2f}–{change.max():.2f})"

    return markdown(
        ["", *map(_name, plan.RECIPES)],
        (
            [label, *(cell(label, method) for method in plan.RECIPES)]
            for label, (setting, _) in SETTINGS.items()
            if setting.loss_scale != 1
        ),
    )


def _ablations(results: Results) -> str:
    def cell(label: str, name: str) -> str:
        tasks = [task for task in DESIGN if name in plan.methods(task, label)]
        return _score_and_worst(ratios(results, label, tasks, name))

    return markdown(
        ["change", *_UNSCALED],
        ([name, *(cell(label, name) for label in _UNSCALED)] for name in plan.ABLATED),
    )


def _safeguards(results: Results) -> str:
    labels = [MAIN, *(label for label in SETTINGS if label not in _UNSCALED)]

    def cell(label: str, name: str) -> str:
        tasks = [task for task in DESIGN if name in plan.methods(task, label)]
        losses = [np.median(results[label, t.name, name]["train"]) for t in tasks]
        # The figures are of the unscaled loss, so one reference serves every scale.
        best = [results[MAIN, t.name, reference(results, MAIN, t)] for t in tasks]
        return _score_and_worst(losses / np.median([r["train"] for r in best], axis=1))

    return markdown(
        ["base", "loss × 1", *labels[1:]],
        ([name, *(cell(label, name) for label in labels)] for name in plan.SAFEGUARDED),
    )


def every_table(results: Results) -> dict[str, str]:
    """Returns the tables by the names that mark their places in the docs."""
    tables = {
        "losses": _losses(results),
        "gaps": _gaps(results),
        "settings": _settings(results),
        "stability": _stability(results),
        "loss-scale": _loss_scale(results),
        "ablations": _ablations(results),
        "safeguards": _safeguards(results),
    }
    for group, tasks in (("design", DESIGN), ("set-aside", SET_ASIDE)):
        tables[f"{group}-tasks"] = _tasks(tasks)
        tables[f"{group}-summary"] = _summary(results, tasks)
        tables[f"{group}-ratios"] = _every_ratio(results, tasks)
    return tables


def filled(page: Path, tables: dict[str, str]) -> str:
    """Returns a page with each `<!-- table: NAME -->` block brought up to date."""
    return re.sub(
        r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{tables[match[2]]}\n\n{match[3]}",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
