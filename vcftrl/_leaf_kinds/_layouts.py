"""The layers whose kernels have more than two axes: convolutions and attention."""

import math

from vcftrl._leaf_kinds._leaf import DENSE, Leaf, vocabulary

INTO_HEADS = vocabulary("query key value q k v kv qkv wq wk wv")
OUT_OF_HEADS = vocabulary("out output o wo proj post vec")
WIDEST_WINDOW = 11  # of a layer that is not named as a convolution
_CONVOLUTIONS = vocabulary("conv convs convolution deconv")
_WIDEST_PATCH = 32
_IMAGE_CHANNELS = 4


def trailing_window(leaf: Leaf) -> int:
    """Counts the window's axes if they come last, as in PyTorch, and is else 0."""
    shape, named = leaf.shape, leaf.layer_words
    is_named = bool(named & _CONVOLUTIONS)
    if leaf.name == "kernel" or len(shape) < 3:
        return 0
    is_attention = named & (INTO_HEADS | {"o", "wo"}) or named >= {"out", "proj"}
    if is_attention and not is_named and shape[-1] > 3:
        return 0  # those axes are heads
    is_narrow = leaf.name == "weight" and max(shape[2:][-2:]) <= WIDEST_WINDOW
    if len(shape) == 3:
        is_small = shape[2] < shape[0] or leaf.bias_shape == shape[:1]
        return int(is_small and (is_named or is_narrow))
    is_square = shape[-1] == shape[-2] <= _WIDEST_PATCH
    is_small = math.prod(shape[-2:]) < math.prod(shape[:2])
    # An image's few channels can make a window the larger part.
    is_small |= shape[1] < shape[0] == max(shape)
    if not (is_small and (is_named or is_square or is_narrow)):
        return 0
    return 3 if len(shape) > 4 and shape[-3] <= shape[-1] else 2


def takes_in_patches(leaf: Leaf) -> bool:
    """Returns whether it has a wide square window over an image's few channels."""
    if len(leaf.shape) < 4:
        return False
    height, width, channels = leaf.shape[-4:-1]
    return (
        channels <= _IMAGE_CHANNELS and WIDEST_WINDOW < height == width <= _WIDEST_PATCH
    )


def is_convolution(leaf: Leaf) -> bool:
    """Returns whether the name or a square window shows that it is one."""
    named, window = leaf.layer_words, leaf.shape[-4:-2]
    if named & _CONVOLUTIONS or window == (1, 1) or trailing_window(leaf):
        return True
    if takes_in_patches(leaf):
        return True
    is_square = len(window) == 2 and window[0] == window[1] <= WIDEST_WINDOW
    return is_square and not named & (INTO_HEADS | OUT_OF_HEADS | DENSE)
