"""From `auto`'s weight decay and its mask to a strength for each leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _leaves
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree


class WeightDecay(NamedTuple):
    """λ for each leaf, and the parameters that it shrinks."""

    strengths: Tree
    params: Tree


def resolve(strength: Any, mask: Any, params: Tree) -> WeightDecay | None:
    """Applies the mask, outside jit. Returns None if λ is known to be 0."""
    if not isinstance(strength, jax.core.Tracer) and strength == 0:
        return None
    if params is None:
        raise ValueError(
            "weight_decay needs the parameters: call update(grads, state, params)."
        )
    mask = True if mask is None else mask(params) if callable(mask) else mask
    try:
        strengths = jax.tree.broadcast(
            jax.tree.map(lambda chosen: jnp.where(chosen, strength, 0), mask), params
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "weight_decay_mask must be a tree of booleans with the parameters' "
            "structure or a prefix of it, or a function that returns one."
        ) from error
    return WeightDecay(strengths, params)


def pulls(weight_decay: WeightDecay | None, like: Tree) -> Tree:
    """Returns (λ, x) in working form in place of each leaf, or None if λ is unused."""
    if weight_decay is None:
        return jax.tree.map(lambda _: None, like)
    return jax.tree.map(
        lambda strength, x: (as_real(strength, x.dtype), x),
        weight_decay.strengths,
        _leaves.working_copy(weight_decay.params, "params", like),
    )
