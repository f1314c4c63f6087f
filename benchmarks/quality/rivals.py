"""The rivals, all from Optax, and the grid search that tunes three of them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import contrib

from benchmarks.quality.family import Family

# One method's figures on one task: a list over seeds for each, and any tuned rate.
Result = dict[str, Any]


class Method(NamedTuple):
    """A member of a family; with no `knob`, a learning rate is searched for.

    Attributes:
        family: The compiled optimizer.
        knob: What picks this member.
        horizon: Whether the method is told the number of steps.
        first_rate: Where the search starts.
        grid_of: A tuned method whose runs this one shares. Any search is then for one
            rate over all the design workloads.
        choices: Knobs to choose one from, over all the design workloads.
    """

    family: Family
    knob: Any = None
    horizon: bool = False
    first_rate: float = 1e-2
    grid_of: str | None = None
    choices: tuple[Any, ...] = ()

    @property
    def typical_knob(self) -> Any:
        """A knob that stands for the method before any search."""
        if self.knob is not None:
            return self.knob
        return self.choices[0] if self.choices else self.first_rate


def _with_and_without_decay(
    name: str, build: Callable[[optax.Schedule], optax.GradientTransformation]
) -> dict[str, Method]:
    family = Family(lambda steps, decay: build(lambda t: 1 - decay * t / steps))
    return {name: Method(family, 0.0), f"{name} + decay": Method(family, 1.0, True)}


def _cocob(schedule: optax.Schedule) -> optax.GradientTransformation:
    # COCOB's own `learning_rate` scales the gradients, which it normalizes away.
    return optax.chain(contrib.cocob(), optax.scale_by_schedule(schedule))


def _cosine_adam(steps: jax.Array, rate: jax.Array) -> optax.GradientTransformation:
    return optax.adam(lambda t: rate * (1 + jnp.cos(jnp.pi * t / steps)) / 2)


def _sqrt_sgd(steps: jax.Array, rate: jax.Array) -> optax.GradientTransformation:
    return optax.sgd(lambda t: rate / jnp.sqrt(t + 1))


def _schedule_free(steps: jax.Array, rate: jax.Array) -> optax.GradientTransformation:
    return contrib.schedule_free_adamw(rate, warmup_steps=100)


_SCHEDULE_FREE = Family(_schedule_free, contrib.schedule_free_eval_params)

UNTUNED = {
    **_with_and_without_decay("Prodigy", contrib.prodigy),
    **_with_and_without_decay("D-Adaptation", contrib.dadapt_adamw),
    **_with_and_without_decay("Mechanic", lambda s: contrib.mechanize(optax.adam(s))),
    **_with_and_without_decay("COCOB", _cocob),
    **_with_and_without_decay("DoG", contrib.dog),
    **_with_and_without_decay("DoWG", contrib.dowg),
    "Adam at 0.001": Method(Family(lambda steps, rate: optax.adam(rate)), 1e-3),
    "schedule-free AdamW at 0.0025": Method(_SCHEDULE_FREE, 2.5e-3),  # Optax's default
}

# Scores are relative to the better of these two, task by task.
REFERENCE = {
    "tuned Adam": Method(Family(_cosine_adam), horizon=True),
    "tuned SGD": Method(Family(_sqrt_sgd), first_rate=1.0),
}

TUNED = {
    **REFERENCE,
    "tuned schedule-free AdamW": Method(_SCHEDULE_FREE),
}


def best_rate(loss: Callable[[float], float], first_rate: float, margin: int) -> float:
    """Grows a grid of two rates a decade until the best is `margin` from each end."""

    def rate(index: int) -> float:
        return 10 ** (index / 2)

    loss_at = functools.cache(lambda index: loss(rate(index)))
    best = round(2 * math.log10(first_rate))
    while True:
        # Ties go to the lower rate, so a grid that diverges throughout moves down.
        winner = min(range(best - margin, best + margin + 1), key=loss_at)
        if winner == best:
            return rate(best)
        if abs(winner) > 40:
            raise RuntimeError("no best learning rate between 1e-20 and 1e20")
        best = winner
