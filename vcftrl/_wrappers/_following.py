"""Lets an optimizer that moves a point of its own follow edits to the parameters.

The layer keeps that point z, the target. With x the parameters and Δ the optimizer's
move, a step is

    r = z − x                     or 0, if x is not what a projection would have left
    g ← g − min(⟨g, n⟩, 0) n      with n = r / ‖r‖, if ‖r‖ is over a margin
    z ← x + r + Δ
    update = z − x                or ¾ of that, if ‖r‖ is over one usual move

After a projection, z is the free point of `constrained`. With no edit, r is what half
precision has rounded away, and so small moves add up. No theorem covers the layer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._gradients import Move
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import FORMAT, UPGRADE_ADVICE
from vcftrl._wrappers import _correction

# From settings, a gradient, its leaves' squared norms or None, a state, and the largest
# number that the parameters can hold, to a move and the next state.
Step: TypeAlias = Callable[[Any, Tree, Any, Any, float], tuple[Move, Any]]

# How many usual moves r must be before it counts as a constraint. Updates that are
# scaled down pass for one until r is long enough to be seen giving way, so the wide
# margin serves factors down to 1/1000. But an optimizer whose steps grow quickly would
# grow them too far meanwhile. The narrow one serves factors down to about 1/100.
WIDE_MARGIN, NARROW_MARGIN = 40, 4
_FEEDBACK = 0.75  # with 1, updates that are doubled would swing for ever
_ROUNDING = 1e-4  # relative, in a norm


class FollowingState(NamedTuple):
    """The state of an optimizer that follows the parameters."""

    inner_state: Any
    format_6_for_upgrade_state: jax.Array  # as in the state of `autotune`
    target: Tree
    asked: jax.Array  # each leaf's ‖z − x‖; one that was at rest is taken as it comes
    usual_move: jax.Array  # a running mean of ‖Δ‖, over as many steps as the margin
    last_move: jax.Array


def init(inner_state: Any, params: Tree) -> FollowingState:
    """Returns a state at rest, so that the next parameters are the start."""
    target = _leaves.working_zeros(params)
    zeros = (_blocks.zeros(blocks, target) for blocks in ("leaf", "global", "global"))
    return FollowingState(inner_state, jnp.full((), FORMAT, jnp.int32), target, *zeros)


def inner(state: Any) -> Any:
    """Returns the optimizer's own state, which is all that earlier releases had."""
    if not isinstance(state, FollowingState):
        raise TypeError(
            f"Got a {type(state).__name__}, which this optimizer's init does not "
            f"return. If an earlier release saved it: {UPGRADE_ADVICE}"
        )
    return state.inner_state


def update(
    step: Step, settings: Any, grads: Tree, state: FollowingState, params: Tree
) -> tuple[Tree, FollowingState]:
    """Takes a step, and follows `params` if they are given."""
    if params is not None:
        params = _leaves.optimized(params, state.target)
        return followed(step, WIDE_MARGIN, settings, grads, state, params)
    updates, rest = _unfollowed(step, settings, grads, state._replace(target=None))
    return updates, rest._replace(target=state.target)


