"""Two symmetric factors for each matrix N, nudged until L N R is white.

This follows Xi-Lin Li's PSGD with Kronecker factors, applied to a momentum. L is block
diagonal. Arrays have an axis for the stack, one for the blocks, and a block's two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from vcftrl._directions._whitening._stacks import Stack
from vcftrl._numerics import _blocks

# Chosen on the benchmark's design workloads.
_NUDGE = 0.3
# The leak towards the identity limits how far a faint direction is amplified. Short
# runs gain from a small one, but in long runs it spoils ReLU networks.
_FIRST_LEAK, _LAST_LEAK = 0.001, 0.02
_LEAK_STEPS = 1000  # in which it grows by the first

_PROBES, _POWER_MARGIN = 4, 1.1
_NEGLIGIBLE = 1e-12  # beside the norm of a gradient, which is about 1


class Factors(NamedTuple):
    """The blocks of L, and R as one block."""

    long_side: jax.Array
    short_side: jax.Array


def shapes(stack: Stack) -> list[tuple[int, ...]]:
    """Returns those of its two factors."""
    count, blocks, rows, columns = stack.shape
    return [(count, blocks, rows, rows), (count, 1, columns, columns)]


def init(stack: Stack, zero: jax.Array) -> Factors:
    """Returns identities, which vary between runs and shards as the scalar does."""
    return Factors._make(
        jnp.broadcast_to(zero + _identity(stack, side, zero.dtype), shape)
        for side, shape in enumerate(shapes(stack))
    )


def _identity(stack: Stack, side: int, dtype: DTypeLike) -> jax.Array:
    """It is 0 in the rows that pad the last block, and so then is the factor."""
    blocks, size = shapes(stack)[side][1:3]
    is_real = np.arange(blocks * size).reshape(1, blocks, size, 1) < stack.long
    return (jnp.eye(size, dtype=bool)[None, None] & is_real).astype(dtype)


def whitened(factors: Factors, matrices: jax.Array) -> jax.Array:
    """Returns L N R."""
    matrices = _product(factors.long_side, matrices)
    return _product(matrices, factors.short_side[:, 0], ((3,), (1,)), batch=(0,))


def inverse_norms(matrices: jax.Array) -> jax.Array:
    """Returns 1/‖A‖ for each, but less for what remains of a fading momentum."""
    squares = jnp.sum(matrices * matrices, axis=(1, 2, 3), keepdims=True)
    return jax.lax.rsqrt(squares + _NEGLIGIBLE**2)


def nudged(
    stack: Stack,
    side: int,
    white: jax.Array,
    scales: jax.Array,
    done: jax.Array,
    factor: jax.Array,
) -> jax.Array:
    """Returns the factor of side 0 or 1 after a step towards whitening `white`.

    `scales` are its `inverse_norms`.
    """
    identity = _identity(stack, side, factor.dtype)
    if side:
        gram = _product(white, white, ((1, 2), (1, 2)), batch=(0,))[:, None]
    else:
        gram = _product(white, white, ((3,), (3,)))
    size = stack.shape[3] if side else stack.long
    gram *= size * scales**2
    step = (gram - identity) * (_NUDGE / (1 + _largest_eigenvalue(gram)))

    # This is (I − P) L (I − P), which stays positive definite. Only the change is a
    # product, so a product in bfloat16 does not round L itself.
    change = _product(step, factor)
    change -= _product(change, step) / 2
    factor -= change + change.mT

    age = 1 + done.astype(factor.dtype) / _LEAK_STEPS
    leak = jnp.minimum(_FIRST_LEAK * age, _LAST_LEAK)
    trace = jnp.sum(factor * identity, axis=(1, 2, 3), keepdims=True)
    return factor * ((1 - leak) * size / trace) + leak * identity


def _largest_eigenvalue(gram: jax.Array) -> jax.Array:
    """Estimates it over each matrix's blocks, by three power iterations."""
    places = np.arange(1.0, gram.shape[-1] + 1)
    # Chirps, which are as good as random vectors and the same in every release.
    probes = np.sin(np.outer(places**2, np.arange(1, _PROBES + 1))).astype(gram.dtype)
    once = _product(gram, probes, ((3,), (0,)), batch=())
    twice = _product(gram, once)
    thrice = _product(gram, twice)
    before, after = (
        jnp.sum(x * x, axis=(1, 2, 3), keepdims=True) for x in (twice, thrice)
    )
    return _POWER_MARGIN * _blocks.root(after / (before + _NEGLIGIBLE))


def _product(
    left: jax.Array,
    right: ArrayLike,
    summed: tuple[tuple[int, ...], tuple[int, ...]] = ((3,), (2,)),
    batch: tuple[int, ...] = (0, 1),
) -> jax.Array:
    """Multiplies at JAX's default precision, which on a TPU is bfloat16's."""
    # `einsum` may swap the operands, and then pays for transposes.
    return jax.lax.dot_general(left, right, (summed, (batch, batch)))
