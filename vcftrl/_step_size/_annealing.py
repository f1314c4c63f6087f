"""How the steps shrink over a run."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics._arguments import as_real

# Chosen on the benchmark's design workloads.
_SETTLING_STEPS = 100  # with no horizon, steps shrink as 1/√t after this many
_OPEN_HORIZON = 2000  # and the learner acts as in a run of this many


def decay(
    total_steps: ArrayLike | None, given: ArrayLike | None, done: jax.Array
) -> jax.Array:
    """Returns d_t after `done` steps: the one `given`, or the share of the run left."""
    if given is not None:
        factor = as_real(given, done.dtype)
        return jnp.where(jnp.isfinite(factor) & (factor >= 0), factor, 0)
    if total_steps is None:
        return jax.lax.rsqrt(1 + done / _SETTLING_STEPS)
    total = as_real(total_steps, done.dtype)
    # Dividing `done` by `total` could round to just below 1 at the end.
    return jnp.maximum(total - done, 0) / total


def horizon(total_steps: ArrayLike | None, idle: jax.Array) -> jax.Array:
    """Returns the length of the run without its `idle` steps."""
    if total_steps is None:
        return jnp.full_like(idle, _OPEN_HORIZON)
    return jnp.maximum(as_real(total_steps, idle.dtype) - idle, 1)
