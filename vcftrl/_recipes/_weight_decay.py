"""`optax.add_decayed_weights`, whose schedule and mask leave nothing in the state.

So a run can be resumed with another weight decay, or with none.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from vcftrl._numerics import _arguments, _prefixes
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size._autotune_state import AutotuneState


def check(weight_decay: Any) -> None:
    """Raises if the strength is invalid."""
    if not callable(weight_decay):
        _arguments.check_non_negative("weight_decay", weight_decay, ", or a schedule")


def strengths(
    weight_decay: Any, mask: Any, state: AutotuneState, params: Tree, optimized: Tree
) -> tuple[Any, Tree] | None:
    """Returns this step's λ and each leaf's flag, or None if there is no decay."""
    if not callable(weight_decay) and _arguments.is_concrete_zero(weight_decay):
        return None
    flags = _prefixes.for_each_leaf(
        "weight_decay_mask",
        "booleans",
        True if mask is None else mask,
        params,
        optimized,
    )
    strength = _arguments.evaluate(weight_decay, state.count)
    return (
        _arguments.host_numbers_as(state.last_factor.dtype, strength),
        jax.tree.map(lambda x: x if hasattr(x, "dtype") else bool(x), flags),
    )


def _update(
    updates: Tree, state: optax.OptState, params: Tree = None, **extra_args: Any
) -> tuple[Tree, optax.OptState]:
    given = extra_args["strengths"]
    return updates if given is None else _decayed(*given, updates, params), state


@jax.jit
def _decayed(strength: jax.Array, flags: Tree, updates: Tree, params: Tree) -> Tree:
    def decayed(flag: jax.Array, update: jax.Array, x: jax.Array) -> jax.Array:
        return update + jnp.where(flag, jnp.real(strength), 0).astype(x.dtype) * x

    return jax.tree.map(decayed, flags, updates, params)


DECAY = optax.GradientTransformationExtraArgs(optax.init_empty_state, _update)
