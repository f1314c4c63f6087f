"""Long sums of small terms, without a second buffer for the rounding error.

Rounding to nearest drops a term below half the total's last bit, and rounds a run of
similar terms the same way each time. Here each addition first moves by a fraction of
that bit. The fractions follow the golden-ratio sequence, which fills (-1/2, 1/2)
evenly, so the errors of successive additions cancel. No random key is involved.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike, DTypeLike

_GOLDEN_TURN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio


def first_phase() -> jax.Array:
    """Returns the start of the sequence."""
    return jnp.zeros((), jnp.uint32)


def next_phase(phase: jax.Array, steps: jax.Array | int = 1) -> jax.Array:
    """Advances the sequence. Unlike a step count, it is meant to wrap."""
    return phase + _GOLDEN_TURN * jnp.asarray(steps, jnp.uint32)


def phase_after(steps: jax.Array) -> jax.Array:
    """Returns the phase that a number of steps lead to."""
    return next_phase(first_phase(), steps)


def fraction(phase: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Returns the sequence's current value, in [−1/2, 1/2]."""
    return jax.lax.bitcast_convert_type(phase, jnp.int32).astype(dtype) * 2.0**-32


@jax.jit
def add(total: jax.Array, term: jax.Array, phase: jax.Array) -> jax.Array:
    """Returns `total + term` to within one last bit, and `total` if `term` is 0."""
    return total + (term + _nudge(total + term, term, phase))


@jax.jit
def add_share(
    total: jax.Array, part: jax.Array, whole: jax.Array, phase: jax.Array
) -> jax.Array:
    """Is `add` of `part / whole`, for terms of one sign.

    It reads the quotient once, so that XLA does not store it.
    """
    return total + (part / whole + _nudge(total, part, phase))


def _nudge(size: jax.Array, term: jax.Array, phase: jax.Array) -> jax.Array:
    """Returns this step's fraction of the last bit of `size`, or 0 if `term` is 0."""
    limits = jnp.finfo(size.dtype)
    dither = fraction(phase, size.dtype) * float(limits.eps)
    # Clearing the mantissa leaves a signed power of two, with no derivative.
    bits = jax.lax.bitcast_convert_type(size, f"int{limits.bits}")
    power = jax.lax.bitcast_convert_type(bits & (-1 << limits.nmant), size.dtype)
    return jax.lax.select(term == 0, jnp.zeros_like(power), power * dither)


def count_if(happened: ArrayLike, count: jax.Array) -> jax.Array:
    """Adds one to a count that saturates and never wraps."""
    return jnp.where(happened, optax.safe_increment(count), count)
