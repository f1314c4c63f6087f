"""Fits a fresh state of `auto_muon` to the choice of matrices that a saved one made."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vcftrl._compat._format import Format, direction, keys
from vcftrl._directions._muon import MomentsState
from vcftrl._leaf_kinds._kinds import Kind
from vcftrl._numerics._leaves import is_half_precision
from vcftrl._numerics._search import unbox


def fitted(table: Format, fresh: Any, saved: dict[Any, Any]) -> Any:
    """Returns `fresh` in the layout of the `saved` arrays, or None if they misfit."""
    if not isinstance(direction(fresh), MomentsState):
        return fresh
    moments, shape = direction(fresh), np.shape(unbox(fresh).kinds)
    place = next(place for place in table.places() if place.endswith("kinds"))
    samples, kinds = (saved.get(x, 0) for x in (table.addresses(fresh)[0], keys(place)))
    is_fit = np.shape(kinds) == shape and np.size(samples) == np.prod(shape[:-1])
    if not is_fit or _is_float(kinds):
        return None
    # The runs of a batch all have the same kinds.
    is_matrix = np.reshape(kinds, (-1, shape[-1]))[0] == Kind.MATRIX.value
    leaves, structure = jax.tree.flatten(moments.first_moment)
    squares = [
        optax.MaskedNode() if flag else _widened(leaf)
        for flag, leaf in zip(is_matrix, leaves, strict=False)
    ]
    moments = moments._replace(
        samples=jax.tree.map(lambda x: _resized(x, np.shape(samples)), moments.samples),
        second_moment=jax.tree.unflatten(structure, squares),
    )
    return fresh._replace(base_state=(moments, *fresh.base_state[1:]))


def fitted_to_list(table: Format, fresh: Any, saved: list[Any]) -> Any:
    """Is `fitted` for a list that starts with the leaves of a saved state."""
    if not isinstance(direction(fresh), MomentsState):
        return fresh
    # All moments are floats, and the fields after them start with a count.
    end = next((i for i, x in enumerate(saved) if i and not _is_float(x)), 0)
    addresses, moments = table.addresses(fresh), len(jax.tree.leaves(fresh.base_state))
    known = addresses[0], *addresses[moments:]
    return fitted(table, fresh, dict(zip(known, saved[:1] + saved[end:], strict=False)))


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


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
