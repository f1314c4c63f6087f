"""What the runner returns."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from vcftrl.experiments._problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    r"""The record of one kind of iterate, as NumPy arrays with a row for each seed.

    Once a seed has diverged its objective, gap and distance are `inf`, so it weighs
    on every mean and quantile.

    Attributes:
        objective: $F$, with a column for each recorded step.
        gap: $F - F^*$, likewise. `None` if the problem has no `minimizer` or `gap`.
        distance: The distance to the minimizer, likewise. `None` without one.
        final: The iterate at the last step: a pytree like the start, seeds first.
        path: With `keep_path`, the iterate at every recorded step: seeds first, then
            steps. Otherwise `None`.
    """

    objective: np.ndarray
    gap: np.ndarray | None
    distance: np.ndarray | None
    final: Any
    path: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    r"""The runs of one optimizer on one problem.

    Attributes:
        problem: The problem that was run.
        steps: The recorded step counts $T$, ascending.
        last: $x_T$, where the $T$-th gradient is taken. $x_1$ is the start.
        average: The mean of $x_1, \dots, x_T$.
        diverged: For each seed, whether an iterate, or the objective at a recorded
            step, was ever NaN or infinite.
    """

    problem: Problem
    steps: np.ndarray
    last: Trace
    average: Trace
    diverged: np.ndarray

    def __repr__(self) -> str:
        return (
            f"<Result of {self.diverged.size:,} seeds ({self.diverged.sum():,} "
            f"diverged) at {self.steps.size:,} steps up to {self.steps[-1]:,}>"
        )
