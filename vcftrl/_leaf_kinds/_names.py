"""Walks a tree, and names each leaf alike however its framework nests or joins keys."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

from vcftrl._leaf_kinds._leaf import WEIGHT_NAMES, Leaf, Siblings, vocabulary, words
from vcftrl._numerics._leaves import Tree

_BOX_KEYS = vocabulary("0 value array data_array")
_LEAST_VOCABULARY = 1000  # rows, for a table that nothing else gives away


def keys_of(path: Any) -> tuple[str, ...]:
    """Returns a path's keys as text, without the `.value` of a box around a leaf."""
    if path and path[-1] == jax.tree_util.GetAttrKey("value"):
        path = path[:-1]
    keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
    # Haiku and Keras join names with slashes, and PyTorch with dots.
    return tuple(part for key in keys for part in re.split("[/.]", key))


def is_gap(node: Any) -> bool:
    """Returns whether Equinox's filters or Optax's masks may have left this."""
    return node is None or isinstance(node, optax.MaskedNode)


def places(node: Tree, path: Any = (), owner: Any = None) -> Iterator[tuple[Any, ...]]:
    """Yields the path, the value and the holder of each leaf and gap, in order."""
    if is_gap(node) or jax.tree_util.all_leaves([node]):
        yield path, node, owner
        return
    for key, child in jax.tree.leaves_with_path(node, lambda x: x is not node):
        yield from places(child, path + key, node)


def leaves_of(tree: Tree) -> list[Leaf]:
    """Describes the leaves in the order of `jax.tree.leaves`, and any hidden ones."""
    leaves, none = [], Siblings.of({})
    for path, node, owner in places(tree):
        keys, is_hidden = keys_of(path), is_gap(node)
        # Other than in a weight's place, None stands for no bias, or for a function.
        if node is not None or not WEIGHT_NAMES.isdisjoint(keys[-2:]):
            shape = () if is_hidden else np.shape(node)
            leaves.append(Leaf(keys, keys, shape, is_hidden, owner, none))

    groups: dict[tuple[str, ...], dict[str, tuple[int, ...]]] = {}
    leaves = _with_tables_named(_with_pairs_named(_unboxed(leaves)))
    for leaf in leaves:
        groups.setdefault(leaf.names[:-1], {})[leaf.name] = leaf.shape
    siblings = {names: Siblings.of(shapes) for names, shapes in groups.items()}
    return [leaf._replace(siblings=siblings[leaf.names[:-1]]) for leaf in leaves]


def _unboxed(leaves: list[Leaf]) -> list[Leaf]:
    """Drops the keys inside a node that holds one array, as a named array does."""
    counts = collections.Counter(
        leaf.keys[:depth] for leaf in leaves for depth in range(len(leaf.keys))
    )

    def unboxed(names: tuple[str, ...]) -> tuple[str, ...]:
        is_box = len(names) > 1 and names[-1] in _BOX_KEYS and counts[names[:-1]] == 1
        return unboxed(names[:-1]) if is_box else names

    return [leaf._replace(names=unboxed(leaf.keys)) for leaf in leaves]


def _with_pairs_named(leaves: list[Leaf]) -> list[Leaf]:
    """In a list, takes an entry that fits one end of the entry before for its bias."""
    leaves = list(leaves)
    # A mask that hides the entries after several kernels has hidden their biases.
    gaps = sum(len(a.shape) > 1 and b.is_hidden for a, b in itertools.pairwise(leaves))
    for index in range(len(leaves) - 1):
        first, second = leaves[index : index + 2]
        shape, rank = first.shape, len(second.shape)
        fits = 0 < rank < len(shape) and second.shape in (shape[-rank:], shape[:1])
        fits |= len(shape) > 1 and second.is_hidden and gaps > 1
        are_listed = first.name.isdigit() and second.name.isdigit()
        if fits and are_listed and first.names[:-1] == second.names[:-1]:
            leaves[index] = first._replace(names=(*first.names, "w"))
            leaves[index + 1] = second._replace(names=(*first.names, "b"))
    return leaves


def _with_tables_named(leaves: list[Leaf]) -> list[Leaf]:
    """Takes the tall matrices with no bias that open a nameless list for embeddings."""
    if any(words(*leaf.keys) for leaf in leaves):
        return leaves
    leaves, shapes = list(leaves), [leaf.shape for leaf in leaves]
    others_have_biases = any(leaf.name == "b" for leaf in leaves)
    for index, shape in enumerate(shapes[:-1]):
        if len(shape) != 2 or shape[0] <= shape[1] or shape[1] != shapes[0][1]:
            break
        later = range(index + 1, len(shapes))
        vectors = next((n for n, i in enumerate(later) if shapes[i] != shape[1:]), 1)
        # A norm has two vectors, and a bias makes their number odd.
        is_vocabulary = index == vectors % 2 == 0 and shape[0] >= _LEAST_VOCABULARY
        is_vocabulary &= not leaves[index + 1].is_hidden
        if not (is_vocabulary or (others_have_biases and leaves[index].name != "w")):
            break
        leaves[index] = leaves[index]._replace(names=(*leaves[index].keys, "embedding"))
    return leaves
