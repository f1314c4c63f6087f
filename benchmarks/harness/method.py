"""What the harness knows of an optimizer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import optax

from benchmarks.harness.workload import Figures, Params


class Knobs(NamedTuple):
    """Picks a member of a family. All are traced, so members share a compilation."""

    rate: float = 1.0
    weight_decay: float = 0.0
    switches: Any = ()


@dataclasses.dataclass(frozen=True)
class Family:
    """Optimizers that differ only in their knobs.

    Attributes:
        name: The key of its saved runs.
        build: Makes one from the number of steps, which is traced too.
        final_params: Picks the parameters to score from the state and last iterate.
        extras: Names any scalars of the final state to report, such as a learned rate.
        is_ours: Whether it runs this package's optimizers. Its saved runs then name
            their commit, and it stays off the workloads set aside.
        revision: Raise it when a rival's definition changes, to void its saved runs.
    """

    name: str
    build: Callable[[Any, Knobs], optax.GradientTransformation]
    final_params: Callable[[optax.OptState, Params], Params] = lambda _, last: last
    extras: Callable[[optax.OptState], Figures] = lambda _: {}
    is_ours: bool = False
    revision: int = 0


class Method(NamedTuple):
    """A row of the tables.

    Attributes:
        name: Its label.
        family: Methods of one family share their runs.
        knobs: None if the rate is searched for on each workload.
        follows: A tuned method whose knobs start that search.
        weight_decay: One that the search tries beside none. Without it, the search
            keeps that of `follows`.
    """

    name: str
    family: Family
    knobs: Knobs | None = None
    follows: "Method | None" = None
    weight_decay: float = 0.0
