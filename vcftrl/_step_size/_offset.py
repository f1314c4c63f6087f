"""The offset o = x − x_0 of the parameters from their start, in one buffer.

Users freeze, clip, project and rescale after an optimizer, so the sum of its updates
need not be that offset. Given the parameters, the buffer holds x_0, and the offset is
read from them. Without them it holds the sum of the moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves, _rounding
from vcftrl._numerics._gradients import quotient
from vcftrl._numerics._leaves import Tree

_WINDOW_PARTS = 16  # the stretch is measured over about one such part of the run so far
_OUTLIER = 10


class PathState(NamedTuple):
    """A buffer like the parameters, four vectors with an entry a leaf, and scalars."""

    anchor: Tree  # x_0 in an anchored leaf, and o in any other
    is_anchored: jax.Array
    start_sizes: jax.Array  # the root mean square of x_0
    squared_offsets: jax.Array  # ‖o‖² before the latest move
    last_asked: jax.Array  # the change in that, if the move is applied as it is
    total_asked: jax.Array  # a fading sum of the size of such changes
    stretch: jax.Array  # the changes that were seen, over those

    def distance(self) -> jax.Array:
        """Returns ‖o‖, if the latest move was applied as it is."""
        squares = jnp.sum(self.squared_offsets + self.last_asked)
        return _blocks.root(jnp.maximum(squares, 0))

    def is_frozen(self) -> jax.Array:
        """Returns for each leaf whether it is still at its start while others move."""
        return (self.squared_offsets == 0) & jnp.any(self.squared_offsets > 0)


def init(params: Tree, points: Tree) -> PathState:
    """Returns the state of a path that starts wherever the first update is added."""
    zeros, zero = _blocks.zeros("leaf", points), _blocks.zeros("global", points)
    return PathState(
        anchor=jax.tree.map(
            lambda x, point: _leaves.zeros_like(point).astype(jnp.real(x).dtype),
            params,
            points,
        ),
        is_anchored=jnp.zeros_like(zeros, bool),
        start_sizes=_blocks.norms("leaf", finite(points)) / _blocks.root_sizes(points),
        squared_offsets=zeros,
        last_asked=zeros,
        total_asked=zero,
        stretch=zero + 1,
    )


def finite(tree: Tree) -> Tree:
    """Returns the tree with 0 for entries such as the −∞ of a masked logit."""
    return jax.tree.map(_finite, tree)


@jax.jit
def _finite(leaf: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(leaf), leaf, 0)


def read(state: PathState, points: Tree | None) -> tuple[PathState, Tree]:
    """Returns the state with today's norms but the old buffer, and o.

    In the step that stores a leaf's start, ‖o‖² is known and ‖x‖² is wanted. Its x is
    then returned in place of o, so that one sum serves for both.
    A stored start is of no use without x, so an anchored leaf's path then starts anew.
    """
    was_anchored = state.is_anchored
    flags = _blocks.entries(was_anchored, state.anchor)
    expected, starts = state.squared_offsets + state.last_asked, state.start_sizes
    if points is None:
        offsets = with_buffer(state, was_anchored, None)[1]
        squares = _blocks.dots(offsets, offsets)
    else:
        offsets = jax.tree.map(_offset, flags, state.anchor, points)
        sums = _blocks.dots(offsets, offsets)
        squares = jnp.where(was_anchored, sums, jnp.maximum(expected, 0))
        sizes = _blocks.root(sums) / _blocks.root_sizes(points)
        starts = jnp.where(was_anchored, starts, sizes)
    return state._replace(
        is_anchored=jnp.full_like(was_anchored, points is not None),
        start_sizes=starts,
        squared_offsets=squares,
    ), offsets


def with_buffer(
    state: PathState, was_anchored: jax.Array, points: Tree | None
) -> tuple[PathState, Tree]:
    """Returns the state with today's buffer, and o as read from that."""
    flags = _blocks.entries(was_anchored, state.anchor)
    if points is None:
        anchor = jax.tree.map(lambda f, x: jnp.where(f, 0, x), flags, state.anchor)
        return state._replace(anchor=anchor), _leaves.widened(anchor)
    anchor = jax.tree.map(_anchored, flags, state.anchor, points)
    return state._replace(anchor=anchor), between(anchor, points)


@jax.jit
def _offset(is_anchored: jax.Array, buffer: jax.Array, x: jax.Array) -> jax.Array:
    """Shares no term with `_between`, since on a CPU XLA would store that term."""
    offset = x - jnp.where(is_anchored, buffer, 0).astype(x.dtype)
    return jnp.where(jnp.abs(x) > 0, _finite(offset), 0)


@jax.jit
def _anchored(is_anchored: jax.Array, old: jax.Array, x: jax.Array) -> jax.Array:
    # A branch here would make XLA copy the tree in every step on a GPU.
    return jnp.where(
        is_anchored, old, _finite(x - old.astype(x.dtype)).astype(old.dtype)
    )


def between(start: Tree, points: Tree) -> Tree:
    """Returns o, which is 0 in an entry that has been pruned or masked."""
    return jax.tree.map(_between, start, points)


@jax.jit
def _between(start: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(x == 0, 0, _finite(x - start.astype(x.dtype)))


def with_stretch(state: PathState, before: PathState, done: jax.Array) -> PathState:
    """Compares how ‖o‖² has changed with how the latest move asked it to."""
    has_moved = state.squared_offsets > 0
    is_compared = has_moved & (state.is_anchored == before.is_anchored)
    asked, seen = (
        jnp.sum(jnp.where(is_compared, change, 0))
        for change in (
            before.last_asked,
            state.squared_offsets - before.squared_offsets,
        )
    )
    weight = _WINDOW_PARTS / (done + _WINDOW_PARTS)
    total = (1 - weight) * state.total_asked + jnp.abs(asked)
    change = quotient(jnp.sign(asked) * seen - state.stretch * jnp.abs(asked), total)
    # One jump of the weights, as when others are loaded, is no stretch.
    limit = _OUTLIER * weight * jnp.maximum(state.stretch, 1)
    stretch = state.stretch + jnp.clip(change, -limit, limit)
    return state._replace(total_asked=total, stretch=jnp.maximum(stretch, -1))


def advanced(state: PathState, move: Tree, phase: jax.Array) -> PathState:
    """Adds a move to a buffer that holds o."""
    move = _rounding.as_updates(
        move, state.anchor, _rounding.coarse(state.anchor, ()), phase
    )
    return state._replace(anchor=jax.tree.map(jnp.add, state.anchor, move))
