"""A user's `matrices`: what it asks for each leaf."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds._leaf import Leaf
from vcftrl._leaf_kinds._names import is_gap, keys_of
from vcftrl._numerics._leaves import Tree


class Override(NamedTuple):
    """What the user asks for one leaf."""

    entry: bool | MuonDimensionNumbers | None  # None if no entry covers the leaf
    is_own: bool  # whether it names the leaf itself, and not a part of the tree


def find(params: Tree, leaves: list[Leaf], matrices: Any) -> list[Override]:
    """Returns the entry nearest to each of these leaves of `params`."""
    entries = _entries(params, matrices)

    def nearest(leaf: Leaf) -> Override:
        keys = next((p for p in _prefixes(leaf.keys) if p in entries), None)
        return Override(entries.get(keys), keys in (leaf.keys, leaf.names))

    return list(map(nearest, leaves))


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
    places = jax.tree.leaves_with_path(params, is_gap)  # entries may name gaps too
    paths = [keys_of(path) for path, _ in places]
    known = {prefix for names in paths for prefix in _prefixes(names)}
    masked = {keys_of(p) for p, x in places if isinstance(x, optax.MaskedNode)}
    entries = {}
    for path, entry in found:
        names = keys_of(path)
        if entry is None or isinstance(entry, bool | np.bool_):
            entries[names] = bool(entry)
        elif isinstance(entry, MuonDimensionNumbers):
            entries[names] = entry
        else:
            raise ValueError(
                "matrices must hold Python booleans, None and MuonDimensionNumbers; "
                f"it has {entry!r} for {show(names)}."
            )
        if known and names not in known and masked.isdisjoint(_prefixes(names)):
            raise ValueError(f"matrices names {show(names)}, which is not there.")
    return entries


def checked_axes(axes: MuonDimensionNumbers, leaf: Leaf) -> MuonDimensionNumbers:
    """Returns the axes as tuples of numbers from 0, or raises if they do not fit."""
    rank = len(leaf.shape)
    inputs, outputs = (np.atleast_1d(side).tolist() for side in axes)
    both = inputs + outputs
    is_inside = all(isinstance(axis, int) and -rank <= axis < rank for axis in both)
    if not (inputs and outputs and is_inside) or len({a % rank for a in both}) < len(
        both
    ):
        raise ValueError(
            f"matrices has {axes} for {show(leaf.keys)} of shape {leaf.shape}. It "
            "needs at least one axis on each side, all different and in range."
        )
    return MuonDimensionNumbers(
        *(tuple(axis % rank for axis in side) for side in (inputs, outputs))
    )


def _prefixes(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The longest first."""
    return [names[:depth] for depth in range(len(names), -1, -1)]


def show(names: tuple[str, ...]) -> str:
    """Returns keys as a path, for a message."""
    return "/".join(("params", *names))
