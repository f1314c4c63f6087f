"""Opens an optimizer state that an earlier release saved."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vcftrl._compat import _format_1, _format_3, _format_4, _resumed, _saved_choice
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._search import unbox
from vcftrl._recipes._auto import StateOfAuto
from vcftrl._step_size._state import AutotuneState

# The keys down to a leaf as text, which is all that the ways of saving have in common.
Address: TypeAlias = tuple[str, ...]


def upgrade_state(
    saved: Any, like: optax.OptState, params: optax.Params
) -> optax.OptState:
    """Returns a state that any release saved, in this release's layout.

    A recipe keeps its moments, its start and its step count, and goes on from the rate
    that it had. `auto_muon` keeps the matrices that it had chosen, even if today's
    rules would choose others. A state that needs no conversion comes back with the same
    values, so it is safe to call this on every restore.

    Args:
        saved: The state as `pickle.loads` returns it, or the nested containers from
            Orbax's `restore` with no target or `flax.serialization.msgpack_restore`.
            A list of its leaves will do too. It may be a whole chain or wrapper.
        like: A fresh state of the same optimizer, or its `jax.eval_shape`, for the tree
            and the shardings.
        params: The parameters that were saved with it. No conversion so far reads them.

    Raises:
        ValueError: If an array is missing, left over or of another shape.

    Examples:
        >>> import pickle, jax.numpy as jnp, vcftrl
        >>> optimizer, params = vcftrl.auto(), jnp.zeros(2)
        >>> _, state = optimizer.update(jnp.ones(2), optimizer.init(params))
        >>> saved = pickle.loads(pickle.dumps(state))
        >>> state = vcftrl.upgrade_state(saved, optimizer.init(params), params)
        >>> print(vcftrl.diagnostics(state).step)
        1
    """
    if isinstance(saved, bytes):
        raise TypeError(
            "saved is still bytes. Decode it with pickle.loads or "
            "flax.serialization.msgpack_restore."
        )
    saved = _with_keys(saved, like)
    unread = {_address(path): x for path, x in jax.tree.leaves_with_path(saved)}

    def read(prefix: Any, template: Tree) -> Tree:
        return jax.tree.map_with_path(
            lambda path, leaf: _take(unread, _address(prefix + path), leaf), template
        )

    def restore(path: Any, node: Any) -> Any:
        if not _is_recipe(node):
            return read(path, node)
        here = _address(path)
        if _saved_choice.is_auto_muon(node):
            fields: Any = ("kinds",), ("base_state", "0", "samples")
            if here + fields[0] not in unread:
                fields = ("gauges", "kinds"), ("base_state", "samples")
            node = _saved_choice.fitted(node, *(unread.get(here + f) for f in fields))
        if (*here, "ceiling") in unread:
            old = read(path, _in_format_1(node))
        elif (*here, "path", "watch", "mode") in unread:
            old = read(path, _in_format_3(node))
        elif (*here, "gauges", "risen_offsets") in unread:
            old = read(path, _in_format_4(node))
        else:
            return read(path, node)
        state = _resumed.for_each_run(type(old).upgraded, unbox(node).count)(old)
        # Buffers of their own, so that the state can be donated.
        arrays = map(jnp.copy, jax.tree.leaves(state))
        leaves, structure = jax.tree.flatten(node)
        return jax.tree.unflatten(structure, map(_placed, arrays, leaves))

    state = jax.tree.map_with_path(restore, like, is_leaf=_is_recipe)
    if unread:
        raise ValueError(
            f"saved has an array at {'/'.join(next(iter(unread)))}, for which like has "
            "no place. Build the optimizer as it was built then."
        )
    return state


def _is_recipe(node: Any) -> bool:
    return isinstance(node, AutotuneState)


def _in_format_4(fresh: AutotuneState) -> Any:
    return _format_4.layout(unbox(fresh))


def _in_format_3(fresh: AutotuneState) -> Any:
    return _format_3.layout(unbox(fresh))


def _in_format_1(fresh: AutotuneState) -> Any:
    """Only `auto` was there, so any other recipe is read as it was first saved."""
    if not isinstance(fresh, StateOfAuto):
        return _in_format_3(fresh)
    return _format_1.layout(unbox(fresh))


def _address(path: Any) -> Address:
    keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
    while keys and keys[-1] == "value":  # Flax NNX's boxes, which may have been saved
        keys.pop()
    return tuple(keys)


def _take(unread: dict[Address, Any], address: Address, like: Any) -> jax.Array:
    """Removes an array from `unread`, and returns it typed and placed as `like` is."""
    value = unread.pop(address, None)
    if value is None or np.shape(value) != np.shape(like):
        found = "nothing" if value is None else f"shape {np.shape(value)}"
        raise ValueError(
            f"saved has {found} at {'/'.join(address)}, where like has shape "
            f"{np.shape(like)}. Pass the optimizer state alone, and build the "
            "optimizer and the parameters as they were built then."
        )
    dtypes = jnp.result_type(value), jnp.result_type(like)
    if jnp.uint32 in dtypes and any(jnp.issubdtype(d, jnp.floating) for d in dtypes):
        raise ValueError(
            f"saved has {dtypes[0]} at {'/'.join(address)}, where like has "
            f"{dtypes[1]}. Make like from parameters of the dtypes that they had then."
        )
    return _placed(value, like)


def _placed(value: Any, like: Any) -> jax.Array:
    array = jnp.asarray(value, jnp.result_type(like))
    sharding = getattr(like, "sharding", None)
    is_placed = sharding is not None and getattr(like, "committed", True)
    return jax.device_put(array, sharding) if is_placed else array


def _with_keys(saved: Any, like: Tree) -> Tree:
    """Puts a flat list of a state's leaves back into the tree that it came from."""
    if type(saved) is not list or not jax.tree_util.all_leaves(saved):
        return saved
    layouts: list[Callable] = [lambda x: x, _in_format_4, _in_format_3, _in_format_1]
    shapes, fitting = [*map(np.shape, saved)], []
    for layout in layouts:
        tree = jax.tree.map(
            lambda node, layout=layout: layout(node) if _is_recipe(node) else node,
            like,
            is_leaf=_is_recipe,
        )
        leaves, structure = jax.tree.flatten(_with_saved_choices(tree, saved))
        if len(leaves) == len(saved):
            # Two formats can have as many leaves, with other choices of matrices.
            misfits = sum(np.shape(x) != s for x, s in zip(leaves, shapes, strict=True))
            fitting.append((misfits, structure))
    if not fitting:
        return saved
    return jax.tree.unflatten(min(fitting, key=lambda pair: pair[0])[1], saved)


def _with_saved_choices(like: Tree, saved: list[Any]) -> Tree:
    """Gives each state of `auto_muon` the layout that its part of the list has."""
    nodes, structure = jax.tree.flatten(like, is_leaf=_saved_choice.is_auto_muon)
    for index, node in enumerate(nodes):
        if _saved_choice.is_auto_muon(node):
            start = len(jax.tree.leaves(nodes[:index]))
            nodes[index] = _saved_choice.fitted_to_leaves(node, saved[start:])
    return jax.tree.unflatten(structure, nodes)
