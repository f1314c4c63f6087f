"""The boundary between users' pytrees and the real arrays that we compute with.

Inside, every leaf is real and at least float32. A complex leaf becomes a real one
with a last axis of length 2.
"""

import functools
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


def checked_params(params: Tree) -> Tree:
    """Returns what `init` was given as arrays: zeros, where it was only a shape."""
    check_inexact(params, "params")

    def as_array(leaf: Any) -> Any:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)

    return jax.tree.map(as_array, params)


def optimized(params: Tree, template: Tree) -> Tree:
    """Returns the leaves of `params` that the template has, or raises if one lacks.

    A whole Equinox model also holds functions and frozen arrays, which have no state.
    """
    leaves = dict(jax.tree.leaves_with_path(params))
    paths = [path for path, _ in jax.tree.leaves_with_path(template)]
    if not leaves.keys() >= set(paths):
        _check_structure(params, "params", template)
    found = jax.tree.unflatten(jax.tree.structure(template), map(leaves.get, paths))
    check_inexact(found, "params")
    return found


def required(params: Tree, template: Tree, by: str) -> Tree:
    """Is `optimized`, and raises if there are no parameters or their shapes misfit."""
    if params is None and jax.tree.leaves(template):
        raise ValueError(f"{by} needs params: call update(grads, state, params).")
    found = optimized(params, template)
    check_fit(found, "params", template)
    return found


def check_fit(tree: Tree, name: str, template: Tree) -> None:
    """Raises, naming the leaf, unless `tree` has a working copy like the template."""
    check_inexact(tree, name)
    _check_structure(tree, name, template)
    jax.tree.map_with_path(functools.partial(_check_shape, name), tree, template)


def working_copy(tree: Tree, name: str, template: Tree) -> Tree:
    """Returns `tree` as real arrays of the template's dtypes, or raises on a misfit."""
    check_fit(tree, name, template)

    def convert(leaf: jax.Array, like: jax.Array) -> jax.Array:
        return shard_like(_stack_parts(leaf).astype(like.dtype), like)

    return jax.tree.map(convert, tree, template)


def widened(tree: Tree) -> Tree:
    """Returns `tree` with float32 in place of half precision."""
    return jax.tree.map(
        lambda x: x.astype(jnp.float32) if is_half_precision(x) else x, tree
    )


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


@jax.jit
def finite(leaf: jax.Array) -> jax.Array:
    """Returns the leaf with 0 for entries such as the −∞ of a masked logit."""
    return jnp.where(jnp.isfinite(leaf), leaf, 0)


def chosen(is_new: jax.Array, new: Tree, old: Tree) -> Tree:
    """Is `optax.tree.where`, for a state that may have been rebuilt in part."""
    olds = dict(jax.tree.leaves_with_path(old))

    def choose(path: Any, leaf: jax.Array) -> jax.Array:
        is_matched = path in olds and jnp.shape(olds[path]) == leaf.shape
        return jnp.where(is_new, leaf, olds[path]) if is_matched else leaf

    return jax.tree.map_with_path(choose, new)


def computed_once(leaf: jax.Array) -> jax.Array:
    """Returns `leaf` as a quotient, which XLA stores and does not compute again.

    It copies a cheap last factor into each reader, and then stores what came before.
    """
    return leaf / (1 + zeros_like(leaf))


def stored(leaf: jax.Array) -> jax.Array:
    """Is `computed_once`, on a GPU too, whose compiler does copy a quotient."""
    return jax.lax.optimization_barrier(computed_once(leaf))


def shard_like(leaf: jax.Array, like: jax.Array) -> jax.Array:
    """Returns `leaf` split as `like` is over explicit mesh axes, which must agree."""
    sharding = jax.typeof(like).sharding
    if jax.typeof(leaf).sharding.spec == sharding.spec:
        return leaf
    if sharding.mesh.empty:
        sharding = sharding.update(mesh=jax.typeof(leaf).sharding.mesh)
    return jax.sharding.reshard(leaf, sharding)


def vary_like(tree: Tree, like: jax.Array) -> Tree:
    """Marks `tree` as differing between a `shard_map`'s devices, if `like` does."""
    never = jnp.zeros_like(jnp.sum(like), bool)
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), tree)


def cast_like(working: Tree, tree: Tree) -> Tree:
    """Undoes `working_copy`: returns leaves with the dtypes and shapes of `tree`."""

    return jax.tree.map(
        lambda leaf, like: shard_like(leaf.astype(like.dtype), like),
        complex_like(working, tree),
        tree,
    )


def complex_like(working: Tree, tree: Tree) -> Tree:
    """Joins the real and imaginary parts of the leaves that are complex in `tree`."""

    def join(real: jax.Array, like: jax.Array) -> jax.Array:
        is_complex = jnp.iscomplexobj(like)
        return jax.lax.complex(real[..., 0], real[..., 1]) if is_complex else real

    return jax.tree.map(join, working, tree)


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


def _check_shape(name: str, path: Any, leaf: jax.Array, like: jax.Array) -> None:
    is_complex = jnp.iscomplexobj(leaf)
    shape = np.shape(leaf) + (2,) * is_complex
    if shape != like.shape:
        parts = " as real and imaginary parts" if is_complex else ""
        raise ValueError(
            f"{name}{jax.tree_util.keystr(path)} has shape {shape}{parts}, "
            f"but the optimizer state has shape {like.shape} there. Call init on "
            "parameters of the same shapes, complex where these are."
        )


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
