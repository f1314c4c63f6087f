"""The axes along which a state of `auto_muon` reads its kernels, unless it is marked.

A state records which leaves are orthogonalized, but not their axes. These rules chose
those of format 3, mistakes included. They are part of the saved format, so they share
nothing with today's rules and must never change.
"""

import functools
import re
from typing import Any, NamedTuple

import jax
import numpy as np
from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds._cache import once_for_a_structure
from vcftrl._leaf_kinds._names import is_gap, places
from vcftrl._numerics._leaves import Tree

_WEIGHTS = {"kernel", "weight", "weights", "w", "W"}
_WORDS = {
    "vector": "bias biases scale offset shift gamma beta gain",
    "norm": "norm layernorm rmsnorm groupnorm batchnorm ln bn",
    "position": "pos position positions positional",
    "embedding": "emb embed embeds embedding embeddings embedder table wte wpe",
    "token": "cls token tokens symbols register registers",
    "convolution": "conv convs convolution deconv",
    "dense": "dense linear fc proj expert experts",
    "into heads": "query key value q k v kv qkv wq wk wv",
    "out of heads": "out output o wo proj",
    "kernel": "kernel",
    "patch": "patch",
    "general": "general",
}
_WINDOW = 11


class _Leaf(NamedTuple):
    names: tuple[str, ...]
    layer: tuple[str, ...]
    name: str
    says: set[str]  # keys of `_WORDS`, for the leaf's own name
    layer_says: set[str]
    shape: tuple[int, ...]
    bias: tuple[int, ...]
    is_named_vector: bool
    equinox_types: str
    spatial_axes: int


@once_for_a_structure
def read(tree: Tree) -> list[MuonDimensionNumbers | None]:
    """Returns each leaf's axes, or None if it was a vector."""
    leaves = _describe(tree)
    below: dict[tuple[str, ...], list[_Leaf]] = {}
    for leaf in leaves:
        for depth in range(len(leaf.names)):
            below.setdefault(leaf.names[:depth], []).append(leaf)
    stacks = {names: _stack(group) for names, group in below.items()}
    attentions = {
        names
        for names, group in below.items()
        if any("into heads" in leaf.layer_says for leaf in group)
    }

    def axes(leaf: _Leaf) -> MuonDimensionNumbers | None:
        every = tuple(range(len(leaf.shape)))
        if _is_vector(leaf):
            return None
        if leaf.equinox_types or _has_outputs_first(leaf):
            core = every[-2 - leaf.spatial_axes :] if leaf.equinox_types else every
            return MuonDimensionNumbers(core[1:], core[:1])
        around = (stacks[leaf.names[:depth]] for depth in range(len(leaf.names)))
        stack = max(around, key=len, default=())
        core = tuple(axis for axis in every if axis not in stack)
        if len(core) < 2:
            return None
        ins, outs = _split(leaf, stack, leaf.layer[:-1] in attentions)
        return MuonDimensionNumbers(core[-outs - ins : -outs], core[-outs:])

    return list(map(axes, leaves))


