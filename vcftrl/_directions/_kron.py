"""The direction of `auto_kron`: a long momentum, whitened on matrices.

On the other leaves it is divided by each coordinate's root mean square, as in Adam.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from vcftrl._directions import _moments
from vcftrl._directions._whitening import _stacks, _whitener
from vcftrl._directions._whitening._stacks import Axes
from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _blocks, _leaves, _summation
from vcftrl._numerics._leaves import Tree

# Chosen on the benchmark's design workloads.
_FIRST_MOMENTUM, _LAST_MOMENTUM = 0.9, 0.98
_MOMENTUM_PARTS = 16  # between those, it spans one such part of the steps so far
_FRESH = 0.5  # times √(1 − β): the latest gradient's extra weight
# Times the usual norm. Adam's steps shrink after a spike, but whitened ones keep their
# length, and follow the spike for as long as the momentum holds it.
_MATRIX_NORM = 3.0


class KronState(NamedTuple):
    """Averages of the normalized gradient, and the factors that whiten the first."""

    samples: jax.Array
    usual_norms: jax.Array  # the root mean square of each leaf's recent gradient norms
    first_moment: Tree
    second_moment: Tree
    # By the matrices' shape. With no matrix it is a scalar, which
    # `optax.tree.map_params` can then match with any state's factors.
    factors: Any


def scale_by_kron(
    *,
    matrices: Tree | Callable[[optax.Params], Tree] | None = None,
    mu_dtype: DTypeLike | None = None,
) -> optax.GradientTransformation:
    """Whitens the momentum of each kernel: the direction of `auto_kron`, with no rate.

    Put it in place of `optax.scale_by_adam()`, and keep the rest of the chain.

    Each kernel keeps two symmetric factors, which are nudged every fourth step so that
    $L N R$ is white, for its momentum $N$. That is its update, scaled to a root mean
    square of 0.2 so that Adam's rates are a fair first guess. Embeddings, heads and
    vectors get a form of Adam. It does not depend on the scale of the loss, and a
    gradient that is not finite leaves the state as it is.

    Args:
        matrices: Overrides which leaves are whitened, as in `matrix_axes`, which also
            shows the choice.
        mu_dtype: That of the momentum. `jnp.bfloat16` saves two bytes a parameter. By
            default it is float32, or float64 for such parameters.

    Returns:
        A transformation whose updates point uphill, as `scale_by_adam`'s do.

    Examples:
        >>> import jax.numpy as jnp, optax, vcftrl
        >>> optimizer = optax.chain(
        ...     vcftrl.scale_by_kron(matrices=True),
        ...     optax.add_decayed_weights(0.1),
        ...     optax.scale_by_learning_rate(optax.linear_schedule(0.01, 0, 1000)),
        ... )
        >>> kernel = jnp.zeros((4, 3))
        >>> update, _ = optimizer.update(kernel + 50, optimizer.init(kernel), kernel)
        >>> print(f"{update[0, 0]:.3f}")
        -0.002

    References:
        Li, [Preconditioned Stochastic Gradient
        Descent](https://arxiv.org/abs/1512.04202), 2015.
    """
    _moments.check_dtype(mu_dtype)

    def init(params: optax.Params) -> KronState:
        params = _leaves.checked_params(params)
        axes = tuple(role.axes for role in _choice.roles(params, matrices))
        _choice.warn_if_guessed(params, matrices)
        return _init(axes, mu_dtype, params)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, KronState]:
        _leaves.check_fit(updates, "grads", state.first_moment)
        is_whitened = _moments.lacks_second(state.first_moment, state.second_moment)
        axes = _choice.axes_of_state(updates, matrices, is_whitened, is_marked=True)
        return _update(axes, updates, state)

    return optax.GradientTransformation(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _init(axes: Axes, mu_dtype: DTypeLike | None, params: Tree) -> KronState:
    first, second = _moments.zeros(axes, mu_dtype, params)
    zeros = jax.tree.leaves(_leaves.widened(first))
    stacks = _stacks.stacks(axes, zeros)
    return KronState(
        samples=jnp.zeros((), jnp.int32),
        usual_norms=_blocks.zeros("leaf", zeros),
        first_moment=first,
        second_moment=second,
        factors=_whitener.init(stacks, zeros) if stacks else jnp.zeros((), jnp.int32),
    )


@functools.partial(jax.jit, static_argnums=0)
def _update(axes: Axes, given: Tree, state: KronState) -> tuple[Tree, KronState]:
    grads = _leaves.working_copy(given, "grads", _leaves.widened(state.first_moment))
    usual_norms = state.usual_norms
    most = [_moments.LARGEST_NORM if a is None else _MATRIX_NORM for a in axes]
    grads, usual_norms, is_good = _moments.normalized(
        grads, usual_norms, state.samples, _blocks.per_leaf(most, usual_norms)
    )
    weights = _weights(is_good, state.samples.astype(usual_norms.dtype))
    structure: Any = jax.tree.structure(grads)
    leaves = jax.tree.leaves(grads)
    trees = grads, state.first_moment, state.second_moment
    results = [
        _averaged(weights, grad, first, second if sides is None else None)
        for sides, grad, first, second in zip(
            axes, *map(structure.flatten_up_to, trees), strict=True
        )
    ]
    updates, first, second = ([result[i] for result in results] for i in range(3))

    factors, stacks = state.factors, _stacks.stacks(axes, updates)
    if stacks:
        factors = _whitener.fitted(stacks, updates, factors)
        kernels, factors = _whitener.update(
            stacks, jax.lax.stop_gradient(updates), factors, state.samples, is_good
        )
        for position, kernel in kernels.items():
            # Whitening would keep a fading momentum at full length for good.
            kernel = jnp.where(leaves[position] == 0, 0, _moments.MATRIX_RMS * kernel)
            updates[position] = _moments.rescaling(kernel, updates[position])
    return _leaves.cast_like(structure.unflatten(updates), given), KronState(
        _summation.count_if(is_good, state.samples),
        usual_norms,
        structure.unflatten(first),
        structure.unflatten(second),
        factors,
    )


def _weights(is_good: jax.Array, done: jax.Array) -> jax.Array:
    """Returns a gradient's weight in each moment, and its extra one in the update."""
    beta = jnp.maximum(done / (done + _MOMENTUM_PARTS), _FIRST_MOMENTUM)
    beta = jnp.minimum(beta, _LAST_MOMENTUM)
    decays = jnp.stack([beta, jnp.full_like(beta, _moments.SECOND_MOMENT)])
    mixing = (1 - decays) / (1 - decays ** (done + 1))  # with Adam's bias correction
    return jnp.append(jnp.where(is_good, mixing, 0), _FRESH * jnp.sqrt(1 - beta))


@jax.jit
def _averaged(
    weights: jax.Array, grad: jax.Array, first: jax.Array, second: jax.Array | None
) -> tuple[jax.Array, jax.Array, Any]:
    """Returns one leaf's update, before any whitening, and its new moments."""
    mixing, square_mixing, fresh = weights.astype(grad.dtype)
    mean = first.astype(grad.dtype)
    mean += mixing * (grad - mean)
    blend, first = mean + fresh * (grad - mean), mean.astype(first.dtype)
    if second is None:
        return blend, first, optax.MaskedNode()
    second += square_mixing * (grad * grad - second)
    return blend * jax.lax.rsqrt(second + 1e-16), first, second