@functools.partial(jax.jit, static_argnums=0)
def _unfollowed(
    step: Step, settings: Any, grads: Tree, state: FollowingState
) -> tuple[Tree, FollowingState]:
    _leaves.check_inexact(grads, "grads")
    largest = _leaves.largest_finite(grads)
    move, inner_state = step(settings, grads, None, state.inner_state, largest)
    return _leaves.cast_like(move.tree, grads), state._replace(
        inner_state=inner_state, asked=jnp.zeros_like(state.asked)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def followed(
    step: Step,
    margin: int,
    settings: Any,
    grads: Tree,
    state: FollowingState,
    params: Tree,
) -> tuple[Tree, FollowingState]:
    """Is `update`, for parameters that have just the state's leaves."""
    # On a CPU this needs no temporary tree, as long as r takes the buffer of z and
    # sums read only stored arrays. `tests/stacks/test_compiled.py` checks that.
    each = jax.tree.map
    g = _leaves.working_copy(grads, "grads", state.target)
    x = _leaves.working_copy(params, "params", state.target)
    r = each(_gap, _blocks.spread("leaf", state.asked, x), state.target, x)
    gg, gr, rr = _blocks.dots(g, g), _blocks.dots(g, r), _blocks.dots(r, r)
    distance, rounding = _blocks.root(jnp.sum(rr)), _rounding_error(x, params, state)
    is_kept = _may_be_projected(distance, rounding, state)
    is_outside = is_kept & (distance > margin * state.usual_move + rounding)

    k = _correction.hidden_share(gr, distance, is_outside)
    g = each(jnp.subtract, g, _blocks.multiply("global", k, r))
    # The last factor keeps cancellation from leaving a norm too small.
    gg += jnp.where(is_outside, k * (k * rr * (1 + _ROUNDING) - 2 * gr), 0)
    largest = _leaves.largest_finite((grads, params))
    move, inner_state = step(settings, g, jnp.abs(gg), state.inner_state, largest)

    target = each(
        lambda x, r, d: _leaves.finite(x) + (jnp.where(is_kept, r, 0) + d),
        x,
        r,
        move.tree,
    )
    asked = _leaves.finite(_blocks.norms("leaf", each(jnp.subtract, x, target)))
    # After a first update that was dropped the two are equal, but for rounding.
    is_behind = is_kept & (distance > (1 + _ROUNDING) * state.usual_move)
    # No norm is negative. The test keeps x from being overwritten before it is taken.
    is_behind |= jnp.min(asked) < 0
    share = 1 - (1 - _FEEDBACK) * is_behind.astype(distance.dtype)
    updates = _blocks.multiply("global", share, each(jnp.subtract, target, x))

    length = _leaves.finite(_blocks.norms("global", move.lengths))
    usual_move = jnp.where(state.usual_move > 0, state.usual_move, length)
    return _leaves.cast_like(
        each(_leaves.finite, updates), each(_carrier, grads, params)
    ), state._replace(
        inner_state=inner_state,
        target=target,
        asked=asked,
        usual_move=usual_move + (length - usual_move) / margin,
        last_move=length,
    )


def _gap(asked: jax.Array, z: jax.Array, x: jax.Array) -> jax.Array:
    return _leaves.computed_once(jnp.where(asked > 0, _leaves.finite(z - x), 0))


def _may_be_projected(
    distance: jax.Array, rounding: jax.Array, state: FollowingState
) -> jax.Array:
    """Returns whether a projection on a fixed convex set can have left ‖r‖ this long.

    It leaves at most what was asked. And the squared distance from the set is convex,
    so it leaves at least that less ‖Δ‖, in squares, but for what x had yet to catch up.
    """
    asked = _blocks.norms("global", state.asked)
    least_square = asked**2 - state.last_move**2 - 3 * state.usual_move**2
    least = _blocks.root(jnp.maximum(least_square, 0)) - rounding
    most = (1 + _ROUNDING) * asked + jnp.where(asked > rounding, rounding, 0)
    is_within = ((1 - _ROUNDING) * least <= distance) & (distance <= most)
    return is_within & jnp.isfinite(distance)


def _rounding_error(x: Tree, params: Tree, state: FollowingState) -> jax.Array:
    """Returns the norm of the last bits of the leaves that are in half precision."""
    epsilons = [
        float(jnp.finfo(leaf.dtype).eps) * _leaves.is_half_precision(leaf)
        for leaf in jax.tree.leaves(params)
    ]
    if not any(epsilons):
        return jnp.zeros_like(state.usual_move)
    errors = _blocks.per_leaf(epsilons, state.asked) * _blocks.norms("leaf", x)
    return _blocks.norms("global", jnp.where(state.asked > 0, errors, 0))


def _carrier(grad: jax.Array, param: jax.Array) -> jax.Array:
    """An update has the gradient's dtype, unless that would round wider parameters."""
    is_narrower = _leaves.is_half_precision(grad) > _leaves.is_half_precision(param)
    return param if is_narrower else grad
