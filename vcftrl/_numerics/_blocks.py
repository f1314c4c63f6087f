"""Blocks: what a norm sums over, and so how many instances of the algorithm run.

A per-block quantity is a scalar ("global"), a vector with an entry for each leaf
("leaf") or a tree shaped like the parameters ("coordinate"). Elementwise formulas
serve all three through `jax.tree.map`. The vector is not a tree of scalars because
Optax would take such a tree for parameters, and shard it like them.
"""

import functools
import operator
from typing import Any, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vcftrl._numerics import _leaves
from vcftrl._numerics._leaves import Tree

Blocks: TypeAlias = Literal["global", "leaf", "coordinate"]
PerBlock: TypeAlias = Any

CHOICES = get_args(Blocks)
_FEW_LEAVES = 8
_TINY_LEAF = 32


def zeros(blocks: Blocks, tree: Tree) -> PerBlock:
    """Returns a zero for each block of `tree`."""
    if blocks == "coordinate":
        return jax.tree.map(_leaves.zeros_like, tree)
    # An empty tree gets one entry, because Orbax cannot save an empty array.
    shape = () if blocks == "global" else (max(len(jax.tree.leaves(tree)), 1),)
    return jnp.zeros(shape, _leaves.working_dtype(tree))


def norms(blocks: Blocks, tree: Tree) -> PerBlock:
    """Returns the Euclidean norm of each block, with derivative 0 at 0."""
    if blocks == "coordinate":
        return jax.tree.map(jnp.abs, tree)
    dtype = _leaves.working_dtype(tree)
    squares = [_sum(x * x).astype(dtype) for x in jax.tree.leaves(tree)]
    if not squares:
        return zeros(blocks, tree)
    # All consumers must go through the root. XLA copies cheap operations into each
    # kernel that reads them, which for the sum costs compile time quadratic in leaves.
    if blocks == "leaf":
        return root(jnp.stack(squares))
    return root(functools.reduce(operator.add, squares))


def sums(tree: Tree) -> jax.Array:
    """Returns a vector with the sum of each leaf."""
    dtype = _leaves.working_dtype(tree)
    totals = [_sum(x).astype(dtype) for x in jax.tree.leaves(tree)]
    return jnp.stack(totals) if totals else zeros("leaf", tree)


def _sum(x: jax.Array) -> jax.Array:
    """Adds up a leaf with no reshape, and so keeps any sharding."""
    if x.size > _TINY_LEAF or any(jax.typeof(x).sharding.spec):
        return jnp.sum(x)
    # XLA hands a sum to a library, which is slow on the short rows that `vmap` makes of
    # a tiny leaf. This stays a kernel, but an explicit sharding would be ambiguous.
    return jnp.tensordot(x, np.ones(x.shape, x.dtype), x.ndim, precision="highest")


def dots(first: Tree, second: Tree) -> jax.Array:
    """Returns a vector with the inner product of each pair of leaves."""
    return sums(jax.tree.map(jnp.multiply, first, second))


def per_leaf(numbers: list[float], like: jax.Array) -> jax.Array:
    """Returns a constant for each leaf as a vector."""
    return jnp.asarray(np.array(numbers or [0], like.dtype))


def root_sizes(tree: Tree) -> jax.Array:
    """Returns a vector with √n for each leaf of n coordinates, and 1 if it has none."""
    roots = [max(x.size, 1) ** 0.5 for x in jax.tree.leaves(tree)]
    return jnp.asarray(np.array(roots or [1], _leaves.working_dtype(tree)))


def fill(value: jax.Array, like: PerBlock) -> PerBlock:
    """Returns the same scalar for each block."""
    return jax.tree.map(lambda x: jnp.full_like(x, value.astype(x.dtype)), like)


def spread(blocks: Blocks, values: PerBlock, tree: Tree) -> Tree:
    """Returns, for each leaf of `tree`, its blocks' values in the leaf's dtype."""
    if blocks == "coordinate":
        return values
    if blocks == "global":
        return jax.tree.map(lambda leaf: values.astype(leaf.dtype), tree)
    return jax.tree.map(
        lambda entry, leaf: entry.astype(leaf.dtype), entries(values, tree), tree
    )


