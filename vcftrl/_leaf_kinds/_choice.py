"""Which leaves `auto_muon` orthogonalizes: our choice, and the user's over it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds import _axes, _heads
from vcftrl._leaf_kinds._kinds import Kind, Role, kind_of
from vcftrl._leaf_kinds._leaf import Leaf, leaves_of, names_of
from vcftrl._numerics import _arguments
from vcftrl._numerics._leaves import Tree


def matrix_axes(
    params: optax.Params,
    matrices: Tree | Callable[[optax.Params], Tree] | None = None,
) -> Tree:
    """Shows which leaves `auto_muon` orthogonalizes, and along which axes.

    It recognizes the dense, attention and convolution kernels of Flax Linen, Flax NNX
    and Equinox, also when `scan` has stacked them. Embeddings, heads, vectors and
    complex leaves get Adam.

    Args:
        params: The parameters, or their shapes as from `jax.eval_shape`.
        matrices: Overrides the choice: a tree of entries, or a function from the
            parameters to one. An entry covers all the leaves under its keys, and leaves
            under no entry keep our choice, so nested dictionaries with a few keys will
            do. `False` or `None` means Adam. `True` means Muon, along the axes that we
            would choose, for all but vectors. A `MuonDimensionNumbers` gives the axes.
            `auto_muon` calls a function on the gradients too, so let it go by names and
            shapes.

    Returns:
        A tree like `params`, with an `optax.contrib.MuonDimensionNumbers` for each leaf
        that is orthogonalized, and `None` for the others. It is a valid `matrices`.

    Raises:
        ValueError: If an entry is of none of those kinds, or covers no leaf, or has
            axes that do not fit its leaf.

    Examples:
        >>> import jax.numpy as jnp, vcftrl
        >>> params = {"conv": jnp.ones((3, 3, 2, 8)), "head": jnp.ones((8, 10))}
        >>> axes = vcftrl.matrix_axes(params)
        >>> print(tuple(axes["conv"]), axes["head"])
        ((0, 1, 2), (3,)) None
        >>> print(tuple(vcftrl.matrix_axes(params, {"head": True})["head"]))
        ((0,), (1,))
    """
    axes = [role.axes for role in roles(params, matrices)]
    return jax.tree.unflatten(jax.tree.structure(params), axes)


def check(matrices: Any) -> None:
    """Raises if a function has been lost."""
    if matrices is not None and _arguments.is_injected_schedule(matrices):
        raise ValueError(
            "optax.inject_hyperparams takes a callable matrices for a schedule. Give "
            "that wrapper static_args='matrices'."
        )


def roles(params: Tree, matrices: Any) -> list[Role]:
    """Returns each leaf's role, with axes only if it is orthogonalized."""
    leaves = leaves_of(params)
    entries = _entries(params, matrices)
    chosen = []
    for leaf, array, role in zip(
        leaves, jax.tree.leaves(params), _recognize(leaves), strict=True
    ):
        prefix = next((p for p in _prefixes(leaf.names) if p in entries), None)
        entry = role.kind is Kind.MATRIX if prefix is None else entries[prefix]
        is_asked = isinstance(entry, MuonDimensionNumbers) and prefix == leaf.names
        can_be = role.kind is not Kind.VECTOR and not jnp.iscomplexobj(array)
        if is_asked and jnp.iscomplexobj(array):
            raise ValueError(
                f"matrices has axes for {_show(leaf.names)}, which is complex. Only "
                "real leaves are orthogonalized."
            )
        if is_asked or (entry and can_be and 0 not in leaf.shape):
            axes = role.axes if entry is True else _checked(entry, leaf)
            chosen.append(Role(Kind.MATRIX, axes))
        else:
            is_demoted = role.kind is Kind.MATRIX
            chosen.append(Role(Kind.HEAD if is_demoted else role.kind, None))
    return chosen


def _recognize(leaves: list[Leaf]) -> list[Role]:
    """Returns each leaf's role."""
    roles = [
        Role(Kind.VECTOR if axes is None else kind_of(leaf), axes)
        for leaf, axes in zip(leaves, _axes.read(leaves), strict=True)
    ]
    heads = _heads.find(leaves, roles)
    return [
        role._replace(kind=Kind.HEAD) if index in heads else role
        for index, role in enumerate(roles)
    ]


def _entries(params: Tree, matrices: Any) -> dict[Any, Any]:
    """Returns the user's entries by their names, each a bool or axes."""
    if matrices is None:
        return {}
    # A tree shaped like an Equinox model is callable too.
    if callable(matrices) and type(matrices) is not type(params):
        matrices = matrices(params)
    found = jax.tree.leaves_with_path(
        matrices, lambda x: x is None or isinstance(x, MuonDimensionNumbers)
    )
    # Equinox's filters and Optax's masks leave gaps, which entries may still name.
    places = jax.tree.leaves_with_path(
        params, lambda x: x is None or isinstance(x, optax.MaskedNode)
    )
    paths = [names_of(path) for path, _ in places]
    known = {prefix for names in paths for prefix in _prefixes(names)}
    masked = {names_of(p) for p, x in places if isinstance(x, optax.MaskedNode)}
    entries = {}
    for path, entry in found:
        names = names_of(path)
        if entry is None or isinstance(entry, bool | np.bool_):
            entries[names] = bool(entry)
        elif isinstance(entry, MuonDimensionNumbers):
            entries[names] = entry
        else:
            raise ValueError(
                "matrices must hold Python booleans, None and MuonDimensionNumbers; "
                f"it has {entry!r} for {_show(names)}."
            )
        if known and names not in known and masked.isdisjoint(_prefixes(names)):
            raise ValueError(f"matrices names {_show(names)}, which is not there.")
    return entries


def _checked(axes: MuonDimensionNumbers, leaf: Leaf) -> MuonDimensionNumbers:
    """Returns the axes as tuples of numbers from 0, or raises if they do not fit."""
    rank = len(leaf.shape)
    inputs, outputs = (np.atleast_1d(side).tolist() for side in axes)
    both = inputs + outputs
    is_inside = all(isinstance(axis, int) and -rank <= axis < rank for axis in both)
    if not (inputs and outputs and is_inside) or len({a % rank for a in both}) < len(
        both
    ):
        raise ValueError(
            f"matrices has {axes} for {_show(leaf.names)} of shape {leaf.shape}. It "
            "needs at least one axis on each side, all different and in range."
        )
    return MuonDimensionNumbers(
        *(tuple(axis % rank for axis in side) for side in (inputs, outputs))
    )


def _prefixes(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The longest first."""
    return [names[:depth] for depth in range(len(names), -1, -1)]


def _show(names: tuple[str, ...]) -> str:
    return "/".join(("params", *names))
