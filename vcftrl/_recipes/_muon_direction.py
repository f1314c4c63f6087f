"""The direction of `auto_muon`: Optax's Muon on matrices, and its Adam on the rest.

They are called leaf by leaf on moments that we keep, so that a saved state does not
depend on how Optax lays out its own.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from optax.contrib import MuonDimensionNumbers

from vcftrl._numerics import _blocks, _leaves, _summation
from vcftrl._numerics._devices import Devices
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes import _spikes
from vcftrl._whitening._stacks import Axes

# Chosen on the benchmark's design workloads. Short runs do better with less momentum.
_FIRST_MOMENTUM, _LAST_MOMENTUM = 0.9, 0.96
_SHORT_RUN = 400  # steps, after which 1 − β shrinks as a power of their number
_MOMENTUM_POWER = 0.3
_SECOND_MOMENT = 0.99
MATRIX_RMS = 0.2  # about that of Adam's updates

# Keller Jordan's, and Optax's default. Asking Optax would compute on a device.
_NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315


class MomentsState(NamedTuple):
    """Averages of the normalized gradient, and of its square where Adam runs."""

    samples: jax.Array  # a scalar, or of shape (1,) as the mark of `_choice`
    usual_norms: jax.Array  # the root mean square of each leaf's recent gradient norms
    first_moment: Tree
    second_moment: Tree

    def is_orthogonalized(self) -> list[bool]:
        """Returns for each leaf whether it is."""
        return lacks_second_moment(self.first_moment, self.second_moment)

    def is_marked(self) -> bool:
        """Reads the mark. A shape is known under jit, and every format saves it."""
        return jnp.ndim(self.samples) == jnp.ndim(self.usual_norms)


def lacks_second_moment(first: Tree, second: Tree) -> list[bool]:
    """Returns a flag for each leaf of the first."""
    structure: Any = jax.tree.structure(first)
    # Flax's bytes bring a `MaskedNode` back as an empty dictionary.
    return [not jax.tree.leaves(x) for x in structure.flatten_up_to(second)]


def direction(axes: Axes, is_marked: bool) -> optax.GradientTransformationExtraArgs:
    """Returns the optimizer at rate 1, for working copies with these leaves' axes.

    A gradient whose squared norm is not finite leaves the state as it is, and gives an
    update of no meaning.
    """
    return optax.GradientTransformationExtraArgs(
        functools.partial(_init, axes, is_marked),
        lambda grads, state, params=None, **_: _update(axes, grads, state),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _init(axes: Axes, is_marked: bool, points: Tree) -> MomentsState:
    zeros, structure = jax.tree.flatten(_leaves.working_zeros(points))
    squares = [
        leaf if sides is None else optax.MaskedNode()
        for sides, leaf in zip(axes, zeros, strict=True)
    ]
    return MomentsState(
        jnp.zeros((1,) if is_marked else (), jnp.int32),
        _blocks.zeros("leaf", zeros),
        *(jax.tree.unflatten(structure, leaves) for leaves in (zeros, squares)),
    )


@functools.partial(jax.jit, static_argnums=0)
def _update(axes: Axes, grads: Tree, state: MomentsState) -> tuple[Tree, MomentsState]:
    grads, usual_norms, is_good = _spikes.normalized(
        grads, state.usual_norms, state.samples
    )
    decays = _decays(is_good, state.samples, usual_norms.dtype)

    def step(
        sides: MuonDimensionNumbers | None,
        grad: jax.Array,
        first: jax.Array,
        second: Tree,
    ) -> tuple[jax.Array, jax.Array, Tree]:
        count = state.samples.reshape(()).astype(grad.dtype)
        if sides is None:
            return _adam(decays.astype(grad.dtype), count, grad, first, second)
        return *_orthogonalized(
            sides, decays[0].astype(grad.dtype), count, grad, first
        ), second

    structure: Any = jax.tree.structure(grads)
    trees = grads, state.first_moment, state.second_moment
    results = list(map(step, axes, *map(structure.flatten_up_to, trees)))
    updates, first, second = (
        jax.tree.unflatten(structure, [result[i] for result in results])
        for i in range(3)
    )
    samples = _summation.count_if(is_good, state.samples)
    return updates, MomentsState(samples, usual_norms, first, second)


def _decays(is_good: jax.Array, samples: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Returns the two moments' decays, which in a bad step are 1 and so keep them."""
    length = jnp.maximum((samples.reshape(()).astype(dtype) + 1) / _SHORT_RUN, 1)
    first = 1 - (1 - _FIRST_MOMENTUM) * length**-_MOMENTUM_POWER
    first = jnp.minimum(first, _LAST_MOMENTUM)
    return jnp.where(
        is_good, jnp.stack([first, jnp.full_like(first, _SECOND_MOMENT)]), 1
    )


@jax.jit
def _adam(
    decays: jax.Array,
    count: jax.Array,
    grad: jax.Array,
    first: jax.Array,
    second: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    adam = optax.scale_by_adam(decays[0], decays[1], eps_root=1e-20, nesterov=True)
    update, state = adam.update(grad, optax.ScaleByAdamState(count, first, second))
    return -update, state.mu, state.nu


@functools.partial(jax.jit, static_argnums=0)
def _orthogonalized(
    sides: MuonDimensionNumbers,
    beta: jax.Array,
    count: jax.Array,
    grad: jax.Array,
    first: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    muon = functools.partial(
        optax.contrib.scale_by_muon, weight_dimension_numbers=sides
    )
    coefficients = np.asarray(_NEWTON_SCHULZ, grad.dtype)
    longest = max(math.prod(grad.shape[axis] for axis in side) for side in sides)

    def step(beta: Any, count: jax.Array, grad: jax.Array, first: jax.Array) -> Tree:
        state = optax.contrib.MuonState(count, first, jnp.asarray(coefficients))
        update, state = muon(beta=beta).update(grad, state)
        return -MATRIX_RMS * longest**0.5 * update, state.mu

    specs = (jax.typeof(first).sharding.spec,) * 2
    return Devices.of([first]).freely(step, specs, beta, count, grad, first)
