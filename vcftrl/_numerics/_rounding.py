"""Updates that survive being added to half-precision parameters.

`optax.apply_updates` drops an update below half a last bit of its parameter, which in
bfloat16 stalls a run tens of bits from the minimizer. Such an update is issued here as
a whole bit on the matching share of steps, and as 0 on the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vcftrl._numerics import _blocks, _leaves, _summation
from vcftrl._numerics._leaves import Tree


def coarse(params: Tree, grads: Tree) -> dict[str, Any]:
    """Returns the parameters' arrays by path, if any half precision is involved."""
    if not any(map(_leaves.is_half_precision, jax.tree.leaves((params, grads)))):
        return {}
    return {
        jax.tree_util.keystr(path): leaf
        for path, leaf in jax.tree.leaves_with_path(params)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    }


def as_updates(
    move: Tree, grads: Tree, coarse_params: dict[str, Any], phase: jax.Array
) -> Tree:
    """Returns a move in the gradients' dtypes, or the parameters' where wider."""

    def as_update(path: Any, leaf: jax.Array, grad: jax.Array) -> jax.Array:
        param = coarse_params.get(jax.tree_util.keystr(path))
        if param is not None and _leaves.is_half_precision(param):
            leaf = _keep_small(_leaves.shard_like(leaf, param), param, phase)
        elif param is not None and _leaves.is_half_precision(grad):
            grad = param
        return _leaves.cast_like(leaf, grad)

    return jax.tree.map_with_path(as_update, move, grads)


def applied(params: Tree, updates: Tree) -> Tree:
    """Returns what `optax.apply_updates` will, in at least float32."""

    def apply(x: jax.Array, update: jax.Array) -> jax.Array:
        wide = _leaves.widened(x)
        total = wide + _leaves.shard_like(update, x).astype(wide.dtype)
        return nearest(total, x) if _leaves.is_half_precision(x) else total

    return jax.tree.map(apply, params, updates)


@jax.jit
def _keep_small(move: jax.Array, param: jax.Array, phase: jax.Array) -> jax.Array:
    step, param = jax.lax.stop_gradient((move, param))
    far = jnp.full_like(param, jnp.inf)
    # If the move chose the direction of `nextafter`, XLA would write it to memory.
    above, below = (jnp.nextafter(param, end).astype(move.dtype) for end in (far, -far))
    gap = jnp.where(step > 0, above, below) - param.astype(move.dtype)
    # Each coordinate is at its own place in the sequence, so that they take turns.
    phases = _summation.next_phase(phase, _flat_indices(move))
    threshold = 0.5 + _summation.fraction(phases, move.dtype)
    issued = jnp.where(jnp.abs(step) > threshold * jnp.abs(gap), gap, 0)
    is_lost = 2 * jnp.abs(step) <= jnp.abs(gap)
    return jnp.where(is_lost, issued + (move - step), move)


def _flat_indices(like: jax.Array) -> jax.Array:
    """Returns each coordinate's position modulo 2³², sharded as `like` is."""
    sharding = jax.typeof(like).sharding
    explicit = sharding if any(sharding.spec) else None
    indices = jnp.zeros((), jnp.uint32)
    # Unlike a reshaped range, these partition with no communication.
    for axis, size in enumerate(like.shape):
        along = jax.lax.broadcasted_iota(
            jnp.uint32, like.shape, axis, out_sharding=explicit
        )
        indices = indices * np.uint32(size % 2**32) + along
    return indices


def nearest(value: jax.Array, like: jax.Array) -> jax.Array:
    """Rounds `value` to the precision of `like`, and keeps its dtype."""
    # XLA may drop a cast down and up again, but not this.
    exponent_bits = jnp.finfo(value.dtype).nexp  # fewer would flush subnormals
    return jax.lax.reduce_precision(value, exponent_bits, jnp.finfo(like.dtype).nmant)


def within_range(
    move: Tree, offsets: Tree, largest_finite: float
) -> tuple[Tree, jax.Array]:
    """Keeps offsets within a quarter of a dtype's range, and says if one met that."""
    ceiling = largest_finite / 4
    met = jax.tree.map(lambda m, offset: jnp.abs(offset + m) >= ceiling, move, offsets)
    shortened = jax.tree.map(
        lambda m, offset: jnp.clip(m, -ceiling - offset, ceiling - offset),
        move,
        offsets,
    )
    return shortened, _blocks.any_of(met)
