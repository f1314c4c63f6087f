"""Opens an optimizer state that an earlier release saved."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from vcftrl._compat import _saved_choice
from vcftrl._compat._format import Address, Values, address_of, flattened, keys
from vcftrl._compat._tables import FORMATS, format_of
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import FORMAT
from vcftrl._numerics._search import contains, unbox
from vcftrl._step_size._autotune_state import AutotuneState
from vcftrl._wrappers._following import FollowingState

_NUMBER = f"format_{FORMAT}_for_upgrade_state"
_ADVICE = (
    "Pass the optimizer state alone, and build the optimizer and the parameters as "
    "they were built then."
)


def upgrade_state(
    saved: Any, like: optax.OptState, params: optax.Params
) -> optax.OptState:
    """Returns a state that any release saved, in this release's layout.

    A recipe keeps its moments, its start and its step count, and goes on from the rate
    that it had. `auto_muon` keeps the matrices that it had chosen, even if today's
    rules would choose others, and its later checkpoints then need this call too.
    A state that needs no conversion comes back with the same
    values, so it is safe to call this on every restore.

    Args:
        saved: The state as `pickle.loads` returns it, or the nested containers from
            Orbax's `restore` with no target or `flax.serialization.msgpack_restore`.
            A list of its leaves will do too. It may be a whole chain or wrapper.
        like: A fresh state of the same optimizer, or its `jax.eval_shape`, for the tree
            and the shardings.
        params: The parameters that were saved with it. No conversion so far reads them.

    Raises:
        ValueError: If an array is missing, left over or of another shape, or if a later
            release saved the state.

    Examples:
        >>> import pickle, jax.numpy as jnp, vcftrl
        >>> optimizer, params = vcftrl.auto(), jnp.zeros(2)
        >>> _, state = optimizer.update(jnp.ones(2), optimizer.init(params), params)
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
    is_flat = type(saved) is list and jax.tree_util.all_leaves(saved)
    if contains(like, (FollowingState,)) and not _has_targets(saved, like, is_flat):
        return _with_layers(upgrade_state(saved, _without_layers(like), params), like)
    unread = _addressed(saved, like) if is_flat else flattened(saved)
    for number in _numbers(unread):
        _check_number(int(np.max(number)))

    def restore(path: Any, node: Any) -> Any:
        read = _read_recipe if _is_recipe(node) else _read
        return read(unread, address_of(path), node)

    state = jax.tree.map_with_path(restore, like, is_leaf=_is_recipe)
    if unread:
        raise ValueError(
            f"saved has an array at {'/'.join(next(iter(unread)))}, for which like has "
            "no place. Build the optimizer as it was built then."
        )
    return state


def _is_recipe(node: Any) -> bool:
    return isinstance(node, AutotuneState)


def _numbers(saved: dict[Address, Any]) -> list[Any]:
    """Lists the stored numbers of formats, of which each recipe and layer has one."""
    return [x for at, x in saved.items() if at and at[-1].endswith("_upgrade_state")]


def _is_layer(node: Any) -> bool:
    return isinstance(node, FollowingState)


def _has_targets(saved: Any, like: Tree, is_flat: bool) -> bool:
    """The layer that follows the parameters came with format 6."""
    if is_flat and len(saved) != len(flattened(like)):
        return False
    found = (
        dict(zip(flattened(like), saved, strict=True)) if is_flat else flattened(saved)
    )
    numbers = _numbers(found)
    return bool(numbers) and all(np.all(x >= 6) for x in numbers)


def _without_layers(like: Tree) -> Tree:
    return jax.tree.map(
        lambda node: node.inner_state if _is_layer(node) else node,
        like,
        is_leaf=_is_layer,
    )


def _with_layers(state: Tree, like: Tree) -> Tree:
    """Puts back each layer with no target, which takes the parameters as they are."""

    def wrap(node: Any, inner_state: Any) -> Any:
        if not _is_layer(node):
            return inner_state
        layer = node._replace(inner_state=None)
        values = {at: np.zeros(x.shape, x.dtype) for at, x in flattened(layer).items()}
        values[(_NUMBER,)] += FORMAT
        return _read(values, (), layer)._replace(inner_state=inner_state)

    def is_whole(node: Any) -> bool:
        return _is_layer(node) or not contains(node, (FollowingState,))

    return jax.tree.map(wrap, like, state, is_leaf=is_whole)


