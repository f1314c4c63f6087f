"""What the harness knows of a workload."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

Params = Any
Batch = Any
Figures = dict[str, Any]


class UnavailableError(Exception):
    """Data, weights or a package are missing. The message says how to get them."""


class Setting(NamedTuple):
    """How long a run is, and how its gradients are made."""

    steps: int
    batch: int
    loss_scale: float = 1.0


class Environment(NamedTuple):
    """Makes batches that depend on the run so far, as in reinforcement learning.

    Attributes:
        start: Gives the first state from the first parameters.
        collect: Gives the next state and a batch, from the state, the parameters and
            one step's draw.
    """

    start: Callable[[Params], Any] = lambda _: None
    collect: Callable[[Any, Params, Batch], tuple[Any, Batch]] = lambda s, _, b: (s, b)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A loss that the harness's own loop minimizes.

    Attributes:
        init: Gives a seed's first parameters.
        draw: Gives NumPy arrays whose leading axes are (steps, batch).
        loss: The training loss of one batch.
        evaluate: Gives the final figures. It is not traced.
        environment: Turns each draw into a batch.
        replicas: A seed stands for this many runs, under `vmap`.
        average: Makes one figure of theirs.
        stepwise: Whether to compile single steps, not a loop of them. XLA's CPU
            convolutions are many times slower inside a loop.
        optimum: Finds the least training loss, if the problem is convex.
    """

    init: Callable[[int], Params]
    draw: Callable[[np.random.Generator, tuple[int, int]], Batch]
    loss: Callable[[Params, Batch], jax.Array]
    evaluate: Callable[[Params], Figures]
    environment: Environment = Environment()  # noqa: RUF009
    replicas: int = 1
    average: Callable[[np.ndarray], float] = np.mean
    stepwise: bool = False
    optimum: Callable[[], float] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class PackagedProblem:
    """A problem that another package's loop solves, given an optimizer.

    Attributes:
        train: Gives the last parameters and optimizer state. It is traced.
        evaluate: As in `Problem`, and so are `replicas` and `average`.
    """

    train: Callable[[optax.GradientTransformation, jax.Array, Setting], tuple[Any, Any]]
    evaluate: Callable[[Params], Figures]
    replicas: int = 1
    average: Callable[[np.ndarray], float] = np.mean


@dataclasses.dataclass(frozen=True)
class Workload:
    """A problem with a name and a run length.

    Attributes:
        name: Names its results file and its rows in the tables.
        summary: One line for the manual.
        build: Loads what the problem needs, or raises `UnavailableError`.
        setting: Its usual run.
        score: The figure by which methods are tuned and ranked. Lower is better.
        spans_decades: Whether the score tends to 0, as a solution's error does. Its
            ratios would swamp those of losses, so it stays out of their mean.
        is_convex: Whether the problem's `optimum` can be trusted.
        is_set_aside: Whether our optimizers stay off it until they are frozen.
        weight_decay: If not 0, every method gets it.
        first_rate: Where the search for a rate starts.
        revision: Raise it when its data, model, loss or score changes, to void its
            saved runs.
    """

    name: str
    summary: str
    build: Callable[[], Problem | PackagedProblem]
    setting: Setting
    score: str = "validation"
    spans_decades: bool = False
    is_convex: bool = False
    is_set_aside: bool = False
    weight_decay: float = 0.0
    first_rate: float = 1e-2
    revision: int = 0

    @property
    def problem(self) -> Problem | PackagedProblem:
        """Workloads with the same `build` share it, and so their compilations."""
        return _built(self.build)


_built = functools.lru_cache(maxsize=32)(lambda build: build())


def set_aside(*workloads: Workload) -> tuple[Workload, ...]:
    """Marks each of them."""
    return tuple(dataclasses.replace(each, is_set_aside=True) for each in workloads)
