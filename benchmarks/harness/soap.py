"""SOAP: Adam in the eigenbasis of Shampoo's factors, which Optax lacks.

The method is from Vyas and colleagues, "SOAP: Improving and Stabilizing Shampoo using
Adam" (2024). The first step only finds the bases, and moves nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from benchmarks.harness.workload import Params


class _Moments(NamedTuple):
    """One matrix's. A side that is not rotated has None as its factor and basis."""

    first: jax.Array  # both moments are in the rotated coordinates
    second: jax.Array
    factors: list[jax.Array | None]
    bases: list[jax.Array | None]


def _as_matrices(leaf: jax.Array, axes: Any) -> jax.Array:
    """Has shape (stack, rows, columns). A leaf with no axes becomes one row."""
    if axes is None:
        return leaf.reshape(1, 1, -1)
    sides = [np.atleast_1d(side) % leaf.ndim for side in axes]
    inner = np.concatenate(sides).tolist()
    moved = jnp.moveaxis(leaf, inner, range(-len(inner), 0))
    return moved.reshape(-1, *(np.take(leaf.shape, side).prod() for side in sides))


def _rotated(x: jax.Array, bases: list[jax.Array | None]) -> jax.Array:
    left, right = bases
    x = x if left is None else left.T @ x
    return x if right is None else x @ right


def _restored(x: jax.Array, bases: list[jax.Array | None]) -> jax.Array:
    return _rotated(x, jax.tree.map(jnp.transpose, bases))


def _with_exact_bases(moments: _Moments) -> _Moments:
    bases = jax.tree.map(lambda f: jnp.linalg.eigh(f)[1][:, ::-1], moments.factors)
    return moments._replace(bases=bases)


def _with_refreshed_bases(moments: _Moments) -> _Moments:
    """One power iteration, with the columns in order of their eigenvalues."""
    first, second, factors, old = moments
    bases = list(old)
    for side, (factor, basis) in enumerate(zip(factors, old, strict=True)):
        if factor is not None:
            product = factor @ basis
            order = jnp.argsort(-jnp.sum(basis * product, axis=0))
            bases[side] = jnp.linalg.qr(product[:, order])[0]
            second = jnp.take(second, order, axis=side)
    return _Moments(_rotated(_restored(first, old), bases), second, factors, bases)


@jax.custom_batching.custom_vmap
def _shared(is_due: jax.Array) -> jax.Array:
    """Replicas are all at one step. If JAX did not know, it would run both branches."""
    return is_due


_shared.def_vmap(lambda _, __, is_due: (is_due[0], False))


def _when(is_due: jax.Array, change: Any, moments: list[_Moments]) -> list[_Moments]:
    return jax.lax.cond(
        _shared(is_due), lambda: [*map(jax.vmap(change), moments)], lambda: moments
    )


def soap(
    b1: float = 0.95, b2: float = 0.99, every: int = 10, longest_side: int = 1024
) -> optax.GradientTransformation:
    """Goes downhill with rate 1. Heads and embeddings are rotated too, vectors not."""

    def axes_of(params: Params) -> list[Any]:
        chosen = vcftrl.matrix_axes(params, True)
        return jax.tree.structure(params).flatten_up_to(chosen)

    def start(leaf: jax.Array, axes: Any) -> _Moments:
        def one(zeros: jax.Array) -> _Moments:
            bases = [
                jnp.eye(side) if axes and side <= longest_side else None
                for side in zeros.shape
            ]
            return _Moments(zeros, zeros, optax.tree.zeros_like(bases), bases)

        return jax.vmap(one)(_as_matrices(jnp.zeros_like(leaf), axes))

    def init(params: Params) -> Any:
        moments = list(map(start, jax.tree.leaves(params), axes_of(params)))
        return jnp.zeros((), jnp.int32), moments

    def step(grad: jax.Array, old: _Moments, count: jax.Array) -> Any:
        seen = _rotated(grad, old.bases) * (count > 0)
        first = b1 * old.first + (1 - b1) * seen
        second = b2 * old.second + (1 - b2) * seen**2
        t = jnp.maximum(count, 1)
        adam = first / (1 - b1**t) / (jnp.sqrt(second / (1 - b2**t)) + 1e-8)
        factors = [
            None if factor is None else b2 * factor + (1 - b2) * (g @ g.T)
            for factor, g in zip(old.factors, (grad, grad.T), strict=True)
        ]
        return -_restored(adam, old.bases), _Moments(first, second, factors, old.bases)

    def move(grad: jax.Array, axes: Any, old: _Moments, count: jax.Array) -> Any:
        matrices, pull_back = jax.vjp(lambda leaf: _as_matrices(leaf, axes), grad)
        direction, new = jax.vmap(step, (0, 0, None))(matrices, old, count)
        return pull_back(direction)[0], new

    def update(grads: Params, state: Any, params: Params = None) -> Any:
        count, moments = state
        leaves, structure = jax.tree.flatten(grads)
        pairs = map(move, leaves, axes_of(grads), moments, [count] * len(leaves))
        directions, moments = map(list, zip(*pairs, strict=True))
        moments = _when(count == 0, _with_exact_bases, moments)
        is_due = (count > 0) & (count % every == 0)
        moments = _when(is_due, _with_refreshed_bases, moments)
        return structure.unflatten(directions), (count + 1, moments)

    return optax.GradientTransformation(init, update)