def entries(vector: jax.Array, tree: Tree) -> Tree:
    """Returns, for each leaf of `tree`, its entry of a vector."""
    leaves, structure = jax.tree.flatten(tree)
    # XLA compiles one kernel for all leaves of a shape only if no index is written in
    # it. An index in an unequal pair, behind a barrier, stays an operand.
    found = [
        vector[i]
        if len(leaves) <= _FEW_LEAVES
        else _entry(vector, np.array([i, i + 2], np.uint32))
        for i in range(len(leaves))
    ]
    return jax.tree.unflatten(structure, found)


@jax.jit
def _entry(vector: jax.Array, pair: jax.Array) -> jax.Array:
    index = jax.lax.optimization_barrier(pair)[0]
    return jax.lax.dynamic_index_in_dim(vector, index, keepdims=False)


def multiply(blocks: Blocks, values: PerBlock, tree: Tree) -> Tree:
    """Returns `tree` with each block multiplied by its value."""
    return jax.tree.map(operator.mul, spread(blocks, values, tree), tree)


def largest(values: PerBlock) -> Any:
    """Returns the largest of the values and 0."""
    dtype = _leaves.working_dtype(values)
    return optax.tree.max((jnp.zeros((), dtype), optax.tree.cast(values, dtype)))


def any_of(flags: PerBlock) -> jax.Array:
    """Returns whether the flag of any block is set."""
    found = map(jnp.any, jax.tree.leaves(flags))
    return functools.reduce(operator.or_, found, jnp.zeros((), bool))


def largest_and_any(
    blocks: Blocks, values: PerBlock, flags: PerBlock
) -> tuple[jax.Array, jax.Array]:
    """Returns `largest(values)` and `any_of(flags)`."""
    if blocks != "coordinate":
        return largest(values), any_of(flags)

    # XLA stores the terms of either reduction alone, but not those of a pair.
    def both(value: jax.Array, flag: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.lax.reduce(
            (jax.lax.stop_gradient(value), flag),
            (np.zeros((), value.dtype), np.False_),
            lambda a, b: (jax.lax.max(a[0], b[0]), a[1] | b[1]),
            tuple(range(value.ndim)),
        )

    pairs = [*map(both, jax.tree.leaves(values), jax.tree.leaves(flags))]
    return largest([pair[0] for pair in pairs]), any_of([pair[1] for pair in pairs])


@jax.custom_batching.custom_vmap
def in_any_run(flags: jax.Array) -> jax.Array:
    """Returns whether a flag is set, under `vmap` in any member of the batch.

    A branch on this stays a branch, where `vmap` would run both sides on every step.
    """
    return jnp.any(flags)


@in_any_run.def_vmap
def _in_any_run_of_batch(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_run(flags), False


def total_norm(tree: Tree) -> jax.Array:
    """Returns the norm of a whole tree whose squares may overflow, as offsets can."""
    peak = jax.lax.stop_gradient(largest(norms("coordinate", tree)))
    # The limits keep the unit's reciprocal a normal number.
    tiny = jnp.finfo(peak.dtype).tiny
    unit = jnp.clip(peak, tiny, 1 / tiny)
    return unit * norms("global", multiply("global", 1 / unit, tree))


def hypot(x: jax.Array, y: jax.Array) -> jax.Array:
    """Is `jnp.hypot`, which in some versions meets a NaN on its way to 0."""
    is_zero = (x == 0) & (y == 0)
    return jnp.where(is_zero, 0, jnp.hypot(jnp.where(is_zero, 1, x), y))


@jax.custom_jvp
def root(x: jax.Array) -> jax.Array:
    """Is `jnp.sqrt`, with derivative 0 at 0."""
    return jnp.sqrt(x)


@root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = root(*primals)
    divisor = jax.lax.select(value > 0, 2 * value, jnp.full_like(value, jnp.inf))
    return value, tangents[0] / divisor
