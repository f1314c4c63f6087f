"""Sums what a step measures in each leaf into the learner's scalars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._leaf_kinds._kinds import Kind
from vcftrl._numerics import _blocks
from vcftrl._numerics._gradients import quotient
from vcftrl._step_size._offset import OffsetState

# A kernel that starts far smaller or larger than usual says nothing of how far to go.
_LEAST_START = 0.01
_LEAST_START_BY_SIDE = 0.3  # over the root of the kernel's longest side


class Sums(NamedTuple):
    """Vectors with an entry for each leaf."""

    slopes: jax.Array  # ⟨g, o⟩
    outward: jax.Array  # ⟨u, o⟩
    updates: jax.Array  # ‖u‖²
    offsets: jax.Array  # ‖o‖²
    climbs: jax.Array  # ⟨g, u⟩


class Reading(NamedTuple):
    """What a step has measured of the gradient g, the update u and the offset o."""

    slope: jax.Array  # s = ⟨g, o⟩
    offset: jax.Array  # ‖o‖²
    outward: jax.Array  # ⟨u, o⟩
    update: jax.Array  # ‖u‖²
    unit: jax.Array  # the largest root mean square of a leaf of u
    last_bit: jax.Array  # about the norm of one last bit of each entry of x_0
    growth: jax.Array  # the mean of ln(‖o‖ / ‖x_0‖) over the kernels that have moved
    has_kernels: jax.Array
    gained: jax.Array  # the change in ‖o‖² since the last step
    entries: jax.Array  # the number in the leaves that move
    joined: jax.Array  # the factor by which that has just grown


def summed(
    sums: Sums,
    path: OffsetState,
    kinds: jax.Array,
    multipliers: jax.Array,
    before: OffsetState,
) -> Reading:
    """Leaves out frozen leaves, and divides each other's offset by its multiplier."""
    is_free = path.is_free(multipliers)
    inverse = jnp.where(is_free, quotient(1, multipliers), 0)
    updates = jnp.where(is_free, sums.updates, 0)
    roots = _blocks.root_sizes(path.anchor)

    has_moved = is_free & (path.squared_offsets > 0)
    is_kernel = has_moved & (kinds != Kind.VECTOR.value) & (path.start_sizes > 0)
    sides = (max((1, *leaf.shape)) for leaf in jax.tree.leaves(path.anchor))
    least = [max(_LEAST_START, _LEAST_START_BY_SIDE / side**0.5) for side in sides]
    starts = roots * jnp.clip(path.start_sizes, _blocks.per_leaf(least, roots), 1)
    growths = jnp.where(is_kernel, path.squared_offsets, 1) / (starts * starts)
    growths = jnp.where(is_kernel, jnp.log(growths) / 2, 0)
    epsilons = [float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(path.anchor)]
    last_bits = _blocks.per_leaf(epsilons, roots) * path.start_sizes * roots
    entries = jnp.sum(roots * roots, where=has_moved)
    were_moving = jnp.sum(roots * roots, where=is_free & (before.squared_offsets > 0))
    return Reading(
        slope=jnp.sum(jnp.where(is_free, sums.slopes, 0)),
        offset=jnp.sum(path.squared_offsets * inverse * inverse),
        outward=jnp.sum(sums.outward * inverse),
        update=jnp.sum(updates),
        unit=jnp.max(_blocks.root(updates) / roots),
        last_bit=_blocks.norms("global", jnp.where(is_free, last_bits, 0)),
        growth=quotient(jnp.sum(growths), jnp.sum(is_kernel, dtype=roots.dtype)),
        has_kernels=jnp.any(is_kernel),
        gained=jnp.sum(path.squared_offsets - before.squared_offsets, where=is_free),
        entries=jnp.maximum(entries, 1),
        joined=jnp.maximum(quotient(entries, were_moving), 1),
    )
