"""Fits a fresh state of `auto_muon` to the choice of matrices that a saved one made."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vcftrl._compat._format_3 import ScalingState
from vcftrl._compat._format_4 import RecipeState
from vcftrl._compat._resumed import earlier_base
from vcftrl._directions._muon import MomentsState
from vcftrl._leaf_kinds._kinds import Kind
from vcftrl._numerics._leaves import is_half_precision
from vcftrl._numerics._search import unbox
from vcftrl._step_size._state import AutotuneState


def is_auto_muon(node: Any) -> bool:
    """Returns whether `node` is its state, in any format."""
    is_recipe = isinstance(node, AutotuneState | RecipeState | ScalingState)
    return is_recipe and isinstance(earlier_base(node), MomentsState)


def fitted(fresh: Any, kinds: Any, samples: Any) -> Any:
    """Returns `fresh` in the layout of the state that held these two arrays."""
    moments = earlier_base(fresh)
    leaves, structure = jax.tree.flatten(moments.first_moment)
    shape = np.shape(unbox(fresh).kinds)
    if np.shape(kinds) != shape or np.size(samples) != np.prod(shape[:-1]):
        return fresh  # not this optimizer's, which reading will report
    # The runs of a batch all have the same kinds.
    is_matrix = np.reshape(kinds, (-1, shape[-1]))[0] == Kind.MATRIX.value
    squares = [
        optax.MaskedNode() if flag else _widened(leaf)
        for flag, leaf in zip(is_matrix, leaves, strict=False)
    ]
    moments = moments._replace(
        samples=jax.tree.map(lambda x: _resized(x, np.shape(samples)), moments.samples),
        second_moment=jax.tree.unflatten(structure, squares),
    )
    if isinstance(fresh, AutotuneState):
        moments = moments, *fresh.base_state[1:]
    return fresh._replace(base_state=moments)


def fitted_to_leaves(fresh: Any, saved: Sequence[Any]) -> Any:
    """Is `fitted` for a list that starts with the leaves of a saved state."""
    # All moments are floats, and the fields after them start with a count.
    is_float = [jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in saved]
    start = [*is_float[1:], False].index(False) + 1
    rest, structure = jax.tree.flatten(fresh._replace(base_state=None))
    if len(saved) < start + len(rest):
        return fresh
    found = unbox(jax.tree.unflatten(structure, saved[start : start + len(rest)]))
    return fitted(fresh, found.kinds, saved[0])


def _widened(like: Any) -> Any:
    """A second moment is not kept in `mu_dtype`."""
    if not is_half_precision(like):
        return like
    sharding = like.sharding if getattr(like, "committed", True) else None
    return jax.ShapeDtypeStruct(like.shape, jnp.float32, sharding=sharding)


def _resized(like: Any, shape: tuple[int, ...]) -> Any:
    if like.shape == shape:
        return like
    # Left unplaced, since the sharding was for another rank.
    return jax.ShapeDtypeStruct(shape, like.dtype)
