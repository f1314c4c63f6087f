"""Recognizes kernels, embeddings, heads and vectors from their names and shapes."""

import enum
import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from optax.contrib import MuonDimensionNumbers

from vcftrl._named_leaves import WEIGHT_NAMES, Leaf, words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_VECTORS = _set("b bias biases scale offset shift gamma beta gain")
_NORMS = _set("norm layernorm rmsnorm groupnorm batchnorm ln bn")
_EMBEDDINGS = _set(
    "emb embed embeds embedding embeddings embedder table wte wpe "
    "pos position positions positional cls token tokens symbols"
)
_CONVOLUTIONS = _set("conv convs convolution deconv")
_DENSE = _set("dense linear fc")
_INTO_HEADS = _set("query key value q k v qkv wq wk wv")
_OUT_OF_HEADS = _set("out output o wo")
_ATTENTION = _set("attention attn mha")
_HEADS = _set("head classifier logits unembed unembedding readout")
_ENDINGS = _HEADS | _set("out output final last decoder")


class Kind(enum.Enum):
    """Leaves of a kind share a learned rate. Saved states depend on this order."""

    MATRIX = 0
    EMBEDDING = 1
    HEAD = 2  # and any other kernel that is not orthogonalized
    VECTOR = 3


class Role(NamedTuple):
    """A leaf's kind, and how to read it as matrices if it has two axes or more."""

    kind: Kind
    axes: MuonDimensionNumbers | None


def recognize(leaves: Sequence[Leaf]) -> list[Role]:
    """Returns each leaf's role."""
    tree = _Tree(leaves)
    roles = [Role(_kind(leaf), tree.axes(leaf)) for leaf in leaves]
    heads = _heads(leaves, roles)
    return [
        role._replace(kind=Kind.HEAD)
        if role.kind is Kind.MATRIX and (i in heads or min(_sides(leaf, role)) < 2)
        else role
        for i, (leaf, role) in enumerate(zip(leaves, roles, strict=True))
    ]


def _kind(leaf: Leaf) -> Kind:
    """Takes every kernel for a matrix."""
    types, own = leaf.equinox_types, words(leaf.name)
    if len(leaf.shape) < 2 or _is_named_vector(leaf):
        return Kind.VECTOR
    if types:
        if "Embedding" in types:
            return Kind.EMBEDDING
        is_layer = any(re.search("Linear|Conv|Cell", name) for name in types)
        return Kind.MATRIX if is_layer else Kind.VECTOR
    # A patch embedding is a dense layer or a convolution.
    if "kernel" in own or "patch" in leaf.layer_words:
        return Kind.MATRIX
    if leaf.layer_words & _EMBEDDINGS:
        return Kind.EMBEDDING
    is_thin = sum(side > 1 for side in leaf.shape) < 2 and leaf.name not in WEIGHT_NAMES
    return Kind.VECTOR if is_thin or leaf.layer_words & _NORMS else Kind.MATRIX


def _is_named_vector(leaf: Leaf) -> bool:
    own = words(leaf.name)
    # `lora_b` is a matrix, and so is a "B" beside an "A".
    return bool(own & (_VECTORS - {"b"})) or leaf.name == "b"


def _is_convolution(leaf: Leaf) -> bool:
    if leaf.layer_words & _CONVOLUTIONS:
        return True
    shape = leaf.shape
    return len(shape) > 3 and shape[-4] == shape[-3] and not _is_projection(leaf)


def _is_projection(leaf: Leaf) -> bool:
    return bool(leaf.layer_words & (_INTO_HEADS | _OUT_OF_HEADS | _DENSE))


