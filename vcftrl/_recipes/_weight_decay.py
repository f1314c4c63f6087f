"""Decoupled weight decay: its arguments and its pull."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from vcftrl._numerics import _arguments, _leaves
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree


class Pull(NamedTuple):
    """One leaf's λ, and the parameters that it shrinks."""

    strength: jax.Array
    point: jax.Array


def check(weight_decay: Any, mask: Any) -> None:
    """Raises if the strength is invalid, or a mask function has been lost."""
    if not callable(weight_decay):
        _arguments.check_non_negative("weight_decay", weight_decay, ", or a schedule")
    if mask is None or not _arguments.is_injected_schedule(mask):
        return
    if _is_ever_on(weight_decay) or _arguments.is_injected_schedule(weight_decay):
        raise ValueError(
            "optax.inject_hyperparams takes a callable weight_decay_mask for a "
            "schedule. Give that wrapper static_args='weight_decay_mask'."
        )


def _is_ever_on(weight_decay: Any) -> bool:
    return callable(weight_decay) or not _arguments.is_concrete_zero(weight_decay)


def strengths(
    weight_decay: Any,
    mask: Any,
    params: Tree,
    like: Tree,
    count: jax.Array,
    dtype: DTypeLike,
) -> Tree | None:
    """Returns λ for each leaf of `like`, or None if it is known to be 0 throughout."""
    if not _is_ever_on(weight_decay):
        return None
    if params is None:
        if not jax.tree.leaves(like):
            return None
        raise ValueError(
            "weight_decay needs the parameters: call update(grads, state, params)."
        )
    strength = _arguments.evaluate(weight_decay, count)
    strength = _arguments.host_numbers_as(dtype, strength)
    chosen = _chosen(mask, params, _leaves.optimized(params, like))
    return jax.tree.map(lambda flag: jnp.where(flag, strength, 0), chosen)


def _chosen(mask: Any, params: Tree, optimized: Tree) -> Tree:
    """Returns the mask's flag for each optimized leaf."""
    if mask is None:
        mask = True
    # A mask shaped like an Equinox model is callable too.
    elif callable(mask) and type(mask) is not type(params):
        mask = mask(optimized)
    flags = dict(jax.tree.leaves_with_path(mask))

    def flag(path: tuple[Any, ...], _: Any) -> Any:
        prefixes = (path[:length] for length in range(len(path) + 1))
        found = next((flags[prefix] for prefix in prefixes if prefix in flags), None)
        if not isinstance(found, int | float) and not hasattr(found, "dtype"):
            raise ValueError(
                "weight_decay_mask must be a tree of booleans with the parameters' "
                "structure or a prefix of it, or a function that returns one. It has "
                f"{found!r} for params{jax.tree_util.keystr(path)}."
            )
        return found

    return jax.tree.map_with_path(flag, optimized)


def pulls(strengths: Tree | None, points: Tree, like: Tree) -> Tree:
    """Returns a `Pull` in place of each leaf, or None if there is no decay."""
    if strengths is None:
        return jax.tree.map(lambda _: None, like)
    return jax.tree.map(
        lambda strength, x: Pull(as_real(strength, x.dtype), x), strengths, points
    )


def shrinkage(rate: jax.Array, pull: Pull) -> jax.Array:
    """Returns what a step takes off a leaf, which is never more than all of it."""
    return jnp.minimum(rate * pull.strength, 1) * pull.point


def pulled(direction: jax.Array, pull: Pull | None) -> jax.Array:
    """Adds the pull to an update of rate 1."""
    return direction if pull is None else direction - pull.strength * pull.point
