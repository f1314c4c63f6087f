"""Hides from an optimizer the part of a gradient that pushes against a constraint."""

import jax
import jax.numpy as jnp

from vcftrl._numerics import _gradients, _leaves


def hidden_share(
    products: jax.Array, distance: jax.Array, is_outside: jax.Array
) -> jax.Array:
    """Returns k, where g − k r = g − min(⟨g, n⟩, 0) n and n = r / `distance`.

    `products` has each leaf's ⟨g, r⟩, and one that is not finite counts as 0. Unless
    `is_outside`, k is 0.
    """
    inverse = _gradients.quotient(1, jnp.where(is_outside, distance, 0))
    along = inverse * jnp.sum(_leaves.finite(products))
    return jnp.minimum(along, 0) * inverse
