"""The direction of `auto_kron`: a long momentum, whitened on matrices.

On the other leaves it is divided by each coordinate's root mean square, as in Adam.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl._numerics import _blocks, _leaves, _summation
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes import _spikes
from vcftrl._recipes._muon_direction import MATRIX_RMS, lacks_second_moment
from vcftrl._whitening import _stacks, _whitener
from vcftrl._whitening._stacks import Axes

# Chosen on the benchmark's design workloads.
_FIRST_MOMENTUM, _LAST_MOMENTUM = 0.9, 0.98
_MOMENTUM_PARTS = 16  # between those, it spans one such part of the steps so far
_FRESH = 0.5  # times √(1 − β): the latest gradient's extra weight
_SECOND_MOMENT = 0.99
# Times the usual norm. Adam's steps shrink after a spike, but whitened ones keep their
# length, and follow the spike for as long as the momentum holds it.
_MATRIX_CLIP = 3.0


class KronState(NamedTuple):
    """Averages of the normalized gradient, and the factors that whiten the first."""

    samples: jax.Array
    usual_norms: jax.Array  # the root mean square of each leaf's recent gradient norms
    first_moment: Tree
    second_moment: Tree
    # By the matrices' shape. With no matrix it is a scalar, which
    # `optax.tree.map_params` can then match with any state's factors.
    factors: Any

    def is_whitened(self) -> list[bool]:
        """Returns for each leaf whether it is."""
        return lacks_second_moment(self.first_moment, self.second_moment)


def direction(axes: Axes) -> optax.GradientTransformationExtraArgs:
    """Returns the optimizer at rate 1, for working copies with these leaves' axes.

    A gradient whose squared norm is not finite leaves the state as it is.
    """
    return optax.GradientTransformationExtraArgs(
        functools.partial(_init, axes),
        lambda grads, state, params=None, **_: _update(axes, grads, state),
    )


@functools.partial(jax.jit, static_argnums=0)
def _init(axes: Axes, points: Tree) -> KronState:
    zeros, structure = jax.tree.flatten(_leaves.working_zeros(points))
    squares = [
        leaf if sides is None else optax.MaskedNode()
        for sides, leaf in zip(axes, zeros, strict=True)
    ]
    stacks = _stacks.stacks(axes, zeros)
    return KronState(
        samples=jnp.zeros((), jnp.int32),
        usual_norms=_blocks.zeros("leaf", zeros),
        first_moment=jax.tree.unflatten(structure, zeros),
        second_moment=jax.tree.unflatten(structure, squares),
        factors=_whitener.init(stacks, zeros) if stacks else jnp.zeros((), jnp.int32),
    )


@functools.partial(jax.jit, static_argnums=0)
def _update(axes: Axes, grads: Tree, state: KronState) -> tuple[Tree, KronState]:
    usual_norms = state.usual_norms
    clips = [_spikes.CLIP if sides is None else _MATRIX_CLIP for sides in axes]
    grads, usual_norms, is_good = _spikes.normalized(
        grads, usual_norms, state.samples, _blocks.per_leaf(clips, usual_norms)
    )
    weights = _weights(is_good, state.samples.astype(usual_norms.dtype))
    structure: Any = jax.tree.structure(grads)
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
        _check_fit(stacks, factors)
        kernels, factors = _whitener.update(
            stacks, updates, factors, state.samples, is_good
        )
        for position, kernel in kernels.items():
            updates[position] = MATRIX_RMS * kernel
    return structure.unflatten(updates), KronState(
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
    decays = jnp.stack([beta, jnp.full_like(beta, _SECOND_MOMENT)])
    mixing = (1 - decays) / (1 - decays ** (done + 1))  # with Adam's bias correction
    return jnp.append(jnp.where(is_good, mixing, 0), _FRESH * jnp.sqrt(1 - beta))


@jax.jit
def _averaged(
    weights: jax.Array, grad: jax.Array, first: jax.Array, second: jax.Array | None
) -> tuple[jax.Array, jax.Array, Any]:
    """Returns one leaf's update, before any whitening, and its new moments."""
    mixing, square_mixing, fresh = weights.astype(grad.dtype)
    first += mixing * (grad - first)
    downhill = fresh * (first - grad) - first
    if second is None:
        return downhill, first, optax.MaskedNode()
    second += square_mixing * (grad * grad - second)
    return downhill * jax.lax.rsqrt(second + 1e-16), first, second


def _check_fit(stacks: list[_stacks.Stack], factors: Any) -> None:
    found = {name: len(pair[0]) for name, pair in factors.items()}
    wanted = {stack.name: stack.shape[0] for stack in stacks}
    if found != wanted:
        raise ValueError(
            f"The state was made for another choice of matrices: it has {found} of "
            f"each shape, and not {wanted}. Pass the same matrices as then, or call "
            "init again."
        )
