"""Which kernels give a model's outputs."""

import collections
import math
import re
from typing import Any

from vcftrl._leaf_kinds._kinds import Kind, Role
from vcftrl._leaf_kinds._leaf import Leaf, vocabulary, words

_HEADS = vocabulary("head classifier logits unembed unembedding readout")
_OUTPUTS = vocabulary("out output final last")
_INNER = vocabulary("attention attn mha qkv lora cell gru lstm")
_NARROWING = 4  # of a layer that few outputs give away


def find(leaves: list[Leaf], roles: list[Role]) -> set[int]:
    """Returns the indices of the heads, and of kernels too thin to orthogonalize."""
    kernels: dict[int, Any] = {
        index: role.axes for index, role in enumerate(roles) if role.kind is Kind.MATRIX
    }
    sides = {
        index: [math.prod(leaves[index].shape[a] for a in side) for side in axes]
        for index, axes in kernels.items()
    }
    thin = {index for index in sides if min(sides[index]) < 2}
    copies = collections.Counter(_without_block_numbers(leaves[i]) for i in sides)
    single = [i for i in sides if copies[_without_block_numbers(leaves[i])] == 1]
    named = {i for i in single if _is_named_head(leaves[i])}
    if named:
        return thin | named

    consumed = {sides[i][0] for i in sides}
    channels = {leaves[i].shape[_channel_axis(kernels[i])] for i in sides}
    # A layer that ends at an embedding's width feeds a head that is tied to it.
    tied = {
        leaf.shape[-1]
        for leaf, role in zip(leaves, roles, strict=True)
        if role.kind is Kind.EMBEDDING
    }
    outer = [i for i in single if not _is_inner(leaves[i])]
    dense = [i for i in outer if sum(map(len, kernels[i])) == 2]
    narrow = {
        i
        for i in dense
        if _NARROWING * sides[i][1] <= sides[i][0]
        and sides[i][1] not in consumed | channels | tied
    }

    def likelihood(index: int) -> tuple[object, ...]:
        leaf = leaves[index]
        is_dead_end = sides[index][1] not in consumed
        is_ending = bool(words(*leaf.names) & (_HEADS | _OUTPUTS | {"decoder"}))
        is_ending &= (
            "proj" not in leaf.layer_words
        )  # as attention's last layer is named
        # Equinox keeps the order of definition, where dictionaries are sorted as text.
        numbers = [] if leaf.equinox_types else re.findall(r"\d+", " ".join(leaf.names))
        return is_dead_end, is_ending, -len(leaf.layer), [*map(int, numbers)], index

    # A stacked layer is in a block, and a convolution is a head only if it says so.
    plain = [i for i in dense if len(leaves[i].shape) == 2]
    convolutions = [
        i
        for i in outer
        if len(kernels[i].reduction_axis) == 3
        and leaves[i].layer_words & _OUTPUTS
        and sides[i][1] != leaves[i].shape[_channel_axis(kernels[i])]
    ]
    last = sorted(convolutions or plain, key=likelihood)[-1:]
    return thin | narrow | {i for i in last if sides[i][1] not in tied}


def _channel_axis(axes: Any) -> int:
    """The input axis beside the outputs, which in a convolution is not the window."""
    inputs, outputs = axes
    return inputs[0] if outputs < inputs else inputs[-1]


def _is_named_head(leaf: Leaf) -> bool:
    named = leaf.layer_words
    return bool(named & _HEADS) and not named & (_INNER | {"pre"})


def _is_inner(leaf: Leaf) -> bool:
    is_cell = any("Cell" in name for name in leaf.equinox_types)
    return is_cell or bool(words(*leaf.names[-3:]) & _INNER)


def _without_block_numbers(leaf: Leaf) -> tuple[object, ...]:
    blocks = [re.sub(r"\d+", "", name) for name in leaf.layer[:-1]]
    return *blocks, leaf.layer[-1:], leaf.shape
