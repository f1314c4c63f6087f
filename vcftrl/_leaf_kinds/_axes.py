"""Which of a kernel's axes are inputs, which are outputs, and which stack layers."""

from optax.contrib import MuonDimensionNumbers

from vcftrl._leaf_kinds._kinds import Kind, is_named_vector, kind_of
from vcftrl._leaf_kinds._leaf import WEIGHT_NAMES, Leaf, vocabulary, words

_CONVOLUTIONS = vocabulary("conv convs convolution deconv")
_DENSE = vocabulary("dense linear fc proj expert experts")
_INTO_HEADS = vocabulary("query key value q k v kv qkv wq wk wv")
_OUT_OF_HEADS = vocabulary("out output o wo proj")
_WIDEST_WINDOW = 11


def read(leaves: list[Leaf]) -> list[MuonDimensionNumbers | None]:
    """Returns each leaf's axes, or None if it has fewer than two besides a stack's."""
    below: dict[tuple[str, ...], list[Leaf]] = {}
    for leaf in leaves:
        for depth in range(len(leaf.names)):
            below.setdefault(leaf.names[:depth], []).append(leaf)
    stacks = {names: _stacked_axes(group) for names, group in below.items()}

    def axes(leaf: Leaf) -> MuonDimensionNumbers | None:
        every = tuple(range(len(leaf.shape)))
        if leaf.equinox_types:
            core = every[-2 - getattr(leaf.owner, "num_spatial_dims", 0) :]
        elif _has_outputs_first(leaf):
            core = every
        else:
            around = (stacks[leaf.names[:depth]] for depth in range(len(leaf.names)))
            stack = max(around, key=len, default=())
            core = tuple(axis for axis in every if axis not in stack)
        if len(core) < 2:
            return None
        if leaf.equinox_types or _has_outputs_first(leaf):
            return MuonDimensionNumbers(core[1:], core[:1])
        inputs, outputs = _split(leaf, core, below.get(leaf.layer[:-1], []))
        return MuonDimensionNumbers(core[-outputs - inputs : -outputs], core[-outputs:])

    return list(map(axes, leaves))


def _split(leaf: Leaf, core: tuple[int, ...], block: list[Leaf]) -> tuple[int, int]:
    """Counts the input and output axes at the end of `core`. Any others are a stack."""
    named, rank = leaf.layer_words, len(core)
    shape = tuple(leaf.shape[axis] for axis in core)
    if rank == 2:
        return 1, 1
    if _is_convolution(leaf):
        # Before a square window, an axis of another length counts layers.
        return (3 if rank == 5 and shape[0] != shape[1] == shape[2] else rank - 1), 1
    stacked = set(range(len(leaf.shape))) - set(core)
    bias = tuple(n for axis, n in enumerate(leaf.bias_shape) if axis not in stacked)
    if 0 < len(bias) < rank and bias == shape[-len(bias) :]:
        return rank - len(bias), len(bias)
    # The model is wider than its heads, which some layouts put first, as a stack.
    if named & _INTO_HEADS and shape[0] == max(shape):
        return 1, rank - 1
    if named & _OUT_OF_HEADS and any(x.layer_words & _INTO_HEADS for x in block):
        return 2, 1
    if "general" in named:  # `DenseGeneral`
        return (1, 2) if shape[-3] >= shape[-1] else (2, 1)
    is_flax_layer = leaf.name == "kernel" and not named & (_DENSE | _INTO_HEADS)
    if is_flax_layer and max(shape[:-2]) <= _WIDEST_WINDOW:
        return rank - 1, 1
    return 1, 1  # a stack of matrices, such as experts


def _has_outputs_first(leaf: Leaf) -> bool:
    """Tells the layout of PyTorch, which layers written for Equinox follow."""
    shape, bias = leaf.shape, leaf.bias_shape
    if leaf.name != "weight":
        return False
    if len(shape) == 2:
        return bias == shape[:1] != shape[1:]
    return len(shape) == 4 and shape[0] > shape[2] == shape[3] <= _WIDEST_WINDOW


def _is_convolution(leaf: Leaf) -> bool:
    named, window = leaf.layer_words, leaf.shape[-4:-2]
    if named & _CONVOLUTIONS or window == (1, 1):
        return True
    is_square = len(window) == 2 and window[0] == window[1] <= _WIDEST_WINDOW
    return is_square and not named & (_INTO_HEADS | _OUT_OF_HEADS | _DENSE)


def _stacked_axes(leaves: list[Leaf]) -> tuple[int, ...]:
    """Returns the axes that `scan` or `vmap` must have put on all of these leaves."""
    has_vectors = any(map(is_named_vector, leaves))
    # Windows agree with each other, and so do the projections into attention heads.
    has_witness = has_vectors or any(
        not (_is_convolution(leaf) or leaf.layer_words & _INTO_HEADS) for leaf in leaves
    )
    if len(leaves) < 2 or not has_witness:
        return ()

    def is_shared(axis: int) -> bool:
        return len({leaf.shape[axis] for leaf in leaves}) == 1

    spare = min(len(leaf.shape) - _least_rank(leaf, has_vectors) for leaf in leaves)
    leading = next((axis for axis in range(spare) if not is_shared(axis)), spare)
    # MaxText stacks on the second axis. In one layer, that axis may count heads.
    spans_layers = has_vectors and len({leaf.names[:-1] for leaf in leaves}) > 1
    if spare == 1 and spans_layers and is_shared(1):
        first, second = leaves[0].shape[:2]
        if not leading or second < first:
            return (1,)
    return tuple(range(leading))


def _least_rank(leaf: Leaf, may_be_vector: bool) -> int:
    """How many axes the leaf needs in one layer."""
    is_kernel = leaf.name in WEIGHT_NAMES or "kernel" in words(leaf.name)
    if kind_of(leaf) is Kind.VECTOR or (may_be_vector and not is_kernel):
        return 1
    return 3 if _is_convolution(leaf) else 2