def _read_recipe(unread: dict[Address, Any], at: Address, fresh: Any) -> Any:
    """Takes a recipe's arrays out of `unread`, and converts them if they are old."""
    own = {key[len(at) :]: x for key, x in unread.items() if key[: len(at)] == at}
    number = format_of(_stored_number(own), fresh)
    table = FORMATS[number]
    fresh = _saved_choice.fitted(table, fresh, own) or fresh  # or reading says why not
    if number == FORMAT:
        return _read(unread, at, fresh)
    trees = table.trees(unbox(fresh))
    old = {place: _read(unread, at + keys(place), x) for place, x in trees.items()}
    for place in table.places():
        if place not in trees:
            # By way of the host, since the trees may now be on other devices.
            old[place] = jnp.asarray(np.asarray(_take(unread, at + keys(place))))
    convert = functools.partial(_converted, number)
    for _ in np.shape(unbox(fresh).count):
        convert = jax.vmap(convert)
    new: dict[Address, Any] = {}
    for place, tree in convert(old).items():
        new |= flattened(tree, at + keys(place))
    # Buffers of their own, so that the state can be donated.
    return jax.tree.map(jnp.copy, _read(new, at, fresh))


def _stored_number(saved: dict[Address, Any]) -> int:
    """The first three formats stored none, and only format 1 had a ceiling."""
    unnumbered = 1 if ("ceiling",) in saved else 3
    return int(np.max(next(iter(_numbers(saved)), unnumbered)))


def _check_number(number: int) -> None:
    if number not in FORMATS:
        raise ValueError(
            f"saved is in format {number}, but this release of vcftrl knows formats 1 "
            f"to {FORMAT}. Install the release that saved it, or a later one."
        )


def _converted(number: int, values: Values) -> Values:
    for each in range(number, FORMAT):
        values = values | FORMATS[each].converted(values)
    return values | {_NUMBER: FORMAT}


def _addressed(saved: list[Any], like: Tree) -> dict[Address, Any]:
    """Gives a state's leaves their addresses in the format that they fit."""
    for number in reversed(FORMATS):
        addresses: list[Address] = []
        for at, node in jax.tree.leaves_with_path(like, is_leaf=_is_recipe):
            own: list[Address] = [()]
            if _is_recipe(node):
                table, rest = FORMATS[format_of(number, node)], saved[len(addresses) :]
                node = _saved_choice.fitted_to_list(table, node, rest)
                if node is None:
                    break
                own = table.addresses(node)
            addresses += [address_of(at) + address for address in own]
        else:
            found = dict(zip(addresses, saved, strict=False))
            is_stored = all(np.all(x == number) for x in _numbers(found))
            if len(addresses) == len(saved) and is_stored:
                return found
    raise ValueError(
        f"saved lists {len(saved)} arrays, but no release had as many for like, which "
        f"has {len(jax.tree.leaves(like))}. {_ADVICE}"
    )


def _read(unread: dict[Address, Any], at: Address, like: Tree) -> Tree:
    """Takes a tree's arrays out of `unread`, typed and placed as those of `like`."""

    def read(path: Any, leaf: Any) -> jax.Array:
        address = at + address_of(path)
        value, name = _take(unread, address), "/".join(address)
        if np.shape(value) != np.shape(leaf):
            raise ValueError(
                f"saved has shape {np.shape(value)} at {name}, where like has shape "
                f"{np.shape(leaf)}. {_ADVICE}"
            )
        dtypes = jnp.result_type(value), jnp.result_type(leaf)
        is_float = any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)
        if is_float and jnp.uint32 in dtypes:
            raise ValueError(
                f"saved has {dtypes[0]} at {name}, where like has {dtypes[1]}. Make "
                "like from parameters of the dtypes that they had then."
            )
        return _placed(value, leaf)

    return jax.tree.map_with_path(read, like)


def _take(unread: dict[Address, Any], address: Address) -> Any:
    if address not in unread:
        raise ValueError(f"saved has nothing at {'/'.join(address)}. {_ADVICE}")
    return unread.pop(address)


def _placed(value: Any, like: Any) -> jax.Array:
    array = jnp.asarray(value, jnp.result_type(like))
    sharding = getattr(like, "sharding", None)
    is_placed = sharding is not None and getattr(like, "committed", True)
    return jax.device_put(array, sharding) if is_placed else array
