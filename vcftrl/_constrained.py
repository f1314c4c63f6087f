"""`constrained`: an optimizer moves a free point z, and the user holds x = P(z)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl import _overhang
from vcftrl._numerics import _arguments, _blocks, _gradients, _leaves, _summation
from vcftrl._numerics._leaves import Tree
from vcftrl._report import Reporter

Projection = Callable[[Any], Any]


class ConstrainedState(NamedTuple):
    """The state of `constrained`."""

    inner_state: optax.OptState
    overhang: Tree  # z − x, as `_overhang` stores it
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
    optimizer: optax.GradientTransformation, projection: Projection
) -> optax.GradientTransformationExtraArgs:
    r"""Keeps the parameters in a closed convex set, and keeps the optimizer's bounds.

    The optimizer moves a free point $z$, and the parameters are $x = P(z)$. While $z$
    is outside the set, in the direction $n = (z - x) / \|z - x\|$, the optimizer is
    not shown the part of the gradient that would take it farther out:

    $$
    \tilde g = g - \min(\langle g, n\rangle, 0)\, n.
    $$

    The parameters are feasible after every step, to rounding, and a coordinate that
    the projection zeroes is exactly zero. The first update projects an infeasible
    start. It adds one buffer of the parameters' size, and projects once a step.

    `update` needs `params`, and passes other keyword arguments on. A step whose
    gradient, update or projection is not finite leaves feasible parameters where they
    are, and is counted in `state.dropped_steps`.

    Args:
        optimizer: One of this package's or Optax's. It sees $z$ as its parameters, in
            at least float32.
        projection: The Euclidean projection $P$, from the parameters' tree to one like
            it, such as `optax.projections.projection_simplex`.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> optimizer = vcftrl.constrained(
        ...     vcftrl.auto(500), optax.projections.projection_non_negative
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
        The reduction is Cutkosky's, *Parameter-free, Dynamic, and Strongly-Adaptive
        Online Learning*, 2020. The page "Constraints and an unknown G" of the
        documentation proves what follows from it here.
    """
    _arguments.check_optimizer(optimizer, "such as vcftrl.auto(1000)")
    if not callable(projection):
        raise TypeError(
            "projection must be a function from parameters to parameters, such as "
            f"optax.projections.projection_non_negative; got {projection!r}."
        )
    inner = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> ConstrainedState:
        widened, overhang, count = _init(_leaves.checked_params(params))
        return ConstrainedState(inner.init(widened), overhang, count)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ConstrainedState]:
        if params is None and jax.tree.leaves(state.overhang):
            raise ValueError(
                "constrained needs params: call update(grads, state, params)."
            )
        params = _leaves.optimized(params, state.overhang)
        # The user's functions run between our jitted parts, and need not be hashable.
        grads, free, start = _prepare(updates, params, state.overhang)
        moves, inner_state = inner.update(grads, state.inner_state, free, **extra_args)
        free, advance = _advance(start, moves, free)
        projected = _project(projection, free)
        return _settle(advance, projected, inner_state, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _init(params: Tree) -> tuple[Tree, Tree, jax.Array]:
    return _leaves.widened(params), _overhang.zeros(params), jnp.zeros((), jnp.int32)


@jax.jit
def _prepare(grads: Tree, params: Tree, overhang: Tree) -> tuple[Tree, Tree, _Start]:
    """Returns g̃ and z as the inner optimizer sees them."""
    outside, rest = _overhang.unpack(overhang)
    grads = _leaves.working_copy(grads, "grads", outside)
    points = _leaves.working_copy(params, "params", outside)
    free = jax.tree.map(lambda x, r, e: x + (r + e), points, outside, rest)

    distance = _norm(outside)
    is_outside = distance > _rounding_error(free, points)
    divisor = _gradients.infinite_if_zero(jnp.where(is_outside, distance, 0))
    normal = _blocks.multiply("global", 1 / divisor, outside)
    along = jnp.sum(_blocks.dots(grads, normal))
    is_good = jnp.isfinite(jnp.square(_norm(grads)))
    # NaN in every coordinate makes our optimizers skip each block, and count the step.
    deleted = jnp.minimum(along, 0) + 0 / is_good.astype(along.dtype)
    shown = jax.tree.map(
        jnp.subtract, grads, _blocks.multiply("global", deleted, normal)
    )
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


def _project(projection: Projection, free: Tree) -> Tree:
    if not jax.tree.leaves(free):
        return free
    # A copy of the containers, since the user's function may edit them in place.
    projected = projection(jax.tree.map(lambda leaf: leaf, free))
    _leaves.check_inexact(projected, "projection(params)")
    given, found = _layout(free), _layout(projected)
    changes = [
        f"params{path} went from {given.get(path, 'absent')} to "
        f"{found.get(path, 'absent')}"
        for path in given | found
        if given.get(path) != found.get(path)
    ]
    before: object = jax.tree.structure(free)
    after: object = jax.tree.structure(projected)
    if changes or before != after:
        detail = "; ".join(changes[:5]) or f"{before} became {after}"
        raise ValueError(
            f"projection must return the tree and shapes that it is given: {detail}."
        )
    return projected


def _layout(tree: Tree) -> dict[str, str]:
    return {
        jax.tree_util.keystr(path): "complex " * jnp.iscomplexobj(x) + f"{jnp.shape(x)}"
        for path, x in jax.tree.leaves_with_path(tree)
    }


@jax.jit
def _settle(
    advance: _Advance,
    projected: Tree,
    inner_state: optax.OptState,
    grads: Tree,
    state: ConstrainedState,
    params: Tree,
) -> tuple[Tree, ConstrainedState]:
    free = advance.free
    projected = _leaves.working_copy(projected, "projection(params)", free)
    outside = jax.tree.map(jnp.subtract, free, projected)
    # Then x was infeasible. Leaving z out there would pin x to the boundary for long.
    was_outside = _norm(outside) > 2 * advance.farthest + _rounding_error(
        free, projected
    )
    outside = jax.tree.map(lambda r: jnp.where(was_outside, 0, r), outside)
    updates, overhang = _overhang.land(
        projected, outside, params, grads, state.overhang
    )

    overflows = jax.tree.map(_overflows, projected, params)
    is_held = ~_blocks.any_of(overflows)
    stay = optax.tree.zeros_like(updates), state.overhang
    updates, overhang = optax.tree.where(
        is_held & (advance.is_good | was_outside), (updates, overhang), stay
    )
    return updates, ConstrainedState(
        _unspoiled(advance.is_good, inner_state, state.inner_state),
        overhang,
        _summation.count_if(~(advance.is_good & is_held), state.dropped_steps),
    )


def _rounding_error(free: Tree, points: Tree) -> jax.Array:
    """Returns the length below which z − x has no direction that can be trusted.

    It is 6e-6 of the points' lengths in float32 and 2e-12 in float64: far above the
    error of Optax's projections, and far below a step that matters.
    """
    epsilons = (float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(free))
    return max(epsilons, default=0) ** 0.75 * (_norm(free) + _norm(points))


def _overflows(point: jax.Array, param: jax.Array) -> jax.Array:
    limit = min(float(jnp.finfo(x.dtype).max) for x in (point, param))
    return ~(jnp.abs(point) <= limit)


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
