"""Clips a gradient against the peak of the earlier norms."""

import jax
import jax.numpy as jnp

from vcftrl._numerics._gradients import quotient

_CLIP = 2  # times the peak; with more, a narrow valley's bursts feed each other
_GROWTH = 1.5  # of the peak in a step; slow, so that a burst is clipped to the last


def kept_share(peak: jax.Array, norm: jax.Array) -> jax.Array:
    """Returns the factor that clips a gradient of this norm."""
    is_spike = (norm > _CLIP * peak) & (peak > 0)
    return jnp.where(is_spike, quotient(_CLIP * peak, norm), 1)


def next_peak(peak: jax.Array, norm: jax.Array, done: jax.Array) -> jax.Array:
    """Adds `norm` to a maximum that fades as 1/t, and is 0 until it has seen one.

    Large gradients that recur, as those of a rare label do, are then no spikes. A mean
    would follow the small ones between them, and the label would never be learned.
    """
    faded = jnp.clip(norm, done / (done + 1) * peak, _GROWTH * peak)
    return jnp.where((peak > 0) & (norm > 0), faded, peak + norm)
