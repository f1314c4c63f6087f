"""Algorithm 2's special cases, and regularizers that users write."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    assert_close,
    every_block_mode,
    example_params,
    random_grads,
    replay,
)
from vcftrl.regularizers import linearithmic, quadratic

PARAMS = example_params()
GRADS = random_grads(PARAMS, steps=60)


def path_of(optimizer):
    return replay(optimizer, PARAMS, GRADS)[0]


@pytest.mark.parametrize(
    "rate", [0.1, optax.warmup_cosine_decay_schedule(0, 0.3, 5, 60)]
)
def test_quadratic_is_sgd(rate):
    ours = path_of(vcftrl.rescaled_ftrl(quadratic(), rate))
    assert_close(ours, path_of(optax.sgd(rate)))


def test_growing_quadratic_is_dual_averaging():
    ours = path_of(
        vcftrl.rescaled_ftrl(quadratic(lambda n: 2 * jnp.sqrt(n + 1.0)), 1.0)
    )
    strength = 2 * np.sqrt(np.arange(1, 61))[:, None]
    assert_close(ours["b"], PARAMS["b"] - np.cumsum(GRADS["b"], axis=0) / strength)


@every_block_mode
def test_linearithmic_is_algorithm_1(blocks):
    regularizer = linearithmic(0.5, blocks=blocks)
    ours = path_of(vcftrl.rescaled_ftrl(regularizer, lambda n: (n + 1.0) ** -0.6 / 4))
    assert_close(
        ours, path_of(vcftrl.vcftrl(4.0, 0.6, blocks=blocks, initial_scale=0.5))
    )


@every_block_mode
def test_linearithmic_is_the_same_through_the_public_protocol(blocks):
    built_in = linearithmic(0.5, blocks=blocks)
    wrapped = types.SimpleNamespace(
        init=built_in.init,
        update=built_in.update,
        conjugate_gradient=built_in.conjugate_gradient,
    )
    assert_close(
        path_of(vcftrl.rescaled_ftrl(wrapped, 0.25)),
        path_of(vcftrl.rescaled_ftrl(built_in, 0.25)),
    )


class AdaGrad:
    """Keeps a tree in its state, and a Python number."""

    def init(self, theta):
        return {"squares": optax.tree.zeros_like(theta), "floor": 1.0}

    def update(self, state, ell):
        squares = jax.tree.map(lambda s, x: s + x * x, state["squares"], ell)
        return state | {"squares": squares}

    def conjugate_gradient(self, theta, state):
        return jax.tree.map(
            lambda x, s: x / jnp.sqrt(state["floor"] + s), theta, state["squares"]
        )


def test_a_regularizer_that_depends_on_past_gradients():
    ell = 0.5 * np.asarray(GRADS["w"], np.float64)
    expected = PARAMS["w"] - np.cumsum(ell, 0) / np.sqrt(1 + np.cumsum(ell**2, 0))
    assert_close(path_of(vcftrl.rescaled_ftrl(AdaGrad(), 0.5))["w"], expected)


def test_a_skipped_step_does_not_reach_the_regularizer():
    optimizer = vcftrl.rescaled_ftrl(quadratic(lambda n: n + 1.0), 1.0)
    path, _ = replay(optimizer, 0.0, jnp.array([-6.0, jnp.nan, -2.0]))
    assert_close(path, np.array([6, 6, 8 / 2]))


def test_a_conjugate_gradient_of_the_wrong_shape():
    class Summed(AdaGrad):
        def conjugate_gradient(self, theta, state):
            return jax.tree.map(jnp.sum, theta)

    with pytest.raises(ValueError, match=r"conjugate_gradient\['b'\] has shape \(\)"):
        path_of(vcftrl.rescaled_ftrl(Summed(), 0.5))


def test_a_state_that_would_be_truncated():
    class StartsAsInteger(AdaGrad):
        def init(self, theta):
            return {"squares": optax.tree.zeros_like(theta, int), "floor": 1.0}

    with pytest.raises(TypeError, match=r"state\['squares'\]\['b'\] from int32"):
        path_of(vcftrl.rescaled_ftrl(StartsAsInteger(), 0.5))


def test_an_injected_strength_is_dual_averaging_too():
    optimizer = optax.inject_hyperparams(
        lambda strength: vcftrl.rescaled_ftrl(quadratic(strength), 1.0)
    )(lambda n: n + 1.0)
    path, _ = replay(optimizer, jnp.zeros(()), -jnp.arange(1.0, 5))
    assert_close(path, np.array([1, 3 / 2, 6 / 3, 10 / 4]))


def test_a_non_finite_learning_rate_skips_the_step():
    optimizer = vcftrl.rescaled_ftrl(quadratic(), lambda n: 1 / n)
    path, state = replay(optimizer, jnp.zeros(()), -jnp.ones(3))
    assert_close(path, np.array([0, 1, 1.5]))
    assert vcftrl.diagnostics(state).skipped_steps == 1
