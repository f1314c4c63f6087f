"""How a recipe's steps shrink over its run, and how fast the learner may bet."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments
from vcftrl._numerics._arguments import as_real

# Chosen on the benchmark's small design tasks.
_SHORT_RUN = 300  # in longer runs the learner takes its time
_SETTLING_STEPS = 100  # with no horizon, steps shrink as 1/√t after this many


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


def factor_and_pace(
    total_steps: ArrayLike | None,
    given: ArrayLike | None,
    done: jax.Array,
    curve: Callable[[jax.Array], jax.Array] = lambda remaining: remaining,
) -> tuple[jax.Array, jax.Array]:
    """Returns the factor on the step, which a user may have given, and the pace.

    `curve` turns the share of the run that remains into the usual factor.
    """
    if total_steps is None:
        usual = jax.lax.rsqrt(1 + done / _SETTLING_STEPS)
    else:
        total = as_real(total_steps, done.dtype)
        # Dividing `done` by `total` could round to just below 1 at the end.
        usual = curve(jnp.maximum(total - done, 0) / total)
    factor = usual
    if given is not None:
        factor = as_real(given, done.dtype)
        factor = jnp.where(jnp.isfinite(factor) & (factor >= 0), factor, 0)
    # Shortened steps fall short at any step size, so their slopes count for less.
    if total_steps is None:
        return factor, jnp.minimum(factor, usual)
    patience = jnp.minimum(_SHORT_RUN / total, 1) ** (1 / 3)
    return factor, jnp.where(factor > 1, 1, factor) * patience
