"""The seconds of a full run, from short turns that the methods take in one process.

The saved runs have times too, but from different machines and days.
"""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.quality.protocol import Protocol
from benchmarks.quality.runs import write_atomically
from benchmarks.quality.tasks import Task
from benchmarks.quality.training import seconds_per_step

SECONDS = Path(__file__).with_name("seconds.json")
ROUNDS = 5
TURNS_IN_A_RUN = 40

# By workload and method.
Seconds = dict[str, dict[str, float]]


def load(path: Path = SECONDS) -> Seconds:
    """Reads what `measure` has saved."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def _full_run_seconds(
    bench: Protocol, task: Task, names: Iterable[str]
) -> dict[str, float]:
    families = {name: bench.methods[name].family for name in names}
    # Methods of one family run the same program, so any one's knob will do.
    knobs = {family: bench.knob(task, name) for name, family in families.items()}
    steps = max(task.setting.steps // TURNS_IN_A_RUN, 1)
    rounds = [
        {f: seconds_per_step(task, f, knob, steps) for f, knob in knobs.items()}
        for _ in range(ROUNDS)
    ]
    return {
        name: round(task.setting.steps * np.median([r[family] for r in rounds]), 2)
        for name, family in families.items()
    }


def measure(
    bench: Protocol, tasks: Sequence[Task], names: Iterable[str], path: Path = SECONDS
) -> None:
    """Times the methods afresh, and saves each workload as it is finished."""
    seconds = load(path)
    for task in tasks:
        seconds[task.name] = _full_run_seconds(bench, task, names)
        write_atomically(path, json.dumps(seconds, indent=1) + "\n")