class _Tree:
    """Reads a kernel's axes with the help of the leaves around it."""

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        self._below: dict[tuple[str, ...], list[Leaf]] = {}
        for leaf in leaves:
            for depth in range(len(leaf.names)):
                self._below.setdefault(leaf.names[:depth], []).append(leaf)
        self._biases = {x.names[:-1]: x for x in leaves if x.name in ("bias", "b")}
        self._stack_under = functools.cache(lambda n: _shared_axes(self._below[n]))

    def axes(self, leaf: Leaf) -> MuonDimensionNumbers | None:
        """The axes that are summed over, and the outputs. Any others are stacked."""
        rank = len(leaf.shape)
        if rank < 2:
            return None
        every = tuple(range(rank))
        if leaf.equinox_types:  # whose outputs come first
            first = max(rank - 2 - getattr(leaf.owner, "num_spatial_dims", 0), 0)
            return MuonDimensionNumbers(every[first + 1 :], (first,))
        prefixes = (leaf.names[:depth] for depth in range(len(leaf.names)))
        stack = min(max(map(self._stack_under, prefixes), default=0), rank - 2)
        inputs, outputs = self._split(leaf, rank - stack)
        return MuonDimensionNumbers(
            every[rank - outputs - inputs : rank - outputs], every[rank - outputs :]
        )

    def _split(self, leaf: Leaf, rank: int) -> tuple[int, int]:
        """Counts the input and output axes among the last `rank`."""
        named, stack = leaf.layer_words, len(leaf.shape) - rank
        if rank == 2 or _is_convolution(leaf):
            return rank - 1, 1
        bias = self._biases.get(leaf.layer) if leaf.name in WEIGHT_NAMES else None
        outputs = bias.shape[stack:] if bias else ()
        if 0 < len(outputs) < rank and outputs == leaf.shape[-len(outputs) :]:
            return rank - len(outputs), len(outputs)
        if named & _INTO_HEADS:
            return 1, 2
        if named & _OUT_OF_HEADS:
            return 2, 1
        if "general" in named:  # `DenseGeneral`, whose narrow axes are the heads'
            return (1, 2) if leaf.shape[-3] >= leaf.shape[-1] else (2, 1)
        return 1, 1  # a stack of matrices, such as experts


def _shared_axes(leaves: Sequence[Leaf]) -> int:
    """Counts the leading axes that `scan` or `vmap` must have put on all the leaves."""
    # Windows agree with each other, and so do the projections into attention heads.
    has_witness = any(
        _is_named_vector(leaf)
        or not (_is_convolution(leaf) or leaf.layer_words & _INTO_HEADS)
        for leaf in leaves
    )
    if len(leaves) < 2 or not has_witness:
        return 0
    count = min(len(leaf.shape) - _least_rank(leaf) for leaf in leaves)
    while count > 0 and len({leaf.shape[:count] for leaf in leaves}) > 1:
        count -= 1
    return max(count, 0)


def _least_rank(leaf: Leaf) -> int:
    if _kind(leaf) is Kind.VECTOR:
        return 1
    return 3 if _is_convolution(leaf) else 2


def _sides(leaf: Leaf, role: Role) -> tuple[int, int]:
    """The numbers of inputs and of outputs."""
    assert role.axes is not None
    inputs, outputs = (math.prod(leaf.shape[i] for i in side) for side in role.axes)
    return inputs, outputs


def _heads(leaves: Sequence[Leaf], roles: Sequence[Role]) -> set[int]:
    """The kernels that are named as heads, or else the likeliest last dense layer."""
    kernels = {
        i: leaf
        for i, (leaf, role) in enumerate(zip(leaves, roles, strict=True))
        if role.kind is Kind.MATRIX
        and not words(*leaf.names) & (_ATTENTION | {"lora", "qkv", "cell"})
        and not any("Cell" in name for name in leaf.equinox_types)
    }
    copies = [_without_block_numbers(leaf) for leaf in kernels.values()]
    single = {
        i: leaf
        for (i, leaf), copy in zip(kernels.items(), copies, strict=True)
        if copies.count(copy) == 1
    }
    if named := {i for i, leaf in single.items() if leaf.layer_words & _HEADS}:
        return named

    sides = {i: _sides(leaf, roles[i]) for i, leaf in kernels.items()}
    consumed = {inputs for inputs, _ in sides.values()}
    # A layer that ends at an embedding's width feeds a head that is tied to it.
    tied = {
        leaf.shape[-1]
        for leaf, role in zip(leaves, roles, strict=True)
        if role.kind is Kind.EMBEDDING
    }

    def likelihood(i: int) -> tuple[object, ...]:
        leaf = leaves[i]
        is_dead_end = sides[i][1] not in consumed
        is_ending = bool(words(*leaf.names) & _ENDINGS)
        # Equinox keeps the order of definition, where dictionaries are sorted as text.
        numbers = [] if leaf.equinox_types else re.findall(r"\d+", " ".join(leaf.names))
        return is_dead_end, is_ending, -len(leaf.layer), [*map(int, numbers)], i

    dense = [i for i, x in single.items() if len(x.shape) == 2]
    last = max(dense, key=likelihood, default=None)
    return set() if last is None or sides[last][1] in tied else {last}


def _without_block_numbers(leaf: Leaf) -> tuple[object, ...]:
    blocks = [re.sub(r"\d+", "", name) for name in leaf.layer[:-1]]
    return *blocks, leaf.layer[-1:], leaf.shape
