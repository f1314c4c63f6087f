"""The boundary between users' pytrees and the real arrays that we compute with.

Inside, every leaf is real and at least float32. A complex leaf becomes a real one
with a last axis of length 2.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Tree: TypeAlias = Any


def check_inexact(tree: Tree, name: str) -> None:
    """Raises, naming the leaf, unless every leaf is floating-point or complex."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        dtype = getattr(leaf, "dtype", None)
        if isinstance(leaf, float | complex) or (
            dtype is not None and jnp.issubdtype(dtype, jnp.inexact)
        ):
            continue
        found = f"type {type(leaf).__name__}" if dtype is None else f"dtype {dtype}"
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} has {found}, but only floating-point "
            "and complex leaves can be optimized. Cast it to a float, or leave it out "
            "with None or optax.masked."
        )


def working_copy(tree: Tree, name: str, template: Tree) -> Tree:
    """Returns `tree` as real arrays of the template's dtypes, or raises on a misfit."""
    check_inexact(tree, name)
    _check_structure(tree, name, template)

    def convert(path: Any, leaf: jax.Array, like: jax.Array) -> jax.Array:
        real = _stack_parts(leaf)
        if real.shape != like.shape:
            parts = " as real and imaginary parts" if jnp.iscomplexobj(leaf) else ""
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has shape {real.shape}{parts}, "
                f"but the optimizer state has shape {like.shape} there. Call init on "
                "parameters of the same shapes, complex where these are."
            )
        return real.astype(like.dtype)

    return jax.tree.map_with_path(convert, tree, template)


def working_zeros(params: Tree) -> Tree:
    """Returns real zeros of at least float32, sharded as `params` is."""

    def zeros(leaf: jax.Array) -> jax.Array:
        real = _stack_parts(leaf)
        return zeros_like(real.astype(working_dtype(real)))

    return jax.tree.map(zeros, params)


def zeros_like(leaf: jax.Array) -> jax.Array:
    """Is `jnp.zeros_like`, except that it keeps auto-axis shardings under jit."""
    # Shardings follow data, and this is 0 even at NaN.
    return (leaf < leaf).astype(leaf.dtype)


def cast_like(working: Tree, tree: Tree) -> Tree:
    """Undoes `working_copy`: returns leaves with the dtypes and shapes of `tree`."""

    def convert(real: jax.Array, like: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(like):
            real = jax.lax.complex(real[..., 0], real[..., 1])
        return real.astype(like.dtype)

    return jax.tree.map(convert, working, tree)


def working_dtype(tree: Tree) -> np.dtype:
    """Returns the dtype for sums over `tree`: float64 if a leaf is, else float32."""
    is_double = any(jnp.finfo(x.dtype).bits == 64 for x in jax.tree.leaves(tree))
    return np.dtype(np.float64 if is_double else np.float32)


def is_half_precision(value: Any) -> bool:
    """Returns whether `value` is an array of bfloat16 or float16."""
    return getattr(value, "dtype", None) in (jnp.bfloat16, jnp.float16)


def largest_finite(tree: Tree) -> float:
    """Returns the largest number that every leaf's dtype can hold."""
    limits = [float(jnp.finfo(leaf.dtype).max) for leaf in jax.tree.leaves(tree)]
    return min(limits, default=float(np.finfo(np.float32).max))


def _stack_parts(leaf: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(leaf):
        return jnp.stack([leaf.real, leaf.imag], axis=-1)
    return leaf


def _check_structure(tree: Tree, name: str, template: Tree) -> None:
    found: object = jax.tree.structure(tree)
    expected: object = jax.tree.structure(template)
    if found == expected:
        return
    has, needs = (
        {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(x)}
        for x in (tree, template)
    )
    differences = [f"{name}{path} is missing" for path in sorted(needs - has)]
    differences += [f"{name}{path} is unexpected" for path in sorted(has - needs)]
    detail = "; ".join(differences[:5]) or f"got {found}, expected {expected}"
    raise ValueError(
        f"The tree of {name} differs from the optimizer state's: {detail}. Pass the "
        "same tree as to init, or call init again on the new parameters."
    )
