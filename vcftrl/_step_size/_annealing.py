"""How a recipe's steps shrink over its run, and how fast the learner may bet."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments
from vcftrl._numerics._arguments import as_real

# Chosen on the benchmark's design workloads.
_SETTLING_STEPS = 100  # with no horizon, steps shrink as 1/√t after this many
_OPEN_HORIZON = 300  # and the learner bets as in a run of this many,
_OPEN_WALK = 5000  # with the random walk of a run of this many


class Timing(NamedTuple):
    """Where a step stands in its run."""

    factor: jax.Array  # d_t
    pace: jax.Array  # on the learner's gain
    horizon: jax.Array  # the number of steps in which there is something to learn
    walk: jax.Array  # about the length of a random walk of those, at step size 1


def check(total_steps: Any, schedule: Any) -> None:
    """Raises unless the two arguments that set the decay are valid."""
    if total_steps is not None:
        _arguments.check_number(
            "total_steps",
            total_steps,
            lambda steps: 1 <= steps < math.inf,
            "a finite number of at least 1, or None",
        )
    if schedule is not None and not callable(schedule):
        _arguments.check_non_negative("schedule", schedule, ", a schedule or None")


def timing(
    total_steps: ArrayLike | None,
    given: ArrayLike | None,
    done: jax.Array,
    idle: jax.Array,
) -> Timing:
    """Times the step after `done` others, of which the first `idle` had no slope.

    The factor is the one `given`, or else the share of the run that remains.
    """
    if total_steps is None:
        usual = jax.lax.rsqrt(1 + done / _SETTLING_STEPS)
        horizon = jnp.full_like(done, _OPEN_HORIZON)
        walk = math.sqrt(_OPEN_WALK) * jax.lax.rsqrt(1 + idle / _SETTLING_STEPS)
    else:
        total = as_real(total_steps, done.dtype)
        # Dividing `done` by `total` could round to just below 1 at the end.
        usual = jnp.maximum(total - done, 0) / total
        horizon = jnp.maximum(total - idle, 1)
        walk = jnp.sqrt(horizon) * horizon / total
    factor = usual
    if given is not None:
        factor = as_real(given, done.dtype)
        factor = jnp.where(jnp.isfinite(factor) & (factor >= 0), factor, 0)
    # Steps that a schedule has shortened fall short at any step size, so their slopes
    # count for less.
    divisor = jnp.maximum(factor, usual)
    return Timing(factor, factor / jnp.where(divisor > 0, divisor, 1), horizon, walk)
