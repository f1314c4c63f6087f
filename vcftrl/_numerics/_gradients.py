"""Measures a user's gradient, and keeps values that are not finite out of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from vcftrl._numerics import _arguments, _blocks, _leaves
from vcftrl._numerics._blocks import Blocks, PerBlock
from vcftrl._numerics._leaves import Tree

_PATIENCE = 3  # bad steps in a row that are blamed on their batches


class Gradient(NamedTuple):
    """A gradient in working form, measured block by block."""

    tree: Tree
    norms: PerBlock  # 0 in a skipped block
    max_norm: jax.Array
    skipped: PerBlock
    any_skipped: jax.Array


class Move(NamedTuple):
    """An optimizer's answer to a gradient, in working form."""

    tree: Tree
    lengths: PerBlock  # at least each block's norm, and found with no pass over it


def measure(
    blocks: Blocks, grads: Tree, like: Tree, squares: jax.Array | None = None
) -> Gradient:
    """Checks a user's gradient, and marks blocks whose squared norm is not finite.

    `squares` has the leaves' squared norms, if they are known.
    """
    tree = _leaves.working_copy(grads, "grads", like)
    if squares is None or blocks == "coordinate":
        norms = _blocks.norms(blocks, tree)
    else:
        norms = _blocks.root(squares if blocks == "leaf" else jnp.sum(squares))
    tree = jax.tree.map(_widened_again, tree, grads)
    skipped = jax.tree.map(lambda norm: ~jnp.isfinite(norm * norm), norms)
    norms = jax.tree.map(_zero_where, skipped, norms)
    max_norm, any_skipped = _blocks.largest_and_any(blocks, norms, skipped)
    return Gradient(tree, norms, max_norm, skipped, any_skipped)


def measurable(leaf: jax.Array) -> jax.Array:
    """Returns the leaf with 0 for each entry whose square is not finite."""
    return jnp.where(jnp.isfinite(leaf * leaf), leaf, 0)


def retreat(bad_streak: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Returns the share of a step to take back, in case it left the loss's domain.

    These add up so slowly that bad data, however long it lasts, undoes a few steps.
    """
    streak = jnp.maximum(bad_streak, 1).astype(dtype)
    return jnp.where(bad_streak > _PATIENCE, 1 / streak, 0)


def clip_coordinates(gradient: Gradient, bound: jax.Array) -> Gradient:
    """Clips each coordinate to ±`bound`, which needs no quotient for XLA to store."""

    def clip(x: jax.Array) -> jax.Array:
        limit = _leaves.zeros_like(x) + bound.astype(x.dtype)
        # Unlike `jnp.clip`, this keeps the whole derivative at the bound.
        return jnp.where(abs(x) > limit, jnp.where(x > 0, limit, -limit), x)

    tree, norms = jax.tree.map(clip, (gradient.tree, gradient.norms))
    return gradient._replace(tree=tree, norms=norms)


def rescale(
    blocks: Blocks, rates: PerBlock, gradient: Gradient
) -> tuple[Tree, PerBlock]:
    """Returns rates · gradient, which is 0 in a skipped block, and its norms."""
    rates = jax.tree.map(_zero_where, gradient.skipped, rates)
    spread = _blocks.spread(blocks, rates, gradient.tree)
    norms = jax.tree.map(jnp.multiply, rates, gradient.norms)
    return jax.tree.map(_rescale, spread, gradient.tree), norms


def clipping_margin(grads: Tree) -> float:
    """Returns how far above G rounding can leave a gradient normalized to G."""
    _leaves.check_inexact(grads, "grads")
    dtypes = [jnp.result_type(x) for x in jax.tree.leaves(grads)]
    epsilons = [float(jnp.finfo(dtype).eps) for dtype in dtypes]
    summing = 16 * min([float(jnp.finfo(jnp.float32).eps), *epsilons])
    return 1 + summing + 2 * max(epsilons, default=0)


def infinite_if_zero(bound: jax.Array) -> jax.Array:
    """Gives a block the rate 0 until it has seen a gradient."""
    is_zero = bound < jnp.finfo(bound.dtype).tiny
    return jax.lax.select(is_zero, jnp.full_like(bound, jnp.inf), bound)


def quotient(value: jax.Array | float, divisor: jax.Array) -> jax.Array:
    """Divides by a number of at least 0, and gives 0 for 0."""
    return value / infinite_if_zero(divisor)


def check_measurable(grad_bound: ArrayLike, dtype: DTypeLike) -> None:
    """Raises if gradients the size of G would underflow in a sum of squares."""
    limits = jnp.finfo(dtype)
    low, high = 100 * float(limits.tiny) ** 0.5, float(limits.max)
    wanted = f"from {low:.0e} to {high:.0e} in {limits.dtype}: rescale the loss"
    _arguments.check_number(
        "grad_bound", grad_bound, lambda g: low <= g <= high, wanted
    )


def _zero_where(flag: jax.Array, value: jax.Array) -> jax.Array:
    return jax.lax.select(flag, jnp.zeros_like(value), value)


@jax.jit
def _rescale(rate: jax.Array, grad: jax.Array) -> jax.Array:
    # A skipped block has rate 0, but 0 · NaN is NaN.
    return rate * _zero_where(~jnp.isfinite(grad), grad)


def _widened_again(working: jax.Array, grad: jax.Array) -> jax.Array:
    """Returns `working` by another route, so that the norm has a cast to itself.

    XLA fuses a cast into a sum only if nothing else reads it, and otherwise stores it.
    """
    if (grad.dtype, working.dtype) != (jnp.bfloat16, jnp.float32):
        return working
    return _leaves.shard_like(_shifted_to_float32(grad), working)


@jax.custom_jvp
def _shifted_to_float32(grad: jax.Array) -> jax.Array:
    bits = jax.lax.bitcast_convert_type(grad, jnp.uint16).astype(jnp.uint32)
    return jax.lax.bitcast_convert_type(bits << 16, jnp.float32)


_shifted_to_float32.defjvps(lambda tangent, *_: tangent.astype(jnp.float32))
