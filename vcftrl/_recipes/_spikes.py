"""A gradient's usual or peak norm, against which a spike is clipped."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _gradients
from vcftrl._numerics._leaves import Tree

CLIP = 10  # times the usual norm
_WINDOW_PARTS = 16  # that spans about one such part of the steps so far
_PEAK_CLIP = 2  # times the peak; with more, a narrow valley's bursts feed each other
_PEAK_GROWTH = 1.5  # in a step; slow, so that a burst of spikes is clipped to the last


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


def peak_norm(old: jax.Array, norm: jax.Array, done: jax.Array) -> jax.Array:
    """Adds `norm` to a maximum that fades as 1/t, and is 0 until it has seen one.

    Large gradients that recur, as those of a rare label do, are then no spikes. A mean
    would follow the small ones between them, and the label would never be learned.
    """
    steps = done.astype(norm.dtype)
    peak = jnp.clip(norm, steps / (steps + 1) * old, _PEAK_GROWTH * old)
    return jnp.where((old > 0) & (norm > 0), peak, old + norm)


def kept_share(peak: jax.Array, norm: jax.Array) -> jax.Array:
    """Returns the factor that clips a gradient of this norm."""
    limit = _PEAK_CLIP * peak
    is_spike = (norm > limit) & (peak > 0)
    return jnp.where(is_spike, limit / jnp.where(is_spike, norm, 1), 1)


def normalized(
    grads: Tree, usual: jax.Array, done: jax.Array, clips: ArrayLike = CLIP
) -> tuple[Tree, jax.Array, jax.Array]:
    """Divides each leaf by its usual norm, and clips it to `clips` times that.

    It also returns the new usual norms, and whether the squared norm was finite. If
    not, the gradient becomes 0 and they stay as they were.
    """
    norms = _blocks.norms("leaf", grads)
    is_good = jnp.isfinite(jnp.sum(norms * norms))
    norms = jnp.where(is_good, norms, 0)
    updated = usual_norms(usual, norms, done)
    # Dividing by its own norm would silence the rare large gradients of a small batch,
    # and so change where the run ends.
    divisors = jnp.maximum(updated, norms / clips)
    scales = jnp.where(norms > 0, 1 / _gradients.infinite_if_zero(divisors), 0)
    # Selecting keeps out NaN, also as the derivative of a later norm at 0.
    grads = jax.tree.map(
        lambda scale, grad: jnp.where(scale > 0, scale * grad, 0),
        _blocks.spread("leaf", scales, grads),
        grads,
    )
    return grads, jnp.where(is_good, updated, usual), is_good
