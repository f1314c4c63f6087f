"""Arguments that give a number to each leaf, by a prefix of the parameters' tree."""

from typing import Any

import jax

from vcftrl._numerics import _arguments
from vcftrl._numerics._leaves import Tree


def for_each_leaf(
    name: str, wanted: str, prefix: Any, params: Tree, optimized: Tree
) -> Tree:
    """Returns the entry of `prefix`, or of its result, for each optimized leaf."""
    # A tree shaped like an Equinox model is callable too.
    if callable(prefix) and type(prefix) is not type(params):
        prefix = prefix(optimized)
    entries = dict(jax.tree.leaves_with_path(prefix))

    def entry(path: tuple[Any, ...], _: Any) -> Any:
        starts = (path[:length] for length in range(len(path) + 1))
        found = next((entries[start] for start in starts if start in entries), None)
        if not isinstance(found, int | float) and not hasattr(found, "dtype"):
            raise ValueError(
                f"{name} must be a tree of {wanted} with the parameters' structure or "
                "a prefix of it, or a function that returns one. It has "
                f"{found!r} for params{jax.tree_util.keystr(path)}."
            )
        return found

    return jax.tree.map_with_path(entry, optimized)


def factors(name: str, prefix: Any, params: Tree) -> list[Any] | None:
    """Lists a number of at least 0 for each leaf, unless `prefix` is None."""
    if prefix is None:
        return None
    found = for_each_leaf(name, "numbers", prefix, params, params)
    for path, number in jax.tree.leaves_with_path(found):
        _arguments.check_non_negative(f"{name}{jax.tree_util.keystr(path)}", number)
    return jax.tree.leaves(found)


def check_positive(name: str, prefix: Any) -> None:
    """Raises unless `prefix` is a positive number, or a tree of them."""
    for path, number in jax.tree.leaves_with_path(prefix) or [((), prefix)]:
        _arguments.check_positive(f"{name}{jax.tree_util.keystr(path)}", number)
