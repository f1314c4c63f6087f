"""The direction of `auto`: a long momentum, over each coordinate's recent maximum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _gradients, _leaves, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree

# Chosen on the benchmark's small design tasks.
_MOMENTUM_PARTS = 16  # the average spans about one such part of the steps so far


class AveragesState(NamedTuple):
    """What each coordinate remembers of its gradients."""

    samples: jax.Array
    recent_max: Tree  # G
    mean_grad: Tree  # m


def direction(momentum: ArrayLike | None) -> optax.GradientTransformationExtraArgs:
    """Returns the optimizer at rate 1, for working copies.

    It takes `kept_share` of each gradient. A share of 0 leaves the state as it is.
    """

    def update(
        grads: Tree, state: AveragesState, params: Tree, *, kept_share: jax.Array
    ) -> tuple[Tree, AveragesState]:
        beta = _arguments.host_numbers_as(kept_share.dtype, momentum)
        return _update(beta, kept_share, grads, state)

    return optax.GradientTransformationExtraArgs(_init, update)


@jax.jit
def _init(points: Tree) -> AveragesState:
    zeros = _leaves.working_zeros(points)
    return AveragesState(jnp.zeros((), jnp.int32), zeros, zeros)


@jax.jit
def _update(
    momentum: ArrayLike | None, share: jax.Array, grads: Tree, state: AveragesState
) -> tuple[Tree, AveragesState]:
    live, done = share > 0, state.samples.astype(share.dtype)
    if momentum is None:
        mixing = _MOMENTUM_PARTS / (done + _MOMENTUM_PARTS)
    else:
        beta = as_real(momentum, done.dtype)
        mixing = (1 - beta) / (1 - beta ** (done + 1))  # with Adam's bias correction
    forgetting = jnp.where(live, jnp.square(done / (done + 1)), 1)
    scalars = share, forgetting, jnp.where(live, mixing, 0), jnp.sqrt(mixing / 2)
    results = jax.tree.map(functools.partial(_step, scalars), grads, *state[1:])
    updates, *averages = (
        jax.tree.map(lambda _, result, i=i: result[i], grads, results) for i in range(3)
    )
    return updates, AveragesState(_summation.count_if(live, state.samples), *averages)


@jax.jit
def _step(
    scalars: tuple[jax.Array, ...],
    grad: jax.Array,
    recent_max: jax.Array,
    mean_grad: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns one leaf's update, and its new G and m."""
    share, forgetting, mixing, fresh = (x.astype(grad.dtype) for x in scalars)
    grad = share * jnp.where(share > 0, grad, 0)
    recent_max = jnp.maximum(forgetting * recent_max, jnp.abs(grad))
    mean_grad += mixing * (grad - mean_grad)
    blend = mean_grad + fresh * (grad - mean_grad)
    return -blend / _gradients.infinite_if_zero(recent_max), recent_max, mean_grad
