"""The offset x − x_0 of the parameters from their start, in one buffer.

Users freeze, clip, project and rescale after an optimizer, so the sum of its updates
need not be that offset. Given the parameters, the buffer holds x_0, and the offset is
read from them. Without them it holds the sum of the moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._devices import Devices
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size import _progress

_SHIFT = 3  # times the norm about the mean, beyond which a leaf counts as shifted


class OffsetState(NamedTuple):
    """One parameter-sized buffer, and a few numbers for each leaf."""

    anchor: Tree  # x_0 in an anchored leaf, and x − x_0 in any other
    is_anchored: jax.Array
    start_norms: jax.Array  # ‖x_0‖
    start_scales: jax.Array  # the same, unless most of it is a common shift
    progress: _progress.ProgressState


def init(points: Tree) -> OffsetState:
    """Returns the state of a path that starts wherever the first update is added."""
    zeros = _blocks.zeros("leaf", points)
    norms, scales = _sizes(points)
    return OffsetState(
        anchor=jax.tree.map(_leaves.zeros_like, points),
        is_anchored=jnp.zeros_like(zeros, bool),
        start_norms=norms,
        start_scales=scales,
        progress=_progress.init(zeros),
    )


def suited_to(state: OffsetState, points: Tree | None) -> OffsetState:
    """Returns the state with its buffer in the form for a step with or without x.

    A stored start is of no use without x, so an anchored leaf's path then starts anew.
    """
    is_wanted = points is not None
    is_due = state.is_anchored != is_wanted

    def convert(anchor: Tree, sizes: jax.Array) -> tuple[Tree, jax.Array]:
        if points is None:
            return _blocks.multiply("leaf", ~is_due, anchor), sizes
        flags = _blocks.entries(is_due, anchor)
        anchor = jax.tree.map(
            lambda flag, x, old: jnp.where(flag, x - old, old), flags, points, anchor
        )
        return anchor, jnp.where(is_due[None], _sizes(anchor), sizes)

    # Under `shard_map` both branches must vary between devices as any input does.
    inputs = state.start_norms + _blocks.sums(points)
    sizes = jnp.stack([state.start_norms, state.start_scales])
    # Only a run's first step takes this pass over the tree.
    anchor, (norms, scales) = Devices.of(jax.tree.leaves(state.anchor)).only_if_any(
        is_due,
        lambda both: convert(*both),
        _leaves.vary_like((state.anchor, sizes), inputs),
    )
    state = state._replace(
        anchor=anchor,
        is_anchored=jnp.full_like(is_due, is_wanted),
        start_norms=norms,
        start_scales=scales,
    )
    if points is not None:
        return state
    return state._replace(progress=_progress.forget(state.progress, is_due))


def _sizes(start: Tree) -> jax.Array:
    """Returns each leaf's norm and scale. A shift says nothing of how far to go."""
    norms = _blocks.norms("leaf", start)
    means = _blocks.sums(start) / jnp.square(_blocks.root_sizes(start))
    centred = jax.tree.map(jnp.subtract, start, _blocks.spread("leaf", means, start))
    return jnp.stack(
        [norms, jnp.minimum(norms, _SHIFT * _blocks.norms("leaf", centred))]
    )


def offsets(state: OffsetState, points: Tree | None) -> Tree:
    """Returns x − x_0."""
    if points is None:
        return state.anchor
    return jax.tree.map(jnp.subtract, points, state.anchor)


def products(
    state: OffsetState, points: Tree | None, grads: Tree, direction: Tree
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns each leaf's inner product of x − x_0 with both, and with itself."""
    forth = offsets(state, points)
    if points is None:
        return tuple(_blocks.dots(x, forth) for x in (grads, direction, forth))  # type: ignore[return-value]
    # Three forms of one difference, since XLA would write a shared one to memory.
    back = jax.tree.map(jnp.subtract, state.anchor, points)
    twice = jax.tree.map(lambda x, x0: (x + x) - (x0 + x0), points, state.anchor)
    outward, squares = -_blocks.dots(direction, back), _blocks.dots(twice, twice) / 4
    return _blocks.dots(grads, forth), outward, squares


def advance(state: OffsetState, move: Tree, points: Tree | None) -> OffsetState:
    """Returns the state after the step has issued `move`."""
    if points is not None:
        return state
    return state._replace(anchor=jax.tree.map(jnp.add, state.anchor, move))
