"""Finds one of our states inside Optax's chains and wrappers."""

from typing import Any

import jax


def find_state(state: Any, types: tuple[type, ...], made_by: str) -> Any:
    """Returns the only node of one of `types` in `state`, or raises."""
    nodes = jax.tree.leaves_with_path(state, is_leaf=lambda x: isinstance(x, types))
    found = [(path, node) for path, node in nodes if isinstance(node, types)]
    if not found:
        raise ValueError(
            f"Found no state of {made_by} in this {type(state).__name__}. Pass the "
            "state that init or update returned, from an optimizer that includes one."
        )
    if len(found) > 1:
        places = ", ".join(f"state{jax.tree_util.keystr(path)}" for path, _ in found)
        raise ValueError(
            f"Found {len(found)} states of {made_by}, at {places}. Pass the part "
            "that holds the one you want."
        )
    return jax.tree.map(_unbox, found[0][1], is_leaf=_is_array_like)


def _is_array_like(node: Any) -> bool:
    return hasattr(node, "dtype") and len(jax.tree.leaves(node)) == 1


def _unbox(node: Any) -> Any:
    # Flax NNX puts each array of an optimizer's state in a variable of its own.
    return jax.tree.leaves(node)[0]
