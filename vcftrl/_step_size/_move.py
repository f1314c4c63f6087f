"""The move of each entry: along the base's update u, and back towards its start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves
from vcftrl._step_size import _offset
from vcftrl._step_size._reading import Sums


class Factors(NamedTuple):
    """Scalars."""

    along: jax.Array  # on u
    back: jax.Array  # on −o
    retreat: jax.Array  # on |u| + `usual`, for the most that an entry goes back besides
    usual: jax.Array  # the usual size of an entry of u


@jax.jit
def at_rest_if_idle(is_sparse: jax.Array, grad: jax.Array, u: jax.Array) -> jax.Array:
    """Stops a momentum that nothing checks, but for an embedding's, which needs it."""
    # Stored once, so that the base's old state is not held for each of its readers.
    return _leaves.stored(jnp.where((grad != 0) | is_sparse, u, 0))


@jax.jit
def of_leaf(factors: Factors, multiplier: jax.Array, *arrays: jax.Array) -> jax.Array:
    """Returns the move of a leaf, from its gradient, u, x_0 and x."""
    grad, update, start, x = arrays
    along, back, retreat, usual = (each.astype(x.dtype) for each in factors)
    along, retreat = multiplier * along, multiplier * retreat
    update = jnp.where((along != 0) | (retreat > 0), update, 0)
    # Nothing would bring back what was pulled from an entry that has no gradient.
    offset = jnp.where((grad != 0) & (multiplier > 0), _offset.between(start, x), 0)
    reach = retreat * (jnp.abs(update) + usual)
    undone = jax.lax.stop_gradient(jnp.clip(offset, -reach, reach))
    return along * update - back * offset - undone


def distance_after(
    factors: Factors, multipliers: jax.Array, sums: Sums, path: _offset.OffsetState
) -> jax.Array:
    """Returns ‖o‖ after a good step, had every entry of a moving leaf been pulled."""
    along = jnp.abs(factors.along) * multipliers
    kept = 1 - factors.back * jnp.sign(multipliers)
    squares = along * (2 * kept * sums.outward + along * sums.updates)
    squares += kept * kept * path.squared_offsets
    return _blocks.root(jnp.maximum(jnp.sum(squares), 0))
