"""Reads a tree's names and shapes once, and not in every un-jitted update."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from vcftrl._numerics._leaves import Tree

Result = TypeVar("Result")


def once_for_a_structure(read: Callable[[Tree], Result]) -> Callable[[Tree], Result]:
    """Remembers what `read` makes of a tree. It sees shapes in place of the arrays."""

    @functools.lru_cache(maxsize=32)
    def cached(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Result:
        leaves = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
        return read(structure.unflatten(leaves))

    @functools.wraps(read)
    def remembering(tree: Tree) -> Result:
        leaves, structure = jax.tree.flatten(tree)
        return cached(structure, tuple(map(np.shape, leaves)))

    return remembering
