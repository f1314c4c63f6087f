"""G in Algorithm 1's rate a_t / G: given, or estimated from the norms so far."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _blocks
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._blocks import PerBlock
from vcftrl._numerics._gradients import infinite_if_zero


class LargestNorms(NamedTuple):
    """Stands for an estimate of G that leaves out the very largest norms."""

    ranked: tuple[PerBlock, ...]  # the largest first; the last is the estimate


def first_estimate(outliers: int, zeros: Callable[[], PerBlock]) -> PerBlock:
    """Returns the estimate of G before any gradient."""
    if not outliers:
        return zeros()
    return LargestNorms(tuple(zeros() for _ in range(outliers + 1)))


def ranked(bound: PerBlock) -> tuple[PerBlock, ...]:
    """Returns the norms that a state keeps, of which the last is G."""
    return bound.ranked if isinstance(bound, LargestNorms) else (bound,)


def apply_bound(
    grad_bound: ArrayLike | None, old_bound: PerBlock, norms: PerBlock
) -> tuple[PerBlock, PerBlock]:
    """Returns G, and divisors that take each block into the unit ball."""
    if isinstance(old_bound, LargestNorms):
        _, divisors = apply_bound(None, old_bound.ranked[-1], norms)
        kept = []
        for old in old_bound.ranked:
            kept.append(jax.tree.map(jnp.maximum, old, norms))
            norms = jax.tree.map(jnp.minimum, old, norms)
        return LargestNorms(tuple(kept)), divisors
    if grad_bound is None:
        bound = jax.tree.map(jnp.maximum, old_bound, norms)
        return bound, jax.tree.map(infinite_if_zero, bound)
    bound = as_real(grad_bound, old_bound.dtype)
    return bound, jax.tree.map(jnp.maximum, _blocks.fill(bound, norms), norms)


def checked_outliers(outliers: Any, grad_bound: ArrayLike | None) -> int | None:
    """Returns the number, or None if it is traced and only a state can tell."""
    _arguments.check_number(
        "outliers",
        outliers,
        lambda count: count >= 0 and count.is_integer(),
        "a whole number of at least 0",
    )
    if isinstance(outliers, jax.core.Tracer):
        return None
    count = int(np.real(np.asarray(outliers)))
    if count and grad_bound is not None:
        raise ValueError(
            f"outliers must be 0 when grad_bound is given; got {outliers}. A gradient "
            "above that bound is clipped anyway. Pass grad_bound=None to estimate it."
        )
    return count
