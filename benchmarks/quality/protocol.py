"""How a method is measured on the large workloads: its rate, seeds and shorter runs."""

import bisect
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.quality.rivals import Method, best_rate
from benchmarks.quality.runs import Figures, Runs
from benchmarks.quality.scores import score
from benchmarks.quality.tasks import Task

# The lengths at which a run may be repeated, as shares of the full one.
SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)


@dataclasses.dataclass(frozen=True)
class Protocol:
    """Answers questions about methods, asking `runs` for just the runs that it needs.

    Attributes:
        runs: Makes a missing run, or raises `NotRunError`.
        methods: By name.
        reference: Names the method whose final loss is the target.
        design: The workloads on which untuned rivals get their one rate or schedule.
    """

    runs: Runs
    methods: Mapping[str, Method]
    reference: str
    design: Sequence[Task]

    def knob(self, task: Task, name: str) -> Any:
        """The rate, or other choice, with which a method is reported on a workload."""
        method = self.methods[name]
        if method.knob is not None:
            return method.knob

        def overall(knob: Any) -> float:
            losses = [self.at(t, name, knob)["validation"] for t in self.design]
            targets = [self.loss(t, self.reference) for t in self.design]
            return score(np.divide(losses, targets))

        if method.choices:
            return min(method.choices, key=overall)
        if method.grid_of:
            return best_rate(overall, method.first_rate, margin=1)
        if name != self.reference:
            # A bumpy curve could stop the search short of the rate that suits AdamW.
            self.at(task, name, self.knob(task, self.reference))
        # The search for a fixed rate adds points too, and none may beat the tuned one.
        grid = self.grid(task, name)
        first = min(sorted(grid), key=grid.get, default=method.first_rate)
        return best_rate(lambda r: self.at(task, name, r)["validation"], first, 1)

    def grid(self, task: Task, name: str) -> dict[Any, float]:
        """The validation loss on seed 0 at every knob tried so far."""
        return self.runs.grid(task, name, self.methods[name])

    def at(
        self, task: Task, name: str, knob: Any, seed: int = 0, share: float = 1
    ) -> Figures:
        """The figures of one run, whose schedule is fitted to `share` of the steps."""
        name = self.methods[name].grid_of or name
        setting = task.setting._replace(steps=round(share * task.setting.steps))
        return self.runs.get(task, name, self.methods[name], knob, setting, seed)

    def run(self, task: Task, name: str, seed: int = 0, share: float = 1) -> Figures:
        """Is `at` the reported knob."""
        return self.at(task, name, self.knob(task, name), seed, share)

    def loss(self, task: Task, name: str, seed: int = 0, share: float = 1) -> float:
        """The validation loss of `run`."""
        return self.run(task, name, seed, share)["validation"]

    def cost(self, task: Task, name: str, seed: int = 0) -> float:
        """The share of the steps that matches the reference's final loss, or infinity.

        It is interpolated on log scales between a length that does and one that does
        not. No length outside `SHARES` is reported.
        """
        target = self.run(task, self.reference, seed)
        if self.run(task, name, seed) == target:
            return 1.0

        def excess(share: float) -> float:
            return math.log(self.loss(task, name, seed, share) / target["validation"])

        if excess(1) > 0:
            return math.inf
        # Later seeds start just short of the first one's answer, which saves runs.
        guess = self.cost(task, name) if seed else 3 / 4
        index = min(max(bisect.bisect_left(SHARES, guess) - 1, 0), len(SHARES) - 2)
        while excess(SHARES[index]) > 0:
            index += 1
        while index > 0 and excess(SHARES[index - 1]) <= 0:
            index -= 1
        short, long = SHARES[max(index - 1, 0)], SHARES[index]
        weight = excess(long) / (excess(long) - excess(short)) if index else 0
        return long * (short / long) ** weight
