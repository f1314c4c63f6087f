"""The offset o = x − x_0 of the parameters from their start.

Users freeze, clip, project and rescale after an optimizer, so the sum of its updates
need not be that offset. It is read from the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._leaves import Tree


class OffsetState(NamedTuple):
    """A buffer like the parameters, and vectors with an entry for each leaf."""

    # x_0 once anchored, and until then o, since weights may be loaded after `init`.
    anchor: Tree
    is_anchored: jax.Array
    start_sizes: jax.Array  # the root mean square of x_0
    squared_offsets: jax.Array  # ‖o‖² before the latest move

    def is_free(self, multipliers: jax.Array) -> jax.Array:
        """Says which leaves have a multiplier, and have left their start if any has."""
        has_moved = (multipliers > 0) & (self.squared_offsets > 0)
        return jnp.where(jnp.any(has_moved), has_moved, multipliers > 0)


def init(params: Tree, points: Tree) -> OffsetState:
    """Returns the state of a run that starts wherever the first update is added."""
    zeros = _blocks.zeros("leaf", points)
    anchor = jax.tree.map(
        lambda x, point: _leaves.zeros_like(point).astype(jnp.real(x).dtype),
        params,
        points,
    )
    return OffsetState(anchor, jnp.zeros_like(zeros, bool), zeros, zeros)


@jax.jit
def read(is_anchored: jax.Array, buffer: jax.Array, x: jax.Array) -> jax.Array:
    """Returns a leaf's o. Before it is anchored, that is known, and x is returned.

    It shares no term with `between`, since on a CPU XLA would store that term.
    """
    offset = x - jnp.where(is_anchored, buffer, 0).astype(x.dtype)
    return jnp.where(jnp.abs(x) > 0, _leaves.finite(offset), 0)


def measured(state: OffsetState, squares: jax.Array) -> OffsetState:
    """Takes in the squared norms of what `read` returned."""
    sizes = _blocks.root(squares) / _blocks.root_sizes(state.anchor)
    return state._replace(
        is_anchored=jnp.ones_like(state.is_anchored),
        start_sizes=jnp.where(state.is_anchored, state.start_sizes, sizes),
        squared_offsets=jnp.where(state.is_anchored, squares, state.squared_offsets),
    )


@jax.jit
def anchored(is_anchored: jax.Array, buffer: jax.Array, x: jax.Array) -> jax.Array:
    """Returns a leaf's x_0. A branch would make XLA copy the tree on a GPU."""
    start = _leaves.finite(x - buffer.astype(x.dtype))
    return jnp.where(is_anchored, buffer, start.astype(buffer.dtype))


def between(start: jax.Array, x: jax.Array) -> jax.Array:
    """Returns a leaf's o, which is 0 in an entry that has been pruned or masked."""
    return jnp.where(x == 0, 0, _leaves.finite(x - start.astype(x.dtype)))
