"""Makes any object of a user's an argument of a jitted function."""

from typing import Any

import jax


@jax.tree_util.register_static
class _Static:
    """Part of a jit cache key: by value if hashable, and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


def packed(tree: Any) -> Any:
    """Marks all but the JAX arrays in a tree as static."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else _Static(x), tree)


def unpacked(tree: Any) -> Any:
    """Undoes `packed`."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, _Static) else x,
        tree,
        is_leaf=lambda node: isinstance(node, _Static),
    )
