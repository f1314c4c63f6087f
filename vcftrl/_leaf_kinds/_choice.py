"""Which leaves are orthogonalized: by our rules, the user's word, or a saved state."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds import _axes, _heads, _implied_axes, _overrides
from vcftrl._leaf_kinds._cache import once_for_a_structure
from vcftrl._leaf_kinds._kinds import Kind, Role, kind_of
from vcftrl._leaf_kinds._leaf import Leaf
from vcftrl._leaf_kinds._names import leaves_of
from vcftrl._leaf_kinds._overrides import Override, show
from vcftrl._numerics._leaves import Tree

Axes: TypeAlias = MuonDimensionNumbers | None


def matrix_axes(
    params: optax.Params,
    matrices: Tree | Callable[[optax.Params], Tree] | None = None,
) -> Tree:
    """Shows which leaves `auto_kron` and `auto_muon` take for matrices, and how.

    It recognizes dense, attention and convolution kernels by the names and layouts of
    Flax, Equinox, Haiku, Keras and PyTorch, also when `scan` has stacked them.
    Embeddings, heads, vectors and complex leaves get Adam. This is the choice for a new
    run: a saved state keeps its own.

    Args:
        params: The parameters, or their shapes as from `jax.eval_shape`. Leaves that
            `optax.partition` would hide may be `optax.MaskedNode()`.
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


def roles(params: Tree, matrices: Any) -> list[Role]:
    """Returns each leaf's role in a new run, with axes only if it is orthogonalized."""
    chosen = []
    for leaf, array, role, override in _survey(params, matrices):
        is_wanted = override.entry is not None or role.kind is Kind.MATRIX
        axes = _permitted(leaf, array, role.axes, override) if is_wanted else None
        other_kind = Kind.HEAD if role.kind is Kind.MATRIX else role.kind
        chosen.append(Role(other_kind if axes is None else Kind.MATRIX, axes))
    return chosen


def axes_of_state(
    tree: Tree, matrices: Any, is_orthogonalized: Sequence[bool], is_marked: bool
) -> tuple[Axes, ...]:
    """Returns the axes for a state, which outranks our rules but not the user's word.

    A marked state reads its kernels by today's rules, and any other by `_implied_axes`.
    """
    chosen = []
    for (leaf, array, role, override), implied, is_muon in zip(
        _survey(tree, matrices),
        _implied_axes.read(tree),
        is_orthogonalized,
        strict=True,
    ):
        axes = _permitted(leaf, array, role.axes if is_marked else implied, override)
        is_asked = (
            override.entry and axes and _permitted(leaf, array, role.axes, override)
        )
        if (is_muon and axes is None) or (is_asked and not is_muon):
            raise ValueError(
                f"The state was made for another choice of matrices: {show(leaf.keys)} "
                f"was{'' if is_muon else ' not'} one. Pass the same matrices as then, "
                "or call init again."
            )
        chosen.append(axes if is_muon else None)
    return tuple(chosen)


def needs_mark(params: Tree, matrices: Any, chosen: Sequence[Axes]) -> bool:
    """Returns whether an unmarked state would read some kernel along other axes."""
    for (leaf, array, _, override), implied, axes in zip(
        _survey(params, matrices), _implied_axes.read(params), chosen, strict=True
    ):
        # Orthogonalizing commutes with transposing.
        if axes and set(axes) != set(_permitted(leaf, array, implied, override) or ()):
            return True
    return False


def kinds(params: Tree, matrices: Any) -> np.ndarray:
    """Returns the leaves' kinds as a state holds them."""
    found = [role.kind.value for role in roles(params, matrices)]
    return np.array(found or [0], np.int8)


def warn_if_guessed(params: Tree, matrices: Any) -> None:
    """Warns of leaves that only a name could tell from an ordinary dense kernel."""
    if len(jax.tree.leaves(params)) < 2:
        return
    doubtful = [
        f"{show(leaf.keys)} of shape {leaf.shape}"
        for index, (leaf, _, role, override) in enumerate(_survey(params, matrices))
        if leaf.is_nameless and override.entry is None and role.axes
        if len(leaf.shape) > 2
        or role.kind is Kind.EMBEDDING
        or (index == 0 and leaf.bias_shape is None and leaf.shape[0] > leaf.shape[1])
    ]
    if doubtful:
        warnings.warn(
            "The parameters have no names, so the optimizer has to guess the kind of "
            f"{doubtful[0]}. See its guesses with vcftrl.matrix_axes(params). To "
            "choose, pass the parameters as a dictionary by name, or pass matrices= "
            "with True or False for each leaf.",
            stacklevel=3,
        )


def _survey(params: Tree, matrices: Any) -> list[tuple[Leaf, Any, Role, Override]]:
    """Returns each leaf with its array, what our rules make of it, and any override."""
    leaves, found = _by_our_rules(params)
    overrides = _overrides.find(params, leaves, matrices)
    return list(zip(leaves, jax.tree.leaves(params), found, overrides, strict=True))


@once_for_a_structure
def _by_our_rules(params: Tree) -> tuple[list[Leaf], list[Role]]:
    leaves = leaves_of(params)
    axes, found = iter(_axes.read(leaves)), []
    for leaf in leaves:
        kind, sides = kind_of(leaf), None if leaf.is_hidden else next(axes)
        is_vector = kind is Kind.VECTOR or not (sides or leaf.is_hidden)
        found.append(Role(Kind.VECTOR, None) if is_vector else Role(kind, sides))
    for index in _heads.find(leaves, found):
        found[index] = found[index]._replace(kind=Kind.HEAD)

    found = [
        role for leaf, role in zip(leaves, found, strict=True) if not leaf.is_hidden
    ]
    return [leaf for leaf in leaves if not leaf.is_hidden], found


def _permitted(leaf: Leaf, array: Any, ours: Axes, override: Override) -> Axes:
    """Returns the axes that a leaf would be orthogonalized along, if it may be."""
    entry, is_complex = override.entry, jnp.iscomplexobj(array)
    if isinstance(entry, MuonDimensionNumbers) and override.is_own:
        if is_complex:
            raise ValueError(
                f"matrices has axes for {show(leaf.keys)}, which is complex. Only "
                "real leaves are orthogonalized."
            )
    elif entry is False or ours is None or is_complex or 0 in leaf.shape:
        return None
    if isinstance(entry, MuonDimensionNumbers):
        return _overrides.checked_axes(entry, leaf)
    return ours
