"""How a method is measured on a workload: its knobs, score, and steps to a target."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optax

from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.runs import Runs
from benchmarks.harness.training import fit, train
from benchmarks.harness.workload import Figures

# The lengths at which a run may be repeated, as shares of the full one.
SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
# SOAP and `auto_kron` do extra work in their first steps, which is not scaled up.
_DEAR_STEPS = 32
_TIMED_SECONDS = 2


def best_rate(loss: Callable[[float], float], first_rate: float) -> float:
    """Walks a grid of two rates a decade until a worse one lies on each side."""
    best = round(2 * math.log10(first_rate))
    while abs(best) <= 40:
        # Ties go to the lower rate, so a grid that diverges throughout moves down.
        winner = min((best - 1, best, best + 1), key=lambda i: loss(10 ** (i / 2)))
        if winner == best:
            return 10 ** (best / 2)
        best = winner
    raise RuntimeError("no best learning rate between 1e-20 and 1e20")


@dataclasses.dataclass(frozen=True)
class Protocol:
    """Answers questions about one workload, asking for just the runs that it needs.

    Attributes:
        runs: Makes a missing run, or raises `NotRunError`.
        tuning_seeds: A search minimizes the median score over this many.
    """

    runs: Runs
    tuning_seeds: int = 1

    def knobs(self, method: Method) -> Knobs:
        """The knobs with which a method is reported."""
        workload = self.runs.workload
        if method.knobs is not None:
            return method.knobs._replace(weight_decay=workload.weight_decay)
        start = Knobs(workload.first_rate, workload.weight_decay)
        if method.follows:
            start = self.knobs(method.follows)
        if workload.weight_decay or not method.weight_decay:
            return self._search(method, start)
        plain = self._search(method, start._replace(weight_decay=0.0))
        decayed = self._search(method, plain._replace(weight_decay=method.weight_decay))
        return min(plain, decayed, key=lambda knobs: self._median(method, knobs))

    def _median(self, method: Method, knobs: Knobs) -> float:
        fixed = self.runs.workload.setting
        seeds = range(self.tuning_seeds)
        runs = [self.runs.get(method.family, knobs, fixed, seed) for seed in seeds]
        return np.median([figures[self.runs.workload.score] for figures in runs])

    def _search(self, method: Method, start: Knobs) -> Knobs:
        def loss(rate: float) -> float:
            return self._median(method, start._replace(rate=rate))

        # A fixed rate adds a point to the grid, and may not beat the tuned one.
        tried = [k.rate for k in self.runs.tried(method.family) if k[1:] == start[1:]]
        first = min(sorted({start.rate, *tried}), key=loss)
        return start._replace(rate=best_rate(loss, first))

    def run(self, method: Method, seed: int = 0, **changes: Any) -> Figures:
        """The figures of one run, with any changes to the workload's `Setting`."""
        setting = self.runs.workload.setting._replace(**changes)
        return self.runs.get(method.family, self.knobs(method), setting, seed)

    def score(self, method: Method, seed: int = 0, **changes: Any) -> float:
        """The figure of `run` by which methods are ranked."""
        return self.run(method, seed, **changes)[self.runs.workload.score]

    def repeated(self, method: Method) -> float:
        """The score of a new run on seed 0, which is not saved, over the saved one."""
        workload = self.runs.workload
        run = workload.problem, method.family, self.knobs(method), workload.setting, 0
        return train(*run)[workload.score] / self.score(method)

    def steps_to_match(self, method: Method, rival: Method) -> float:
        """The share of the steps that reaches the rival's score on seed 0, or infinity.

        It is interpolated on log scales between a length that does and one that does
        not. No length outside `SHARES` is reported.
        """

        def excess(share: float) -> float:
            steps = round(share * self.runs.workload.setting.steps)
            return math.log(self.score(method, steps=steps) / self.score(rival))

        if excess(1) > 0:
            return math.inf
        index = SHARES.index(1 / 2)
        while excess(SHARES[index]) > 0:
            index += 1
        while index > 0 and excess(SHARES[index - 1]) <= 0:
            index -= 1
        short, long = SHARES[max(index - 1, 0)], SHARES[index]
        weight = excess(long) / (excess(long) - excess(short)) if index else 0
        return long * (short / long) ** weight

    def at_equal_seconds(
        self, method: Method, rival: Method, timed: Sequence[Method]
    ) -> float:
        """A full run's score on seed 0, over the rival's in as many `seconds`."""
        seconds = self.seconds(timed)
        share = seconds[method.name] / seconds[rival.name]
        steps = round(share * self.runs.workload.setting.steps)
        return self.score(method) / self.score(rival, steps=steps)

    def parameters(self) -> int:
        """The number of those that are trained."""
        workload = self.runs.workload

        def count() -> int:
            still = Family("still", lambda *_: optax.set_to_zero())
            setting = workload.setting._replace(steps=1)
            ends, _ = fit(workload.problem, still, Knobs(), setting, 0)
            return int(optax.tree.size(ends[0]))

        return self.runs.fact("parameters", count)

    def optimum(self) -> float:
        """The least training loss of a convex workload."""
        workload = self.runs.workload
        return self.runs.fact(
            "optimum", lambda: float(f"{workload.problem.optimum():.7g}")
        )

    def seconds(self, methods: Sequence[Method]) -> dict[str, float]:
        """The CPU seconds of a full run, from short ones made one after another.

        The saved runs have times too, but from different machines and days.
        """
        workload, full = self.runs.workload, self.runs.workload.setting

        def timed(method: Method, steps: int) -> float:
            setting = full._replace(steps=steps)
            run = workload.problem, method.family, self.knobs(method), setting, 0
            return fit(*run)[1]["seconds"]

        def estimate(method: Method) -> float:
            first = timed(method, _DEAR_STEPS)
            more = max(round(_TIMED_SECONDS * _DEAR_STEPS / first), _DEAR_STEPS)
            steps = min(_DEAR_STEPS + more, full.steps)
            longer = timed(method, steps)
            rest = (full.steps - steps) / max(steps - _DEAR_STEPS, 1)
            return longer + rest * (longer - first)

        def measure() -> list[float]:
            return [float(f"{estimate(method):.3g}") for method in methods]

        names = [method.name for method in methods]
        families = (method.family for method in methods)
        found = self.runs.fact(f"seconds of {', '.join(names)}", measure, families)
        return dict(zip(names, found, strict=True))
