"""Which of a kernel's axes are inputs, and which are outputs. Any others stack."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import TypeAlias

from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds import _stacks
from vcftrl._leaf_kinds._layouts import (
    INTO_HEADS,
    OUT_OF_HEADS,
    WIDEST_WINDOW,
    is_convolution,
    takes_in_patches,
    trailing_window,
)
from vcftrl._leaf_kinds._leaf import DENSE, Leaf, vocabulary, words

_STACKS = vocabulary("scan scanned stack stacked vmap ensemble")
_FEED_FORWARD = vocabulary("up down gate expert experts")

# Inputs and outputs, as places among the axes of one layer.
Sides: TypeAlias = tuple[Sequence[int], Sequence[int]]


def read(leaves: list[Leaf]) -> list[MuonDimensionNumbers | None]:
    """Returns each visible leaf's axes, or None if one layer has fewer than two."""
    visible = [leaf for leaf in leaves if not leaf.is_hidden]
    flipped = _names_with_outputs_first(visible)
    blocks: dict[tuple[str, ...], set[str]] = collections.defaultdict(set)
    for leaf in leaves:
        for depth in range(len(leaf.layer)):
            blocks[leaf.layer[:depth]] |= leaf.layer_words

    def axes(leaf: Leaf, stack: tuple[int, ...]) -> MuonDimensionNumbers | None:
        core = [axis for axis in range(len(leaf.shape)) if axis not in stack]
        if leaf.equinox_types:
            rank = 2 + getattr(leaf.owner, "num_spatial_dims", 0)
            core = list(range(len(leaf.shape)))[-rank:]
        if len(core) < 2:
            return None
        shape = tuple(leaf.shape[axis] for axis in core)
        bias = tuple(n for a, n in enumerate(leaf.bias_shape or ()) if a not in stack)
        sides: Sides
        if leaf.equinox_types:
            sides = range(1, len(core)), [0]
        elif len(core) == 2:
            is_flipped = _bias_is_first(shape, bias)
            is_flipped = leaf.name in flipped if is_flipped is None else is_flipped
            sides = ([1], [0]) if is_flipped else ([0], [1])
        elif is_convolution(leaf):
            sides = _of_convolution(leaf, shape, bias)
        else:
            sides = _of_dense(leaf, shape, bias, blocks[leaf.layer[:-1]])
        return MuonDimensionNumbers(*(tuple(core[i] for i in side) for side in sides))

    return list(map(axes, visible, _stacks.find(visible)))


def _bias_is_first(shape: tuple[int, ...], bias: tuple[int, ...] | None) -> bool | None:
    """Returns which end of a matrix the bias fits, or None if both or neither."""
    first, last = bias == shape[:1], bias == shape[1:]
    return None if first == last else first


def _names_with_outputs_first(leaves: list[Leaf]) -> set[str]:
    """Goes by the biases, or by how each layer follows the last, or else by custom."""
    votes: dict[str, list[float]] = {"weight": [0, 0, 1]}  # as in PyTorch
    matrices = [leaf for leaf in leaves if len(leaf.shape) == 2]
    for leaf in matrices:
        vote = _bias_is_first(leaf.shape, leaf.bias_shape)
        votes.setdefault(leaf.name, [0, 0, 0])[0] += 0 if vote is None else vote - 0.5
    for a, b in itertools.pairwise(matrices):
        # Only numbers put a dictionary's layers in order.
        places = {re.sub(r"\d+", "", "/".join(x.names)) for x in (a, b)}
        if len(places) == 1 and a.name != "kernel":
            votes[a.name][1] += (a.shape[0] == b.shape[1]) - (a.shape[1] == b.shape[0])
    return {name for name, vote in votes.items() if vote > [0, 0, 0]}


def _of_convolution(leaf: Leaf, shape: tuple[int, ...], bias: tuple[int, ...]) -> Sides:
    rank = len(shape)
    if window := trailing_window(leaf):
        first = max(rank - window - 2, 0)
        is_transposed = _bias_is_first(shape[first : first + 2], bias) is False
        output = first + is_transposed
        return [axis for axis in range(first, rank) if axis != output], [output]
    # Before a square window, an axis of another length counts layers.
    is_stacked = (
        rank == 5 and shape[0] != shape[1] == shape[2] and not takes_in_patches(leaf)
    )
    return range(is_stacked, rank - 1), [rank - 1]


def _of_dense(
    leaf: Leaf, shape: tuple[int, ...], bias: tuple[int, ...], block: set[str]
) -> Sides:
    """Reads a kernel of three axes or more, given the words of the layers near it."""
    named, every = leaf.layer_words, range(len(shape))
    stack_of_matrices = every[-2:-1], every[-1:]
    if 0 < len(bias) < len(shape) and bias == shape[-len(bias) :]:
        return every[: -len(bias)], every[-len(bias) :]
    if named & INTO_HEADS:
        return _into_heads(leaf, shape, block) or stack_of_matrices
    if named & OUT_OF_HEADS and block & INTO_HEADS and not named & _FEED_FORWARD:
        is_flipped = leaf.name != "kernel" and shape[-3] > max(shape[-2:])
        return (every[-2:], every[-3:-2]) if is_flipped else (every[-3:-1], every[-1:])
    into_heads = every[-3:-2], every[-2:]
    if "general" in named:  # Flax's `DenseGeneral`
        return into_heads if shape[-3] >= shape[-1] else (every[-3:-1], every[-1:])
    if (leaf.name == "kernel" or leaf.is_nameless) and not _is_named_stack(leaf):
        if max(shape[:-2]) <= WIDEST_WINDOW:
            return every[:-1], every[-1:]
        if shape[-2] < shape[-3] >= shape[-1]:
            return into_heads
    if shape[-1] == 2 < min(shape[:-1]) and not leaf.is_weight:
        return every[-3:-2], every[-2:-1]  # real and imaginary parts, one at a time
    return stack_of_matrices


def _into_heads(leaf: Leaf, shape: tuple[int, ...], block: set[str]) -> Sides | None:
    """Joins the heads. The model's axis is the input, and is wider than they are."""
    every = range(len(shape))
    if shape[0] == max(shape) or (leaf.name == "kernel" and shape[0] > shape[1]):
        return every[:1], every[1:]
    if leaf.name == "weight" and shape[-1] > max(shape[:-1]):
        return every[-1:], every[:-1]
    if shape[-2] > shape[-1] and block & (OUT_OF_HEADS - {"proj"}):
        # Axes before the heads' stack keys and values.
        return every[-2:-1], [every[-3], every[-1]]
    return None


def _is_named_stack(leaf: Leaf) -> bool:
    is_plural = not {"layers", "blocks"}.isdisjoint(leaf.names[:-1])
    is_numbered = any(name.isdigit() for name in leaf.names)
    is_named = leaf.layer_words & DENSE or words(*leaf.names) & _STACKS
    return bool(is_named) or (is_plural and not is_numbered)
