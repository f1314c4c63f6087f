"""A gradient's usual norm, against which a spike is clipped."""

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks

CLIP = 10  # times the usual norm
_WINDOW_PARTS = 16  # that spans about one such part of the steps so far


def usual_norms(
    old: jax.Array, norms: jax.Array, done: jax.Array, most: float = CLIP
) -> jax.Array:
    """Adds `norms`, as at `most` so many times it, to a running root mean square.

    That is 0 until it has seen a gradient.
    """
    old = jnp.where(old == 0, norms, old)
    mixing = _WINDOW_PARTS / (done.astype(norms.dtype) + _WINDOW_PARTS)
    seen = jnp.minimum(norms, most * old)
    return _blocks.hypot(jnp.sqrt(1 - mixing) * old, jnp.sqrt(mixing) * seen)


def kept_share(usual: jax.Array, norm: jax.Array) -> jax.Array:
    """Returns the factor that clips a gradient of this norm."""
    is_spike = (norm > CLIP * usual) & (usual > 0)
    return jnp.where(is_spike, CLIP * usual / jnp.where(is_spike, norm, 1), 1)
