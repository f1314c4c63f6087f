"""G in Algorithm 1's rate a_t / G: given, or estimated from the norms so far."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _blocks
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._blocks import PerBlock
from vcftrl._numerics._gradients import infinite_if_zero

# None is the default estimate. If the number is traced, only a state can tell it.
Outliers: TypeAlias = int | Literal["traced"] | None

_GROWTH = 1.25  # three freaks then at most double a settled G
_TRIAL_STEPS = 4  # so that the first three gradients may be freaks


class LargestNorms(NamedTuple):
    """Stands for an estimate of G that leaves out the very largest norms."""

    ranked: tuple[PerBlock, ...]  # the largest first; the last is the estimate


def first_estimate(outliers: Outliers, zeros: Callable[[], PerBlock]) -> PerBlock:
    """Returns the estimate of G before any gradient."""
    if not isinstance(outliers, int) or outliers == 0:
        return zeros()
    return LargestNorms(tuple(zeros() for _ in range(outliers + 1)))


def ranked(bound: PerBlock) -> tuple[PerBlock, ...]:
    """Returns the norms that a state keeps, of which the last is G."""
    return bound.ranked if isinstance(bound, LargestNorms) else (bound,)


def apply_bound(
    grad_bound: ArrayLike | None,
    outliers: Outliers,
    old_bound: PerBlock,
    norms: PerBlock,
    count: jax.Array,
) -> tuple[PerBlock, PerBlock]:
    """Returns G, and divisors that take each block into the unit ball."""
    if grad_bound is not None:
        bound = as_real(grad_bound, old_bound.dtype)
        return bound, jax.tree.map(jnp.maximum, _blocks.fill(bound, norms), norms)
    divisors = jax.tree.map(divisor, ranked(old_bound)[-1], norms)
    if outliers is None:
        bound = jax.tree.map(lambda old, x: estimate(old, x, count), old_bound, norms)
        return bound, divisors
    kept = []
    for old in ranked(old_bound):
        kept.append(jax.tree.map(jnp.maximum, jax.tree.map(jnp.abs, old), norms))
        norms = jax.tree.map(jnp.minimum, old, norms)
    return LargestNorms(tuple(kept)) if len(kept) > 1 else kept[0], divisors


def divisor(old_estimate: jax.Array, norm: jax.Array) -> jax.Array:
    """Dividing by this is clipping to the old estimate, and then dividing by that."""
    return infinite_if_zero(jnp.maximum(old_estimate, norm))


def estimate(old: jax.Array, norm: jax.Array, count: jax.Array) -> jax.Array:
    """Returns an estimate of G that a few freak gradients cannot ruin.

    It starts as the least norm above 0 in the first steps, and of at least two such
    norms. Until then it is negative, and so clips nothing. Later it rises to each
    larger norm, but by a limited factor in a step.
    """
    least = jnp.where(old == 0, norm, jnp.minimum(-old, norm))
    is_settled = (old < 0) & (count >= _TRIAL_STEPS - 1)
    first = jnp.where(norm > 0, jnp.where(is_settled, least, -least), old)
    return jnp.where(old > 0, jnp.clip(norm, old, _GROWTH * old), first)


def checked_outliers(outliers: Any, grad_bound: ArrayLike | None) -> Outliers:
    """Returns the argument in a form that can be static, or raises."""
    if outliers is None:
        return None
    _arguments.check_number(
        "outliers",
        outliers,
        lambda count: count >= 0 and count.is_integer(),
        "a whole number of at least 0, or None",
    )
    if isinstance(outliers, jax.core.Tracer):
        return "traced"
    count = int(np.real(np.asarray(outliers)))
    if count and grad_bound is not None:
        raise ValueError(
            f"outliers must be 0 when grad_bound is given; got {outliers}. A gradient "
            "above that bound is clipped anyway. Pass grad_bound=None to estimate it."
        )
    return count
