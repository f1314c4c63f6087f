"""Decoupled weight decay, whose schedule and mask leave nothing in the state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from vcftrl._numerics import _arguments, _blocks, _leaves, _prefixes
from vcftrl._numerics._gradients import quotient
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size._state import AutotuneState

_NEGLIGIBLE = 1e-30


def check(weight_decay: Any) -> None:
    """Raises if the strength is invalid."""
    if not callable(weight_decay):
        _arguments.check_non_negative("weight_decay", weight_decay, ", or a schedule")


def _is_ever_on(weight_decay: Any) -> bool:
    return callable(weight_decay) or not _arguments.is_concrete_zero(weight_decay)


def in_this_step(
    weight_decay: Any, mask: Any, cap: Any, state: AutotuneState, params: Tree
) -> tuple[optax.GradientTransformation, Any]:
    """Returns `optax.add_decayed_weights` and the cap on the rate, after `state`."""
    like = state.path.anchor
    if not (_is_ever_on(weight_decay) and jax.tree.leaves(like)):
        return optax.identity(), cap
    if params is None:
        raise ValueError(
            "weight_decay needs the parameters: call update(grads, state, params)."
        )
    optimized = _leaves.optimized(params, like)
    _leaves.check_fit(optimized, "params", like)
    mask = True if mask is None else mask
    flags = _prefixes.for_each_leaf(
        "weight_decay_mask", "booleans", mask, params, optimized
    )
    strength = _arguments.evaluate(weight_decay, state.count)
    strength, cap = _arguments.host_numbers_as(state.last_factor.dtype, (strength, cap))
    flags = jax.tree.map(lambda x: x if hasattr(x, "dtype") else bool(x), flags)
    strength, cap = _limited(strength, flags, cap, state._replace(base_state=None))
    return optax.stateless(functools.partial(_decayed, strength, flags)), cap


@jax.jit
def _limited(
    strength: jax.Array, flags: Tree, cap: Any, state: AutotuneState
) -> tuple[jax.Array, jax.Array]:
    """Keeps λ times the step size under 1, so that no weight is carried past 0.

    The rate gives way if the decayed leaves have made the offset, and λ if others have.
    """
    dtype, offsets = state.last_factor.dtype, state.path.squared_offsets
    is_decayed = jnp.stack([jnp.any(flag) for flag in jax.tree.leaves(flags)])
    # The rate at most doubles in a step.
    reach = 2 * jnp.max(jnp.where(is_decayed, state.last_multipliers, 0))
    reach *= jnp.where(state.peak_factor > 0, state.peak_factor, 1)
    share = quotient(jnp.sum(jnp.where(is_decayed, offsets, 0)), jnp.sum(offsets))
    strength = _arguments.as_real(strength, dtype)
    most = 1 / jnp.maximum(strength * reach * _blocks.root(share), _NEGLIGIBLE)
    return (
        jnp.minimum(strength, 1 / jnp.maximum(reach * state.learner.rate, _NEGLIGIBLE)),
        most if cap is None else jnp.minimum(most, _arguments.as_real(cap, dtype)),
    )


@jax.jit
def _decayed(strength: jax.Array, flags: Tree, updates: Tree, params: Tree) -> Tree:
    return jax.tree.map(
        lambda flag, u, x: u + jnp.where(flag, strength, 0).astype(x.dtype) * x,
        flags,
        updates,
        params,
    )
