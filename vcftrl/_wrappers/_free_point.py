"""One buffer for z − x, from the parameters x to the free point of `constrained`.

For a half-precision leaf that difference has two parts, which must stay apart:
z − P(z), whose direction matters, and P(z) − x, which is rounding. Each gets 16 bits of
a word. The second also lets steps far below the leaf's last bit add up.
"""

import jax
import jax.numpy as jnp
import numpy as np

from vcftrl._numerics import _leaves, _rounding
from vcftrl._numerics._leaves import Tree

_HALF_WORD = np.uint32(16)
HALF_PRECISION_ERROR = 2.0**-8  # relative, of z − P(z) in its 16 bits


def zeros(params: Tree) -> Tree:
    """Returns the buffer for z = x."""
    return jax.tree.map(
        lambda zero, x: (
            zero.astype(jnp.uint32) if _leaves.is_half_precision(x) else zero
        ),
        _leaves.working_zeros(params),
        params,
    )


def unpack(overhang: Tree) -> tuple[Tree, Tree]:
    """Returns z − P(z) and P(z) − x, in working form."""

    def outside(leaf: jax.Array) -> jax.Array:
        return _as_float(leaf >> _HALF_WORD << _HALF_WORD) if _is_packed(leaf) else leaf

    def rest(leaf: jax.Array) -> jax.Array:
        return (
            _as_float(leaf << _HALF_WORD) if _is_packed(leaf) else jnp.zeros_like(leaf)
        )

    return jax.tree.map(outside, overhang), jax.tree.map(rest, overhang)


def land(
    projected: Tree, outside: Tree, params: Tree, grads: Tree, overhang: Tree
) -> tuple[Tree, Tree]:
    """Returns the updates that take `params` to P(z), and the buffer after them."""
    points = _leaves.working_copy(params, "params", projected)
    # The update must hold −x exactly, for a coordinate to reach exactly 0.
    like = jax.tree.map(lambda x, g: g if g.itemsize > x.itemsize else x, params, grads)

    def move(target: jax.Array, point: jax.Array, *dtypes: jax.Array) -> jax.Array:
        param, update = dtypes
        target = _rounding.nearest(target, param)
        move = _rounding.nearest(target - point, update)
        # Rounding must not carry a coordinate past a bound, or from a floor to 0.
        beyond = jnp.sign(move) * (_rounding.nearest(point + move, param) - target)
        shorter = move * (1 - float(jnp.finfo(update.dtype).eps))
        return jnp.where(beyond > 0, _rounding.nearest(shorter, update), move)

    def store(old: jax.Array, param: jax.Array, *arrays: jax.Array) -> jax.Array:
        outside, target, point, move = arrays
        if not _is_packed(old):
            return outside
        return _pack(outside, target - _rounding.nearest(point + move, param))

    moves = jax.tree.map(move, projected, points, params, like)
    return _leaves.cast_like(moves, like), jax.tree.map(
        store, overhang, params, outside, projected, points, moves
    )


def _pack(outside: jax.Array, rest: jax.Array) -> jax.Array:
    def rounded(value: jax.Array) -> jax.Array:
        return jax.lax.reduce_precision(value, exponent_bits=8, mantissa_bits=7)

    high = rounded(outside)
    low = rounded(rest + (outside - high))
    return _as_bits(high) | _as_bits(low) >> _HALF_WORD


def _is_packed(leaf: jax.Array) -> bool:
    return leaf.dtype == jnp.uint32


def _as_float(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def _as_bits(value: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(value, jnp.uint32)
