"""The path from the start to the parameters, and the loss's slope along it.

Users freeze, clip, project and rescale after an optimizer, so the sum of its updates
need not be x − x_0. `_edit_detection` decides, leaf by leaf, when to believe the
parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves, _summation
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size import _edit_detection
from vcftrl._step_size._edit_detection import ANCHORED, DUE, SUMMING


class PathState(NamedTuple):
    """One parameter-sized buffer, and a few numbers for each leaf."""

    anchor: Tree  # x − x_0 in a summing leaf, and x_0 in an anchored one
    watch: _edit_detection.WatchState
    short_steps: jax.Array  # in which a leaf fell far short of our moves

    def distance(self) -> jax.Array:
        """Returns ‖x − x_0‖, in an anchored leaf as it was before the latest update."""
        mode = self.watch.mode
        is_summed = (mode == SUMMING) | (mode == DUE)
        summed = _blocks.multiply("leaf", is_summed, self.anchor)
        seen = jnp.where(mode == ANCHORED, self.watch.last_gauge, 0)
        return _blocks.total_norm([summed, seen])


class Sight(NamedTuple):
    """The parameters as this step finds them, and what the last step asked of them."""

    points: Tree
    resolutions: jax.Array
    step_sizes: jax.Array  # η for each leaf
    factor: jax.Array  # on η in the latest step
    push: Callable[[Tree], jax.Array]  # from x_0 to each ⟨the latest move, x − x_0⟩


def resolutions(params: Tree, like: jax.Array) -> jax.Array:
    """Returns a vector with the machine epsilon of each leaf's dtype."""
    epsilons = [float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(params)]
    return _blocks.per_leaf(epsilons, like)


def init(zeros: Tree) -> PathState:
    """Returns the state of a path that starts wherever the first update is added."""
    watch = _edit_detection.init(_blocks.zeros("leaf", zeros))
    return PathState(zeros, watch, jnp.zeros((), jnp.int32))


class Survey(NamedTuple):
    """The path as one step finds it, before that step's move."""

    slopes: jax.Array  # ⟨g, x − x_0⟩ for each leaf, as far as it should count
    outward: jax.Array  # ⟨u, x − x_0⟩ for each leaf, if a direction u was given
    offsets: Tree  # x − x_0
    state: PathState
    is_summing: Tree

    def advance(self, move: Tree) -> PathState:
        """Returns the state after the step has issued `move`."""
        anchor = jax.tree.map(
            lambda is_summing, old, new: jnp.where(is_summing, old + new, old),
            self.is_summing,
            self.state.anchor,
            move,
        )
        return self.state._replace(anchor=anchor)


def survey(
    state: PathState,
    grads: Tree,
    sight: Sight | None,
    done: jax.Array,
    direction: Tree | None = None,
) -> Survey:
    """Measures the slopes after `done` steps, with the parameters in sight or not."""
    vectors = [grads] if direction is None else [grads, direction]
    if sight is None:
        return _survey_blind(state, vectors)
    watch, modes = state.watch, _blocks.entries(state.watch.mode, state.anchor)
    believed, norm = watch.mode >= DUE, _blocks.norms("leaf", sight.points)
    # Under `shard_map` both branches must vary between devices as any input does.
    nothing = jnp.zeros_like(watch.asked + norm + sum(map(_blocks.sums, vectors)))
    # Runs whose updates nobody edits skip these passes over the tree.
    anchor, seen, push = jax.lax.cond(
        _blocks.in_any_run(believed),
        lambda tree: _from_start(tree, modes, vectors, sight),
        lambda tree: (tree, [nothing] * len(vectors), nothing),
        _leaves.vary_like(state.anchor, nothing),
    )
    along = [
        jnp.where(believed, from_start, _blocks.dots(vector, anchor))
        for vector, from_start in zip(vectors, seen, strict=True)
    ]
    reading = _edit_detection.Reading(
        gauge=_blocks.norms("leaf", jax.tree.map(jnp.subtract, sight.points, anchor)),
        norm=norm,
        resolution=sight.resolutions,
        root_size=_blocks.root_sizes(anchor),
        step_size=sight.step_sizes,
        factor=sight.factor,
        push=jnp.where(believed, push, 0),
    )
    watch, slopes, is_short = _edit_detection.update(
        watch, reading, along[0], sight.points, done
    )
    short_steps = _summation.count_if(is_short.any(), state.short_steps)
    return Survey(
        slopes=slopes,
        outward=along[-1],
        offsets=jax.tree.map(
            lambda mode, x, old: jnp.where(mode >= DUE, x - old, old),
            modes,
            sight.points,
            anchor,
        ),
        state=PathState(anchor, watch, short_steps),
        is_summing=jax.tree.map(lambda mode: mode == SUMMING, modes),
    )


def _survey_blind(state: PathState, vectors: list[Tree]) -> Survey:
    """A stored start is of no use without x, so an anchored leaf's path starts anew."""
    is_kept = state.watch.mode != ANCHORED
    anchor = jax.lax.cond(
        _blocks.in_any_run(~is_kept),
        lambda tree: _blocks.multiply("leaf", is_kept, tree),
        lambda tree: tree,
        _leaves.vary_like(state.anchor, is_kept),
    )
    watch = _edit_detection.forget(state.watch, state.watch.mode != SUMMING)
    return Survey(
        slopes=_blocks.dots(vectors[0], anchor),
        outward=_blocks.dots(vectors[-1], anchor),
        offsets=anchor,
        state=state._replace(anchor=anchor, watch=watch),
        is_summing=jax.tree.map(lambda _: True, anchor),
    )


def _from_start(
    anchor: Tree, modes: Tree, vectors: list[Tree], sight: Sight
) -> tuple[Tree, list[jax.Array], jax.Array]:
    """Stores the start where it is due, and measures along x − start."""
    anchor = jax.tree.map(
        lambda mode, x, old: jnp.where(mode == DUE, x - old, old),
        modes,
        sight.points,
        anchor,
    )
    # The second difference is the other way round: XLA writes a shared one to memory.
    seen = [
        sign * _blocks.dots(vector, jax.tree.map(jnp.subtract, *ends))
        for vector, sign, ends in zip(
            vectors,
            (1, -1),
            [(sight.points, anchor), (anchor, sight.points)],
            strict=False,
        )
    ]
    varying = sum(seen[1:], seen[0])
    return anchor, *_leaves.vary_like((seen, sight.push(anchor)), varying)
