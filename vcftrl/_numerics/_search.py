"""Finds one of our states inside Optax's chains and wrappers."""

import sys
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
    return unbox(found[0][1])


def contains(state: Any, types: tuple[type, ...]) -> bool:
    """Returns whether `state` has a node of one of `types`."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, types))
    return any(isinstance(node, types) for node in nodes)


def unbox(state: Any) -> Any:
    """Takes off the variables that `nnx.Optimizer` puts around a state's arrays."""
    nnx = sys.modules.get("flax.nnx")
    boxes = () if nnx is None else nnx.OptState

    def contents(node: Any) -> Any:
        # One level down, since a box may hold an `optax.MaskedNode`, which has no leaf.
        return jax.tree.leaves(node, is_leaf=lambda child: child is not node)[0]

    return jax.tree.map(
        lambda node: contents(node) if isinstance(node, boxes) else node,
        state,
        is_leaf=lambda node: isinstance(node, boxes),
    )
