"""Updates that survive being added to half-precision parameters.

`optax.apply_updates` drops an update below half a last bit of its parameter, which in
bfloat16 stalls a run tens of bits from the minimizer. Such an update is issued here as
a whole bit on the matching share of steps, and as 0 on the others.
"""

from typing import Any

import jax
import jax.numpy as jnp

from vcftrl import _leaves, _summation
from vcftrl._leaves import Tree


def coarse(params: Tree, grads: Tree) -> Tree:
    """Returns the half-precision parameters, with None in place of the others."""
    if not any(map(_leaves.is_half_precision, jax.tree.leaves(params))):
        return None
    return jax.tree.map(
        lambda _, leaf: leaf if _leaves.is_half_precision(leaf) else None,
        grads,
        params,
        is_leaf=lambda node: node is None,
    )


def as_updates(move: Tree, grads: Tree, coarse_params: Tree, phase: jax.Array) -> Tree:
    """Returns a move in the gradients' dtypes, given the result of `coarse`."""
    if coarse_params is not None:
        move = jax.tree.map(lambda m, x: _keep_small(m, x, phase), move, coarse_params)
    return _leaves.cast_like(move, grads)


def _keep_small(move: jax.Array, param: Any, phase: jax.Array) -> jax.Array:
    if param is None:
        return move
    step, param = jax.lax.stop_gradient((move, param))
    far = jnp.full_like(param, jnp.inf)
    neighbour = jnp.nextafter(param, jnp.where(step > 0, far, -far))
    gap = neighbour.astype(move.dtype) - param.astype(move.dtype)
    # An offset from the parameter's bits keeps coordinates from all moving at once.
    bits = jax.lax.bitcast_convert_type(param, jnp.uint16).astype(jnp.uint32)
    threshold = 0.5 + _summation.fraction(
        _summation.next_phase(phase, bits), move.dtype
    )
    issued = jnp.where(jnp.abs(step) > threshold * jnp.abs(gap), gap, 0)
    is_lost = 2 * jnp.abs(step) <= jnp.abs(gap)
    return jnp.where(is_lost, issued + (move - step), move)
