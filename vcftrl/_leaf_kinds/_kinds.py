"""The kinds of leaf, as far as one leaf's name and shape tell."""

import enum
import re
from typing import NamedTuple

from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds._leaf import WEIGHT_NAMES, Leaf, vocabulary, words

_VECTORS = vocabulary("bias biases scale offset shift gamma beta gain")
_NORMS = vocabulary("norm layernorm rmsnorm groupnorm batchnorm ln bn")
_POSITIONS = vocabulary("pos position positions positional")
_EMBEDDINGS = vocabulary("emb embed embeds embedding embeddings embedder table wte wpe")
# In a layer's name, these may as well say what the layer acts on.
_TABLES = _POSITIONS | vocabulary("cls token tokens symbols register registers")


class Kind(enum.Enum):
    """Leaves of a kind share a learned rate. Saved states depend on this order."""

    MATRIX = 0
    EMBEDDING = 1
    HEAD = 2  # and any other kernel that is not orthogonalized
    VECTOR = 3


class Role(NamedTuple):
    """A leaf's kind, and how to read it as matrices if it can be."""

    kind: Kind
    axes: MuonDimensionNumbers | None


def kind_of(leaf: Leaf) -> Kind:
    """Takes every kernel for a matrix, a head's too."""
    types, named = leaf.equinox_types, leaf.layer_words
    if len(leaf.shape) < 2 or is_named_vector(leaf):
        return Kind.VECTOR
    if "Embedding" in types:
        return Kind.EMBEDDING
    if types:
        is_layer = any(re.search("Linear|Conv|Cell", name) for name in types)
        return Kind.MATRIX if is_layer else Kind.VECTOR
    # A patch embedding is a dense layer or a convolution.
    if "kernel" in words(leaf.name) or ("patch" in named and not named & _POSITIONS):
        return Kind.MATRIX
    if named & _EMBEDDINGS or words(leaf.name) & _TABLES:
        return Kind.EMBEDDING
    is_thin = sum(side > 1 for side in leaf.shape) < 2 and leaf.name not in WEIGHT_NAMES
    return Kind.VECTOR if is_thin or named & _NORMS else Kind.MATRIX


def is_named_vector(leaf: Leaf) -> bool:
    """Returns whether the name is a bias's or a scale's, whatever the shape."""
    # Beside an "a", a "b" is an adapter's matrix.
    is_bias = leaf.name == "b" and not WEIGHT_NAMES.isdisjoint(leaf.siblings)
    return is_bias or bool(words(leaf.name) & _VECTORS)
