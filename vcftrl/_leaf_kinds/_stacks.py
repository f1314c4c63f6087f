"""Which of a leaf's axes `scan` or `vmap` added, to stack copies of a layer."""

from vcftrl._leaf_kinds._kinds import Kind, is_named_vector, kind_of
from vcftrl._leaf_kinds._layouts import (
    INTO_HEADS,
    OUT_OF_HEADS,
    is_convolution,
    trailing_window,
)
from vcftrl._leaf_kinds._leaf import Leaf


def find(leaves: list[Leaf]) -> list[tuple[int, ...]]:
    """Returns for each leaf the most axes that a part of the tree around it shares."""
    below: dict[tuple[str, ...], list[Leaf]] = {}
    for leaf in leaves:
        for depth in range(len(leaf.names)):
            below.setdefault(leaf.names[:depth], []).append(leaf)
    stacks = {names: _shared_axes(group) for names, group in below.items()}
    return [
        max((stacks[x.names[:d]] for d in range(len(x.names))), key=len, default=())
        for x in leaves
    ]


def _shared_axes(leaves: list[Leaf]) -> tuple[int, ...]:
    """Returns the axes that must have been put on all of these leaves."""
    if len(leaves) < 2 or min(len(leaf.shape) for leaf in leaves) < 2:
        return ()
    has_vectors = any(map(is_named_vector, leaves))
    # Windows agree with each other, and so do the projections into attention heads.
    witnesses = [
        x for x in leaves if not (is_convolution(x) or x.layer_words & INTO_HEADS)
    ]
    # With outputs first, a projection's bias repeats its heads.
    kernels = [leaf for leaf in leaves if not is_named_vector(leaf)]
    are_heads = all(x.name == "weight" and x.layer_words & INTO_HEADS for x in kernels)
    if not (has_vectors or witnesses) or (kernels and are_heads):
        return ()

    def is_shared(axis: int) -> bool:
        return len({leaf.shape[axis] for leaf in leaves}) == 1

    spare = min(len(leaf.shape) - _least_rank(leaf, has_vectors) for leaf in leaves)
    leading = next((axis for axis in range(spare) if not is_shared(axis)), spare)
    # MaxText stacks on the second axis. In one layer, that axis may count heads.
    if spare == 1 and is_shared(1) and len({x.names[:-1] for x in leaves}) > 1:
        first, second = leaves[0].shape[:2]
        if has_vectors and (not leading or second < first):
            return (1,)
        if not leading and any(map(_is_dense_around_a_stack, witnesses)):
            return (1,)
    return tuple(range(leading))


def _is_dense_around_a_stack(leaf: Leaf) -> bool:
    is_dense = not leaf.layer_words & (OUT_OF_HEADS - {"proj"} | {"general"})
    is_dense &= leaf.layer_words not in ({"proj"}, {"o", "proj"})
    return is_dense and leaf.shape[1] < min(leaf.shape[0], leaf.shape[-1])


def _least_rank(leaf: Leaf, may_be_vector: bool) -> int:
    """How many axes the leaf needs in one layer."""
    if kind_of(leaf) is Kind.VECTOR or (may_be_vector and not leaf.is_weight):
        return 1
    return 2 + (trailing_window(leaf) or is_convolution(leaf))
