"""What the harness knows of an optimizer, and the usual recipe that several share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.quality.models import Params

WARM_UP = 0.1
# Optax's 0.999 would remember the first gradients for the whole of a short run.
B2 = 0.99


@dataclasses.dataclass(frozen=True)
class Family:
    """Optimizers that share a compilation.

    Attributes:
        build: Makes one from the number of steps and a knob, both traced.
        final_params: Picks the parameters to score from the state and last iterate.
        extras: Names any scalars of the final state to report, such as a learned rate.
    """

    build: Callable[[jax.Array, Any], optax.GradientTransformation]
    final_params: Callable[[optax.OptState, Params], Params] = lambda _, last: last
    extras: Callable[[optax.OptState], dict[str, jax.Array]] = lambda _: {}


def schedule(
    steps: Any, peak: Any, warm_up: Any = WARM_UP, decay: Any = 1.0
) -> optax.Schedule:
    """Rises linearly over a share of the run, then falls linearly by a share of it."""
    rise = jnp.maximum(warm_up * steps, 1)

    def rate(count: jax.Array) -> jax.Array:
        falling = 1 - decay * (count + 1 - rise) / (steps + 1 - rise)
        return peak * jnp.minimum((count + 1) / rise, falling)

    return rate


def clipped(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Clips gradients to norm 1 first. The optimizer's own state is `state[1]`."""
    return optax.chain(optax.clip_by_global_norm(1.0), optimizer)


def adamw(steps: Any, rate: Any) -> optax.GradientTransformation:
    """AdamW with clipping, warm-up and linear decay, and a weight decay of 0."""
    return clipped(optax.adamw(schedule(steps, rate), b2=B2, weight_decay=0.0))
