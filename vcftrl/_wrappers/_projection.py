"""Calls a user's projection, checks the result, and says how exact it is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _gradients, _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._wrappers import _free_point

_LAST_BITS = 16  # by which z − P(z) is taken to be off, in finding residues


class Projected(NamedTuple):
    """What a projection returned."""

    tree: Tree
    is_touched: ArrayLike  # for each leaf; false if the very same array came back


def apply(projection: Callable[[Any], Any], free: Tree) -> Projected:
    """Projects `free`, and raises if the result has another tree or other shapes."""
    leaves = jax.tree.leaves(free)
    if not leaves:
        return Projected(free, np.zeros(1, bool))
    # A copy of the containers, since the user's function may edit them in place.
    projected = projection(jax.tree.map(lambda leaf: leaf, free))
    _leaves.check_inexact(projected, "projection(params)")
    _check_layout(free, projected)
    pairs = zip(leaves, jax.tree.leaves(projected), strict=True)
    return Projected(projected, np.array([old is not new for old, new in pairs]))


def rounding_error(free: Tree, projected: Tree, is_touched: ArrayLike) -> jax.Array:
    """Returns the length below which z − P(z) has no direction that can be trusted.

    It is 6e-6 of the points' lengths in float32 and 2e-12 in float64, which is over 50
    times the error of Optax's projection on the simplex.
    """
    lengths = _blocks.norms("leaf", free) + _blocks.norms("leaf", projected)
    epsilons = [float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(free)]
    errors = lengths * _blocks.per_leaf([eps**0.75 for eps in epsilons], lengths)
    return _blocks.norms("global", jnp.where(is_touched, errors, 0))


def without_residue(
    corrected: Tree, grads: Tree, free: Tree, outside: Tree, normal: Tree, params: Tree
) -> Tree:
    """Zeroes what is left of a gradient along the normal, if it may all be rounding.

    An optimizer that knows no scale would make a full step of it. Coordinates in which
    the normal is 0 were not corrected, so they neither count nor change.
    """

    def length(tree: Tree) -> jax.Array:
        moved = jax.tree.map(lambda x, n: jnp.where(n == 0, 0, x), tree, normal)
        return _blocks.norms("global", moved)

    epsilon = max(
        (float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(free)), default=0
    )
    distance = _gradients.infinite_if_zero(length(outside))
    # By this angle the normal may be off. The cap keeps a short z − x from hiding much.
    angle = jnp.minimum(
        _LAST_BITS * epsilon * (1 + length(free) / distance), epsilon**0.5
    )
    if any(map(_leaves.is_half_precision, jax.tree.leaves(params))):
        angle += _free_point.HALF_PRECISION_ERROR
    is_residue = length(corrected) <= angle * length(grads)
    is_residue &= jnp.isfinite(length(corrected))
    return jax.tree.map(
        lambda g, n: jnp.where(is_residue & (n != 0), 0, g), corrected, normal
    )


def _check_layout(free: Tree, projected: Tree) -> None:
    given, found = _layout(free), _layout(projected)
    changes = [
        f"params{path} went from {given.get(path, 'absent')} to "
        f"{found.get(path, 'absent')}"
        for path in given | found
        if given.get(path) != found.get(path)
    ]
    before: object = jax.tree.structure(free)
    after: object = jax.tree.structure(projected)
    if changes or before != after:
        detail = "; ".join(changes[:5]) or f"{before} became {after}"
        raise ValueError(
            f"projection must return the tree and shapes that it is given: {detail}."
        )


def _layout(tree: Tree) -> dict[str, str]:
    return {
        jax.tree_util.keystr(path): "complex " * jnp.iscomplexobj(x) + f"{jnp.shape(x)}"
        for path, x in jax.tree.leaves_with_path(tree)
    }
