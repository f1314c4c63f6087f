"""What describes a format of the recipes' state, and how its leaves are addressed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax

from vcftrl._numerics._leaves import Tree
from vcftrl._step_size._autotune_state import AutotuneState

# The keys down to a leaf as text, which is all that the ways of saving have in common.
Address: TypeAlias = tuple[str, ...]
# Arrays, and trees such as the moments, by an address that is written with slashes.
Values: TypeAlias = dict[str, Any]


class Format(NamedTuple):
    """A table that stands for a released state, and needs none of its code."""

    # For the address of each tuple, "" being the state, its fields in order.
    fields: dict[str, str]
    # For some of those, the paths by which pickles name the class.
    classes: dict[str, str]
    # The fields that hold trees, each with a fresh state's. Any other is one array.
    trees: Callable[[AutotuneState], Values]
    # What the next format has anew, from one run's values. The others stay in place.
    converted: Callable[[Values], Values]

    def places(self, parent: str = "") -> Iterator[str]:
        """Lists the fields that are not tuples, in the order of the state's leaves."""
        for name in self.fields[parent].split():
            place = f"{parent}/{name}".lstrip("/")
            yield from self.places(place) if place in self.fields else [place]

    def addresses(self, fresh: AutotuneState) -> list[Address]:
        """Lists the leaves that this format had for the same optimizer, in order."""
        trees = self.trees(fresh)
        return [
            address
            for place in self.places()
            for address in flattened(trees.get(place, 0), keys(place))
        ]


def keys(place: str) -> Address:
    """Splits an address of the tables."""
    return tuple(place.split("/"))


def address_of(path: Any) -> Address:
    """Converts one of JAX's key paths."""
    names = [jax.tree_util.keystr((key,), simple=True) for key in path]
    while names and names[-1] == "value":  # Flax NNX's boxes, which may have been saved
        names.pop()
    return tuple(names)


def flattened(tree: Tree, at: Address = ()) -> dict[Address, Any]:
    """Returns the leaves of a tree that stands `at` some address."""
    return {at + address_of(path): x for path, x in jax.tree.leaves_with_path(tree)}


def direction(fresh: AutotuneState) -> Any:
    """Returns the first state of the base's chain, or None if it is no chain."""
    base = fresh.base_state
    return base[0] if type(base) is tuple and base else None
