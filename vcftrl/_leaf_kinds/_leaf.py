"""What a tree tells about a leaf, in terms that frameworks have in common."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple


def vocabulary(text: str) -> frozenset[str]:
    """Returns a set of words."""
    return frozenset(text.split())


@functools.lru_cache(maxsize=4096)
def words(*names: str) -> frozenset[str]:
    """Splits snake case and camel case into lower-case words, without numbers."""
    found = re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", " ".join(names))
    return frozenset(word.lower() for word in found)


# Most frameworks name the layer one level above these.
WEIGHT_NAMES = vocabulary("kernel weight weights w W")
DENSE = vocabulary("dense linear fc proj projection expert experts")
_WEIGHT_WORD = re.compile(r"(?<![A-Za-z])(kernel|weights?|[wW])(?![A-Za-z])")


class Siblings(NamedTuple):
    """The leaves in one node. A flat tree has thousands, so each is looked at once."""

    shapes: Mapping[str, tuple[int, ...]]
    bias_names: frozenset[str]  # that their weights' biases may have
    leading_ones: int  # how many have a first axis of length 1

    @classmethod
    def of(cls, shapes: Mapping[str, tuple[int, ...]]) -> "Siblings":
        """Sums up the leaves that have these names and shapes."""
        biases = frozenset(bias for name in shapes for bias in bias_names(name))
        return cls(shapes, biases, sum(x[:1] == (1,) for x in shapes.values()))


class Leaf(NamedTuple):
    """A leaf's place and shape."""

    keys: tuple[str, ...]  # as the tree has them
    names: tuple[str, ...]  # without any box, and with a name for a list's entry
    shape: tuple[int, ...]  # () if hidden
    is_hidden: bool  # by a mask, which leaves only its names
    owner: Any  # the node that holds it
    siblings: Siblings  # itself included

    @property
    def name(self) -> str:
        """The last name, which is empty for a tree that is one array."""
        return self.names[-1] if self.names else ""

    @property
    def is_nameless(self) -> bool:
        """Whether the tree has only numbers for it."""
        return bool(self.keys) and not words(*self.keys)

    @property
    def is_weight(self) -> bool:
        """Whether it is called one, as `kernel`, `w2` and `in_proj_weight` are."""
        return bool(words(self.name) & WEIGHT_NAMES)

    @property
    def layer(self) -> tuple[str, ...]:
        """The names down to the layer, which is the leaf if its name says more."""
        return self.names[:-1] if self.name in WEIGHT_NAMES else self.names

    @property
    def layer_words(self) -> frozenset[str]:
        """The words in the layer's name. A numbered layer has its container's."""
        above = self.names[:-1] if self.is_weight else self.names
        nearest = next(filter(words, reversed(above)), "")
        return words(nearest, self.name) - WEIGHT_NAMES

    @property
    def bias_shape(self) -> tuple[int, ...] | None:
        """That of the layer's bias: () if it is hidden, and None if there is none."""
        shapes = self.siblings.shapes
        return next((shapes[x] for x in bias_names(self.name) if x in shapes), None)

    @property
    def equinox_types(self) -> set[str]:
        """The Equinox layers of which the owner is an instance."""
        types = type(self.owner).__mro__
        return {t.__name__ for t in types if t.__module__.startswith("equinox.nn")}


@functools.lru_cache(maxsize=4096)
def bias_names(name: str) -> tuple[str, ...]:
    """Returns what the bias beside a weight of this name may be called."""
    if not _WEIGHT_WORD.search(name):
        return ()
    return tuple(_WEIGHT_WORD.sub(bias, name) for bias in ("bias", "biases", "b"))
