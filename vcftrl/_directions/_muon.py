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

from vcftrl._directions import _moments
from vcftrl._directions._whitening._stacks import Axes
from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._devices import Devices
from vcftrl._numerics._leaves import Tree

# Chosen on the benchmark's design workloads. Short runs do better with less momentum.
_FIRST_MOMENTUM, _LAST_MOMENTUM = 0.9, 0.96
_SHORT_RUN = 400  # steps, after which 1 − β shrinks as a power of their number
_MOMENTUM_POWER = 0.3

# Keller Jordan's, and Optax's default. Asking Optax would compute on a device.
_NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315


class MomentsState(NamedTuple):
    """Averages of the normalized gradient, and of its square where Adam runs."""

    samples: jax.Array  # a scalar, or of shape (1,) as the mark of `_choice`
    usual_norms: jax.Array  # the root mean square of each leaf's recent gradient norms
    first_moment: Tree
    second_moment: Tree


def scale_by_muon(
    matrices: Any, mu_dtype: DTypeLike | None
) -> optax.GradientTransformation:
    """Returns the direction, with Optax's sign, for gradients that are finite."""
    _moments.check_dtype(mu_dtype)

    def init(params: Tree) -> MomentsState:
        axes = tuple(role.axes for role in _choice.roles(params, matrices))
        _choice.warn_if_guessed(params, matrices)
        return _init(axes, _choice.needs_mark(params, matrices, axes), mu_dtype, params)

    def update(grads: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        is_matrix = _moments.lacks_second(state.first_moment, state.second_moment)
        # The mark is a shape, which is known under jit and saved by every format.
        is_marked = jnp.ndim(state.samples) == jnp.ndim(state.usual_norms)
        axes = _choice.axes_of_state(grads, matrices, is_matrix, is_marked)
        return _update(axes, grads, state)

    return optax.GradientTransformation(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _init(
    axes: Axes, is_marked: bool, mu_dtype: DTypeLike | None, params: Tree
) -> MomentsState:
    first, second = _moments.zeros(axes, mu_dtype, params)
    samples = jnp.zeros((1,) if is_marked else (), jnp.int32)
    return MomentsState(samples, _blocks.zeros("leaf", first), first, second)


@functools.partial(jax.jit, static_argnums=0)
def _update(axes: Axes, given: Tree, state: MomentsState) -> tuple[Tree, MomentsState]:
    momenta = _leaves.widened(state.first_moment)
    grads = _leaves.working_copy(given, "grads", momenta)
    grads, usual_norms, _ = _moments.normalized(grads, state.usual_norms, state.samples)
    decays = _decays(state.samples, usual_norms.dtype)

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
    trees = grads, momenta, state.second_moment
    results = list(map(step, axes, *map(structure.flatten_up_to, trees)))
    updates, first, second = (
        jax.tree.unflatten(structure, [result[i] for result in results])
        for i in range(3)
    )
    first = optax.tree.cast_like(first, state.first_moment)
    samples = optax.safe_increment(state.samples)
    state = MomentsState(samples, usual_norms, first, second)
    return _leaves.cast_like(updates, given), state


def _decays(samples: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Returns the two moments' decays."""
    length = jnp.maximum((samples.reshape(()).astype(dtype) + 1) / _SHORT_RUN, 1)
    first = 1 - (1 - _FIRST_MOMENTUM) * length**-_MOMENTUM_POWER
    first = jnp.minimum(first, _LAST_MOMENTUM)
    return jnp.stack([first, jnp.full_like(first, _moments.SECOND_MOMENT)])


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
    return update, state.mu, state.nu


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
        update = _moments.MATRIX_RMS * longest**0.5 * jax.lax.stop_gradient(update)
        return _moments.rescaling(update, beta * state.mu + (1 - beta) * grad), state.mu

    specs = (jax.typeof(first).sharding.spec,) * 2
    return Devices.of([first]).freely(step, specs, beta, count, grad, first)