@functools.lru_cache(maxsize=4096)
def _says(name: str) -> set[str]:
    found = {x.lower() for x in re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", name)}
    return {topic for topic, text in _WORDS.items() if found & set(text.split())}


def _describe(tree: Tree) -> list[_Leaf]:
    found: list[tuple[tuple[str, ...], tuple[int, ...], Any]] = []
    for path, node, owner in places(tree):
        is_boxed = path[-1:] == (jax.tree_util.GetAttrKey("value"),)
        path = path[: len(path) - is_boxed]
        text = jax.tree_util.keystr(path, simple=True, separator="/")
        if not is_gap(node):
            found.append(
                (tuple(text.split("/")) if path else (), np.shape(node), owner)
            )
    shapes = {names: shape for names, shape, _ in found}

    def describe(names: tuple[str, ...], shape: tuple[int, ...], owner: Any) -> _Leaf:
        parent, name = names[:-1], "".join(names[-1:])
        layer = parent if name in _WEIGHTS else names
        bias = shapes.get((*parent, "bias"), shapes.get((*parent, "b"), ()))
        is_bias = name == "b" and any((*parent, x) in shapes for x in _WEIGHTS)
        types = [
            t for t in type(owner).__mro__ if t.__module__.startswith("equinox.nn")
        ]
        return _Leaf(
            names=names,
            layer=layer,
            name=name,
            says=_says(name),
            layer_says=_says("".join(layer[-1:])),
            shape=shape,
            bias=bias if name in _WEIGHTS else (),
            is_named_vector=is_bias or "vector" in _says(name),
            equinox_types=" ".join(t.__name__ for t in types),
            spatial_axes=getattr(owner, "num_spatial_dims", 0),
        )

    return [describe(*entry) for entry in found]


def _is_vector(leaf: _Leaf) -> bool:
    if len(leaf.shape) < 2 or leaf.is_named_vector:
        return True
    if leaf.equinox_types:
        return not re.search(r"\bEmbedding\b|Linear|Conv|Cell", leaf.equinox_types)
    is_patch = "patch" in leaf.layer_says and "position" not in leaf.layer_says
    is_table = "embedding" in leaf.layer_says or leaf.says & {"position", "token"}
    if "kernel" in leaf.says or is_patch or is_table:
        return False
    is_thin = sum(side > 1 for side in leaf.shape) < 2 and leaf.name not in _WEIGHTS
    return is_thin or "norm" in leaf.layer_says


def _has_outputs_first(leaf: _Leaf) -> bool:
    shape = leaf.shape
    is_dense = len(shape) == 2 and leaf.bias == shape[:1] != shape[1:]
    is_window = len(shape) == 4 and shape[0] > shape[2] == shape[3] <= _WINDOW
    return leaf.name == "weight" and (is_dense or is_window)


def _is_convolution(leaf: _Leaf) -> bool:
    window = leaf.shape[-4:-2]
    is_square = len(window) == 2 and window[0] == window[1] <= _WINDOW
    is_square &= not leaf.layer_says & {"into heads", "out of heads", "dense"}
    return "convolution" in leaf.layer_says or window == (1, 1) or is_square


def _split(leaf: _Leaf, stack: tuple[int, ...], in_attention: bool) -> tuple[int, int]:
    """Counts the input and output axes at the end of one layer's."""
    shape, bias = (
        tuple(n for axis, n in enumerate(sides) if axis not in stack)
        for sides in (leaf.shape, leaf.bias)
    )
    says, rank = leaf.layer_says, len(shape)
    if rank == 2:
        return 1, 1
    if _is_convolution(leaf):
        return (3 if rank == 5 and shape[0] != shape[1] == shape[2] else rank - 1), 1
    if 0 < len(bias) < rank and bias == shape[-len(bias) :]:
        return rank - len(bias), len(bias)
    if "into heads" in says and shape[0] == max(shape):
        return 1, rank - 1
    if "out of heads" in says and in_attention:
        return 2, 1
    if "general" in says:
        return (1, 2) if shape[-3] >= shape[-1] else (2, 1)
    may_be_window = leaf.name == "kernel" and not says & {"dense", "into heads"}
    return (rank - 1 if may_be_window and max(shape[:-2]) <= _WINDOW else 1), 1


def _stack(leaves: list[_Leaf]) -> tuple[int, ...]:
    has_vectors = any(leaf.is_named_vector for leaf in leaves)
    agree = all(_is_convolution(x) or "into heads" in x.layer_says for x in leaves)
    if len(leaves) < 2 or (agree and not has_vectors):
        return ()

    def spare_axes(leaf: _Leaf) -> int:
        is_kernel = leaf.name in _WEIGHTS or "kernel" in leaf.says
        is_flat = _is_vector(leaf) or (has_vectors and not is_kernel)
        return len(leaf.shape) - (1 if is_flat else 2 + _is_convolution(leaf))

    spare = min(map(spare_axes, leaves))
    shared = [len(set(x)) == 1 for x in zip(*(x.shape for x in leaves), strict=False)]
    leading = next((axis for axis in range(spare) if not shared[axis]), spare)
    spans_layers = has_vectors and len({leaf.names[:-1] for leaf in leaves}) > 1
    if spare == 1 and spans_layers and shared[1]:
        first, second = leaves[0].shape[:2]
        if not leading or second < first:
            return (1,)
    return tuple(range(leading))
