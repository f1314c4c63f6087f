"""Which kernels give a model's outputs.

A mask may hide the head, or the layer that shows a kernel to be none. So a kernel that
is not named as a head is taken for one only if its names put it after all hidden ones.
"""

import collections
import math
import re
from typing import Any, NamedTuple

from vcftrl._leaf_kinds._kinds import Kind, Role
from vcftrl._leaf_kinds._leaf import DENSE, Leaf, vocabulary, words

_HEADS = vocabulary("head classifier logits logitdense unembed unembedding readout")
_OUTPUTS = vocabulary("out output outputs final last")
_BODIES = vocabulary("backbone trunk torso body stem encoder hidden block blocks")
_INNER = vocabulary("attention attn mha qkv lora")
_RECURRENT = vocabulary("cell gru lstm")
_NARROWING = 4  # of a layer that few outputs give away


class _Kernel(NamedTuple):
    index: int  # type: ignore[assignment]  # in the tree; hides tuple.index
    leaf: Leaf
    inputs: int  # these four are 0 if it is hidden
    outputs: int
    channels: int  # the inputs without a convolution's window
    rank: int  # in one layer


def find(leaves: list[Leaf], roles: list[Role]) -> set[int]:
    """Returns the indices of the heads, and of kernels too thin to orthogonalize."""
    kernels = [
        _measure(index, leaf, role.axes)
        for index, (leaf, role) in enumerate(zip(leaves, roles, strict=True))
        if role.kind is Kind.MATRIX
    ]
    tables = [x for x, r in zip(leaves, roles, strict=True) if r.kind is Kind.EMBEDDING]
    single = _not_repeated(kernels)
    named, (narrow, last) = _named(single), _guessed(single, kernels, tables)
    heads = narrow + (named or last)
    thin = [kernel for kernel in kernels if min(kernel.inputs, kernel.outputs) < 2]
    return {kernel.index for kernel in heads + thin}


def _measure(index: int, leaf: Leaf, axes: Any) -> _Kernel:
    if leaf.is_hidden:
        return _Kernel(index, leaf, 0, 0, 0, 0)
    inputs, outputs = axes
    sides = (math.prod(leaf.shape[axis] for axis in side) for side in axes)
    channels = leaf.shape[inputs[0] if outputs[0] < inputs[-1] else inputs[-1]]
    return _Kernel(
        index, leaf, next(sides), next(sides), channels, len(inputs + outputs)
    )


def _not_repeated(kernels: list[_Kernel]) -> list[_Kernel]:
    """Leaves out the layers that stand in each of several numbered blocks."""

    def place(leaf: Leaf) -> tuple[str, ...]:
        return *(re.sub(r"\d+", "", name) for name in leaf.layer[:-1]), *leaf.layer[-1:]

    copies = collections.Counter((place(k.leaf), k.leaf.shape) for k in kernels)
    return [
        k
        for k in kernels
        if k.leaf.is_hidden
        or copies[place(k.leaf), k.leaf.shape] + copies[place(k.leaf), ()] == 1
    ]


def _named(kernels: list[_Kernel]) -> list[_Kernel]:
    """Returns those named as heads; of a head with several layers, only the last."""
    named = [
        k
        for k in kernels
        if k.leaf.layer_words & _HEADS and not k.leaf.layer_words & (_INNER | {"pre"})
    ]

    # A hidden layer, whose inputs count as 0, may take in any width.
    classifiers = {k.inputs for k in named if k.rank <= 2}
    latest: dict[tuple[frozenset[str], int], list[int]] = collections.defaultdict(list)
    for k in named:
        place = k.leaf.layer_words, k.inputs
        latest[place] = max(latest[place], _numbers(k.leaf))

    def feeds_another(k: _Kernel) -> bool:
        if k.rank > 2 and classifiers & {0, k.outputs}:  # a convolution before one
            return True
        later = (latest[k.leaf.layer_words, inputs] for inputs in (0, k.outputs))
        return _numbers(k.leaf) < max(later)

    return [k for k in named if not feeds_another(k)]


def _guessed(
    single: list[_Kernel], kernels: list[_Kernel], tables: list[Leaf]
) -> tuple[list[_Kernel], list[_Kernel]]:
    """Returns the narrow layers that feed no other, and the likeliest last one."""
    consumed = {kernel.inputs for kernel in kernels}
    channels = {kernel.channels for kernel in kernels}
    # A layer that ends at an embedding's width feeds a head that is tied to it.
    tied = {n for x in tables for n in (channels if x.is_hidden else x.shape[-1:])}
    outer = [kernel for kernel in single if not _is_inner(kernel.leaf)]
    dense = [kernel for kernel in outer if kernel.rank == 2]
    narrow = [
        k
        for k in dense
        if _NARROWING * k.outputs <= k.inputs and k.outputs not in consumed | channels
    ]

    def likelihood(k: _Kernel) -> tuple[object, ...]:
        is_dead_end = k.outputs not in consumed
        # Gates and modulations are split into parts as wide as their input.
        is_split = k.outputs > k.inputs and k.outputs % k.inputs == 0
        # A model that denoises ends at the width with which it starts.
        is_final = _NARROWING * k.outputs < k.inputs and _lateness(k)[0] > 0
        return (
            is_dead_end and not is_split,
            is_final,
            is_dead_end,
            _lateness(k),
            k.index,
        )

    # A stacked layer is in a block, and a convolution is a head only if it says so.
    plain = [k for k in dense if len(k.leaf.shape) == 2 and k.inputs]
    convolutions = [
        k
        for k in outer
        if k.rank == 4 and k.leaf.layer_words & _OUTPUTS and k.outputs != k.channels
    ]
    last = sorted(convolutions or plain, key=likelihood)[-1:]
    hidden = max((_lateness(k) for k in outer if k.leaf.is_hidden), default=())

    def may_be_head(k: _Kernel) -> bool:
        return k.outputs not in tied and _lateness(k) > hidden

    return [*filter(may_be_head, narrow)], [*filter(may_be_head, last)]


def _lateness(kernel: _Kernel) -> tuple[Any, ...]:
    """Orders layers by how near the model's end their names put them."""
    leaf = kernel.leaf
    named = words(*leaf.names)
    # Attention's last layer is named as a projection.
    is_ending = (
        named & (_HEADS | _OUTPUTS | {"decoder"}) and "proj" not in leaf.layer_words
    )
    stage = 1 if is_ending else -bool(named & _BODIES)
    # Equinox keeps the order of definition, where dictionaries are sorted as text.
    order = [kernel.index] if leaf.equinox_types else _numbers(leaf)
    return stage, -len(leaf.layer), order


def _numbers(leaf: Leaf) -> list[int]:
    return [*map(int, re.findall(r"\d+", " ".join(leaf.names)))]


def _is_inner(leaf: Leaf) -> bool:
    near, named = words(*leaf.names[-3:]), leaf.layer_words
    # A cell may hold an ordinary layer beside its gates.
    is_ordinary = named & (DENSE | _OUTPUTS) and not named & {"i", "h"}
    is_gate = near & _RECURRENT and not is_ordinary
    is_cell = any("Cell" in name for name in leaf.equinox_types)
    return bool(near & _INNER or is_gate) or is_cell
