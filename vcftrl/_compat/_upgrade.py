"""Opens an optimizer state that an earlier release saved."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vcftrl._compat import _format_1, _saved_choice
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._search import unbox
from vcftrl._recipes._auto import AutoStateV2
from vcftrl._step_size import _edit_detection
from vcftrl._step_size._displacement import PathState

# The keys down to a leaf as text, which is all that the ways of saving have in common.
Address: TypeAlias = tuple[str, ...]


def upgrade_state(
    saved: Any, like: optax.OptState, params: optax.Params
) -> optax.OptState:
    """Returns a state that any release saved, in this release's layout.

    The run then continues as it would have: `auto_muon` keeps the matrices that it had
    chosen, even if today's rules would choose others. A state that needs no conversion
    comes back with the same values, so it is safe to call this on every restore.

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
        if _saved_choice.is_auto_muon(node):
            fields = ("gauges", "kinds"), ("base_state", "samples")
            found = (unread.get(_address(path) + field) for field in fields)
            return read(path, _saved_choice.fitted(node, *found))
        if not _is_auto(node) or (*_address(path), "ceiling") not in unread:
            return read(path, node)
        state = _from_format_1(read(path, _as_format_1(node)))
        return jax.tree.unflatten(jax.tree.structure(node), jax.tree.leaves(state))

    state = jax.tree.map_with_path(restore, like, is_leaf=_may_differ)
    if unread:
        raise ValueError(
            f"saved has an array at {'/'.join(next(iter(unread)))}, for which like has "
            "no place. Build the optimizer as it was built then."
        )
    return state


def _is_auto(node: Any) -> bool:
    return isinstance(node, AutoStateV2)


def _may_differ(node: Any) -> bool:
    return _is_auto(node) or _saved_choice.is_auto_muon(node)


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
    array = jnp.asarray(value, dtypes[1])
    sharding = getattr(like, "sharding", None)
    is_placed = sharding is not None and getattr(like, "committed", True)
    return jax.device_put(array, sharding) if is_placed else array


def _with_keys(saved: Any, like: Tree) -> Tree:
    """Puts a flat list of a state's leaves back into the tree that it came from."""
    if type(saved) is not list or not jax.tree_util.all_leaves(saved):
        return saved
    old = jax.tree.map(
        lambda node: _as_format_1(node) if _is_auto(node) else node,
        like,
        is_leaf=_is_auto,
    )
    for tree in (_with_saved_choices(like, saved), old):
        if len(jax.tree.leaves(tree)) == len(saved):
            return jax.tree.unflatten(jax.tree.structure(tree), saved)
    return saved


def _with_saved_choices(like: Tree, saved: list[Any]) -> Tree:
    """Gives each state of `auto_muon` the layout that its part of the list has."""
    nodes, structure = jax.tree.flatten(like, is_leaf=_saved_choice.is_auto_muon)
    for index, node in enumerate(nodes):
        if _saved_choice.is_auto_muon(node):
            start = len(jax.tree.leaves(nodes[:index]))
            nodes[index] = _saved_choice.fitted_to_leaves(node, saved[start:])
    return jax.tree.unflatten(structure, nodes)


def _as_format_1(fresh: AutoStateV2) -> _format_1.AutoState:
    """Returns the tree that format 1 had for the same parameters."""
    fresh = unbox(fresh)
    return _format_1.AutoState(
        *_format_1.name_pairs(fresh.learner),
        bound=fresh.recent_max,
        momentum=fresh.mean_push,
        offset=fresh.path.anchor,
        ceiling=fresh.largest_grad_norm,
        max_grad_norm=fresh.largest_grad_norm,
        skipped_steps=fresh.bad_steps,
    )


def _from_format_1(old: _format_1.AutoState) -> AutoStateV2:
    at_ceiling = _format_1.AutoState.at_ceiling
    for _ in range(old.ceiling.ndim):
        at_ceiling = jax.vmap(at_ceiling)
    watch = _edit_detection.init(jnp.zeros_like(old.bets.leaves))
    return AutoStateV2(
        learner=old.learner(),
        path=PathState(
            anchor=old.offset,
            # Buffers of their own, so that the state can be donated.
            watch=jax.tree.map(jnp.copy, watch),
            short_steps=jnp.zeros_like(old.skipped_steps),
        ),
        recent_max=old.bound,
        mean_push=old.momentum,
        last_factor=jnp.zeros_like(old.ceiling),
        largest_grad_norm=old.max_grad_norm,
        bad_steps=old.skipped_steps,
        met_ceiling=at_ceiling(old),
    )
