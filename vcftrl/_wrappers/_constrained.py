"""`constrained`: an optimizer moves a free point z, and the user holds x = P(z)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl._numerics import (
    _arguments,
    _blocks,
    _leaves,
    _search,
    _summation,
)
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Reporter
from vcftrl._wrappers import _correction, _free_point, _projection

# Rounding can keep a far start outside for a few updates. The limit is for a set that
# moves, or a projection that is inexact, which would otherwise stall the optimizer.
_MOST_STEPS_TO_ENTER = 8


class ConstrainedState(NamedTuple):
    """The state of `constrained`."""

    inner_state: optax.OptState
    overhang: Tree  # z − x, as `_free_point` stores it
    is_outside: jax.Array  # whether that is more than rounding error
    dropped_steps: jax.Array


class _Start(NamedTuple):
    """What a step knows before the inner optimizer has spoken."""

    free: Tree  # z, in working form
    distance: jax.Array  # from z to the set
    is_good: jax.Array


class _Advance(NamedTuple):
    """What it knows before the projection."""

    free: Tree
    farthest: jax.Array  # that z can now be from the set, if x was in it
    is_good: jax.Array


def constrained(
    optimizer: optax.GradientTransformation, projection: Callable[[Any], Any]
) -> optax.GradientTransformationExtraArgs:
    r"""Keeps the parameters in a closed convex set.

    The optimizer moves a free point $z$, and the parameters are $x = P(z)$. While $z$
    is outside the set, in the direction $n = (z - x) / \|z - x\|$, the optimizer is
    not shown the part of the gradient that would take it farther out:

    $$
    \tilde g = g - \min(\langle g, n\rangle, 0)\, n.
    $$

    The parameters are feasible after every step, to rounding, and a coordinate that
    the projection zeroes is exactly zero. The first update projects an infeasible
    start, and the optimizer forgets the gradient that was taken there. It adds one
    buffer of the parameters' size, and projects once a step.

    Around `vcftrl.vcftrl` with a known G and one block, the convex bounds for the mean
    iterates still hold. Nothing is proved for the last iterate's rate. With no horizon,
    `parameter_free` keeps Theorem D.

    `update` needs `params`, and passes other keyword arguments on. A step whose
    gradient, update or projection is not finite leaves feasible parameters where they
    are. It is counted in `state.dropped_steps`, as a step from an infeasible start is.

    Args:
        optimizer: One of this package's or Optax's, with no line search. It sees $z$ as
            its parameters, in at least float32.
        projection: The Euclidean projection $P$, from the parameters' tree to one like
            it, such as `optax.projections.projection_simplex`.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> optimizer = vcftrl.constrained(
        ...     vcftrl.parameter_free(500), optax.projections.projection_non_negative
        ... )
        >>> @jax.jit
        ... def step(x, state):
        ...     update, state = optimizer.update(x - jnp.array([3, -2]), state, x)
        ...     return optax.apply_updates(x, update), state
        >>> x = jnp.ones(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(500):
        ...     x, state = step(x, state)
        >>> print(f"{x[0]:.1f}", x[1])
        3.0 0.0

    References:
        The page "Constraints and an unknown G" of the documentation says which
        guarantees follow, with proofs.
    """
    _arguments.check_optimizer(optimizer, "such as vcftrl.parameter_free()")
    if not callable(projection):
        raise TypeError(
            "projection must be a function from parameters to parameters, such as "
            f"optax.projections.projection_non_negative; got {projection!r}. Under "
            "optax.inject_hyperparams, give static_args='projection'."
        )
    inner = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> ConstrainedState:
        widened, state = _init(_leaves.checked_params(params))
        inner_state = inner.init(widened)
        _refuse_if_unsuited(inner_state)
        return state._replace(inner_state=inner_state)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ConstrainedState]:
        params = _leaves.required(params, state.overhang, "constrained")
        # The user's functions run between our jitted parts, and need not be hashable.
        grads, free, start = _prepare(updates, params, state.overhang, state.is_outside)
        moves, inner_state = inner.update(grads, state.inner_state, free, **extra_args)
        free, advance = _advance(start, moves, free)
        projected = _projection.apply(projection, free)
        return _settle(advance, projected, inner_state, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def _refuse_if_unsuited(state: optax.OptState) -> None:
    unsuited = (
        optax.ScaleByBacktrackingLinesearchState,
        optax.ScaleByZoomLinesearchState,
        optax.contrib.ScheduleFreeState,
    )
    if _search.contains(state, unsuited):
        raise ValueError(
            "Inside constrained, a line search or a schedule-free optimizer would take "
            "the free point for the parameters. Use an optimizer with neither, such as "
            "vcftrl.parameter_free(total_steps)."
        )


@jax.jit
def _init(params: Tree) -> tuple[Tree, ConstrainedState]:
    return _leaves.widened(params), ConstrainedState(
        None, _free_point.zeros(params), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    )


@jax.jit
def _prepare(
    grads: Tree, params: Tree, overhang: Tree, is_outside: jax.Array
) -> tuple[Tree, Tree, _Start]:
    """Returns g̃ and z as the inner optimizer sees them."""
    outside, rest = _free_point.unpack(overhang)
    grads = _leaves.working_copy(grads, "grads", outside)
    points = _leaves.working_copy(params, "params", outside)
    free = jax.tree.map(lambda x, r, e: x + (r + e), points, outside, rest)

    distance = _norm(outside)
    is_good = jnp.isfinite(jnp.square(_norm(grads)))
    hidden = _correction.hidden_share(
        _blocks.dots(grads, outside), distance, is_outside
    )
    # NaN in every coordinate makes our optimizers skip each block, and count the step.
    hidden += 0 / is_good.astype(hidden.dtype)
    shown = jax.tree.map(
        jnp.subtract, grads, _blocks.multiply("global", hidden, outside)
    )
    normal = jax.tree.map(lambda r: jnp.where(is_outside, r, 0), outside)
    shown = _projection.without_residue(shown, grads, free, outside, normal, params)
    wide = _leaves.widened(params)
    return (
        _leaves.cast_like(shown, wide),
        _leaves.cast_like(free, wide),
        _Start(free, distance, is_good),
    )


@jax.jit
def _advance(start: _Start, moves: Tree, like: Tree) -> tuple[Tree, _Advance]:
    """Returns the next z as the projection sees it."""
    moves = _leaves.working_copy(moves, "the optimizer's updates", start.free)
    length = _norm(moves)
    is_good = start.is_good & jnp.isfinite(length)
    free = jax.tree.map(lambda z, u: z + jnp.where(is_good, u, 0), start.free, moves)
    farthest = start.distance + jnp.where(is_good, length, 0)
    return _leaves.cast_like(free, like), _Advance(free, farthest, is_good)


@jax.jit
def _settle(
    advance: _Advance,
    projected: _projection.Projected,
    inner_state: optax.OptState,
    grads: Tree,
    state: ConstrainedState,
    params: Tree,
) -> tuple[Tree, ConstrainedState]:
    points = _leaves.working_copy(projected.tree, "projection(params)", advance.free)
    outside = jax.tree.map(jnp.subtract, advance.free, points)
    distance = _norm(outside)
    error = _projection.rounding_error(advance.free, points, projected.is_touched)
    # Then x was infeasible. Leaving z out there would pin x to the boundary for long.
    was_outside = (distance > 2 * advance.farthest + error) | jnp.isinf(error)
    outside = jax.tree.map(lambda r: jnp.where(was_outside, 0, r), outside)
    updates, overhang = _free_point.land(points, outside, params, grads, state.overhang)

    # A gradient from outside may be of any size, and would set the optimizer's scale.
    is_forgotten = was_outside & (state.dropped_steps < _MOST_STEPS_TO_ENTER)
    overhang = optax.tree.where(is_forgotten, optax.tree.zeros_like(overhang), overhang)
    inner_state = _unspoiled(advance.is_good, inner_state, state.inner_state)

    # The gradient may be bad just because x is infeasible, as at 0 below a tiny floor.
    is_far = jax.tree.map(lambda u, x: 2 * _size(u) > _size(x), updates, params)
    is_due = advance.is_good | was_outside | _blocks.any_of(is_far)
    fits = ~_blocks.any_of(jax.tree.map(_overflows, updates, params))
    updates, overhang, is_outside = optax.tree.where(
        is_due & fits,
        (updates, overhang, (distance > error) & ~was_outside),
        (optax.tree.zeros_like(updates), state.overhang, state.is_outside),
    )
    return updates, ConstrainedState(
        optax.tree.where(is_forgotten, state.inner_state, inner_state),
        overhang,
        is_outside,
        _summation.count_if(
            is_forgotten | ~(advance.is_good & fits), state.dropped_steps
        ),
    )


def _size(leaf: jax.Array) -> jax.Array:
    return jnp.abs(leaf).astype(jnp.float32)


def _overflows(update: jax.Array, param: jax.Array) -> jax.Array:
    return ~jnp.isfinite((param.astype(update.dtype) + update).astype(param.dtype))


def _unspoiled(is_good: jax.Array, new: Any, old: Any) -> optax.OptState:
    """Undoes a bad step in every state but ours, which have skipped it themselves."""

    def is_ours(node: Any) -> bool:
        return isinstance(node, Reporter)

    return jax.tree.map(
        lambda new, old: new if is_ours(new) else jnp.where(is_good, new, old),
        new,
        old,
        is_leaf=is_ours,
    )


def _norm(tree: Tree) -> jax.Array:
    return _blocks.norms("global", tree)
