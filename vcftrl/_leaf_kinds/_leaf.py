"""What a tree tells about each leaf, in terms that frameworks have in common."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from vcftrl._numerics._leaves import Tree

# Linen, NNX, Equinox and Haiku name the layer one level above these.
WEIGHT_NAMES = frozenset({"kernel", "weight", "weights", "w", "W"})


class Leaf(NamedTuple):
    """A leaf's place and shape."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    owner: Any  # the node that holds it
    siblings: Mapping[str, tuple[int, ...]]  # the shapes of that node's leaves, by name

    @property
    def name(self) -> str:
        """The last name, which is empty for a tree that is one array."""
        return self.names[-1] if self.names else ""

    @property
    def layer(self) -> tuple[str, ...]:
        """The names down to the layer, which is the leaf if its name says more."""
        return self.names[:-1] if self.name in WEIGHT_NAMES else self.names

    @property
    def layer_words(self) -> set[str]:
        """The words in the layer's own name."""
        return words(*self.layer[-1:])

    @property
    def bias_shape(self) -> tuple[int, ...]:
        """That of the layer's bias, and () if it has none."""
        shapes = self.siblings if self.name in WEIGHT_NAMES else {}
        return shapes.get("bias", shapes.get("b", ()))

    @property
    def equinox_types(self) -> set[str]:
        """The Equinox layers of which the owner is an instance."""
        types = type(self.owner).__mro__
        return {t.__name__ for t in types if t.__module__.startswith("equinox.nn")}


def words(*names: str) -> set[str]:
    """Splits snake case and camel case into lower-case words, without numbers."""
    found = re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", " ".join(names))
    return {word.lower() for word in found}


def names_of(path: Any) -> tuple[str, ...]:
    """Returns a path's keys as text, without the `.value` of a box around a leaf."""
    if path and path[-1] == jax.tree_util.GetAttrKey("value"):
        path = path[:-1]
    keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
    return tuple(part for key in keys for part in key.split("/"))  # Haiku joins them


def leaves_of(tree: Tree) -> list[Leaf]:
    """Describes the leaves in the order of `jax.tree.leaves`."""
    groups: dict[tuple[str, ...], dict[str, tuple[int, ...]]] = {}

    def walk(path: Any, node: Any, owner: Any) -> Iterator[Leaf]:
        if jax.tree_util.all_leaves([node]):
            names = names_of(path)
            leaf = Leaf(names, np.shape(node), owner, groups.setdefault(names[:-1], {}))
            groups[names[:-1]][leaf.name] = leaf.shape
            yield leaf
            return
        for key, child in jax.tree.leaves_with_path(node, lambda x: x is not node):
            yield from walk(path + key, child, node)

    return list(walk((), tree, None))


def vocabulary(text: str) -> frozenset[str]:
    """Returns a set of words."""
    return frozenset(text.split())
