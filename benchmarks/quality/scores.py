"""Turns results into scores. Lower is better, and 1 is the tuned reference."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.quality.plan import MAIN, OPTIMUM, SHORT, START
from benchmarks.quality.rivals import REFERENCE, Result
from benchmarks.quality.runs import write_atomically
from benchmarks.quality.tasks import Task

# By setting, task and method.
Results = dict[tuple[str, str, str], Result]

# A larger ratio, or a loss that is not finite, enters a score as this.
WORST_RATIO = 100
# Losses are saved to five digits, which cannot resolve a smaller gap.
SMALLEST_GAP = 1e-4


def save(results: Results, path: Path) -> None:
    """Writes a line for each result. JSON has no infinity, so it becomes null."""
    lines = [json.dumps([*key, result]) for key, result in results.items()]
    text = "[\n" + ",\n".join(lines).replace("Infinity", "null") + "\n]\n"
    write_atomically(path, text)


def load(path: Path) -> Results:
    """Undoes `save`."""
    rows = json.loads(path.read_text().replace("null", "Infinity"))
    return {tuple(key): result for *key, result in rows}


def reference(results: Results, label: str, task: Task) -> str:
    """Names the reference method with the lower training loss on a task."""
    return min(
        REFERENCE, key=lambda name: np.median(results[label, task.name, name]["train"])
    )


def ratios(
    results: Results,
    label: str,
    tasks: Iterable[Task],
    method: str,
    figure: str = "train",
    seeds: slice = slice(None),
) -> np.ndarray:
    """For each task, the median loss over seeds divided by the reference's."""

    def median(task: Task, name: str) -> float:
        return np.median(results[label, task.name, name][figure][seeds])

    return np.array(
        [median(t, method) / median(t, reference(results, label, t)) for t in tasks]
    )


def gaps(results: Results, tasks: Iterable[Task], method: str) -> np.ndarray:
    """For each convex task, the median loss above the optimum, as a share of it."""

    def median(task: Task, name: str) -> float:
        return np.median(results[MAIN, task.name, name]["train"])

    shares = [median(task, method) / median(task, OPTIMUM) - 1 for task in tasks]
    return np.maximum(shares, SMALLEST_GAP)


def score(task_ratios: np.ndarray) -> float:
    """The geometric mean over tasks."""
    return float(np.exp(np.log(np.minimum(task_ratios, WORST_RATIO)).mean()))


def diverged(results: Results, label: str, tasks: Iterable[Task], method: str) -> int:
    """Counts runs that end with a training loss no lower than at their start."""
    return sum(
        not end < start
        for task in tasks
        for end, start in zip(
            results[label, task.name, method]["train"],
            results[SHORT, task.name, START]["train"],
            strict=False,  # some settings use only the first seed
        )
    )
