"""The direction of `auto`: a long momentum, over each coordinate's recent maximum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _gradients, _leaves
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree

# Chosen on the benchmark's small design tasks.
_MOMENTUM_PARTS = 16  # the average spans about one such part of the steps so far


class AveragesState(NamedTuple):
    """What each coordinate remembers of its gradients."""

    samples: jax.Array
    recent_max: Tree  # G
    mean_grad: Tree  # m


def scale_by_peak(momentum: ArrayLike | None) -> optax.GradientTransformation:
    """Returns the direction, with Optax's sign."""

    def update(
        grads: Tree, state: AveragesState, params: Tree = None
    ) -> tuple[Tree, AveragesState]:
        dtype = _leaves.working_dtype(state.mean_grad)
        return _update(_arguments.host_numbers_as(dtype, momentum), grads, state)

    return optax.GradientTransformation(_init, update)


@jax.jit
def _init(params: Tree) -> AveragesState:
    zeros = _leaves.working_zeros(params)
    return AveragesState(jnp.zeros((), jnp.int32), zeros, zeros)


@jax.jit
def _update(
    momentum: ArrayLike | None, given: Tree, state: AveragesState
) -> tuple[Tree, AveragesState]:
    grads = _leaves.working_copy(given, "grads", state.mean_grad)
    done = state.samples.astype(_leaves.working_dtype(grads))
    if momentum is None:
        mixing = _MOMENTUM_PARTS / (done + _MOMENTUM_PARTS)
    else:
        beta = as_real(momentum, done.dtype)
        mixing = (1 - beta) / (1 - beta ** (done + 1))  # with Adam's bias correction
    scalars = jnp.square(done / (done + 1)), mixing, jnp.sqrt(mixing / 2)
    results = jax.tree.map(functools.partial(_step, scalars), grads, *state[1:])
    # `jax.tree.transpose` refuses an empty tree in JAX 0.10 and earlier.
    updates, *averages = (
        jax.tree.map(lambda _, result, i=i: result[i], grads, results) for i in range(3)
    )
    samples = optax.safe_increment(state.samples)
    return _leaves.cast_like(updates, given), AveragesState(samples, *averages)


@jax.jit
def _step(
    scalars: tuple[jax.Array, ...],
    grad: jax.Array,
    recent_max: jax.Array,
    mean_grad: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns one leaf's update, and its new G and m."""
    forgetting, mixing, fresh = (x.astype(grad.dtype) for x in scalars)
    recent_max = jax.lax.stop_gradient(jnp.maximum(forgetting * recent_max, abs(grad)))
    mean_grad += mixing * (grad - mean_grad)
    blend = mean_grad + fresh * (grad - mean_grad)
    return blend / _gradients.infinite_if_zero(recent_max), recent_max, mean_grad
