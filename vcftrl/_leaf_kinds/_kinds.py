"""The kinds of leaf, as far as one leaf's name and shape tell."""

import enum
import re
from typing import NamedTuple

from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds._leaf import DENSE, Leaf, vocabulary, words

_VECTORS = vocabulary("bias biases scale offset shift gamma beta gain log")
_NORMS = vocabulary("norm norms layernorm rmsnorm groupnorm batchnorm ln bn")
_POSITIONS = vocabulary("pos position positions positional")
_EMBEDDINGS = vocabulary(
    "emb embed embeds embedding embeddings embedder table wte wpe codebook"
)
# In a layer's name, these may as well say what the layer acts on.
_TABLES = _POSITIONS | vocabulary("cls token tokens symbols register registers")
# Layers that PyTorch's T5 and its heirs build from embeddings.
_TABLE_LAYERS = (vocabulary("shared"), vocabulary("relative attention bias"))


class Kind(enum.Enum):
    """What a leaf is to a recipe. Saved states depend on this order."""

    MATRIX = 0
    EMBEDDING = 1
    HEAD = 2  # and any other kernel that is not orthogonalized
    VECTOR = 3


PLURALS = dict(zip(Kind, ("matrices", "embeddings", "heads", "vectors"), strict=True))


class Role(NamedTuple):
    """A leaf's kind, and how to read it as matrices if it can be."""

    kind: Kind
    axes: MuonDimensionNumbers | None


def kind_of(leaf: Leaf) -> Kind:
    """Takes every kernel for a matrix, a head's too. A hidden leaf goes by its name."""
    types, rank = leaf.equinox_types, len(leaf.shape)
    if (rank < 2 and not leaf.is_hidden) or is_named_vector(leaf):
        return Kind.VECTOR
    if "Embedding" in types:
        return Kind.EMBEDDING
    if types and not (leaf.is_hidden and not leaf.is_weight):
        is_layer = any(re.search("Linear|Conv|Cell", name) for name in types)
        return Kind.MATRIX if is_layer else Kind.VECTOR
    if _is_table(leaf):
        return Kind.EMBEDDING
    is_thin = sum(side > 1 for side in leaf.shape) < 2
    if is_thin and not (leaf.is_weight or leaf.is_hidden):
        return Kind.VECTOR
    # A learned input, such as a set of queries, has an axis for the batch.
    is_input = rank == 3 and leaf.shape[0] == 1 and _is_alone(leaf)
    return Kind.EMBEDDING if is_input else Kind.MATRIX


def is_named_vector(leaf: Leaf) -> bool:
    """Returns whether it is a bias or a scale by its names, whatever its rank."""
    named = leaf.layer_words
    if "kernel" in words(leaf.name):
        return False
    # Only beside a weight is "b" a bias: beside an "a" it is an adapter's matrix.
    is_bias = leaf.name in leaf.siblings.bias_names
    is_norm = bool(named & _NORMS) and not named & (DENSE | _EMBEDDINGS)
    is_like_its_bias = not leaf.is_hidden and leaf.bias_shape == leaf.shape
    return is_bias or is_norm or is_like_its_bias or bool(words(leaf.name) & _VECTORS)


def _is_table(leaf: Leaf) -> bool:
    named = leaf.layer_words
    # Patches and times are embedded by ordinary layers.
    if "kernel" in words(leaf.name) or ("patch" in named and not named & _POSITIONS):
        return False
    is_layer = leaf.bias_shape is not None or named & DENSE or len(leaf.shape) > 3
    if leaf.is_weight and (is_layer or named == {"embed", "out"}):
        return False
    is_named = named & _EMBEDDINGS or words(leaf.name) & _TABLES
    return bool(is_named) or (leaf.name == "weight" and named in _TABLE_LAYERS)


def _is_alone(leaf: Leaf) -> bool:
    """Tells a leading 1 from a stack of one layer, whose leaves all have it."""
    return not leaf.is_weight and leaf.siblings.leading_ones == 1
