"""`auto`'s weight decay, and the forms that its mask and parameters take."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import assert_close, assert_equal, at, minimize
from tests.packages import need
from tests.recipes.auto.example import (
    GRADS,
    PARAMS,
    STEPS,
    assembled,
    assert_follows,
    last_of,
)
from vcftrl._directions._peak_scaled import scale_by_peak

ON_W = {"w": True, "b": False}


@pytest.mark.parametrize(
    ("mask", "flags"),
    [
        (None, None),
        (False, {"w": False, "b": False}),
        (ON_W, ON_W),
        (
            lambda params: jax.tree.map(lambda x: x.ndim == 1, params),
            {"w": False, "b": True},
        ),
    ],
)
def test_weight_decay_and_its_mask(mask, flags):
    optimizer = vcftrl.auto(100, weight_decay=0.5, weight_decay_mask=mask)
    assert_follows(optimizer, assembled(100, 0.5, flags))


def test_weight_decay_brings_an_endless_slope_to_rest():
    """With a constant gradient g/G is ±1, which λx balances at 1/λ."""
    optimizer = vcftrl.auto(weight_decay=0.25)
    for steps in (500, 5000):
        x, state = minimize(optimizer, jnp.sum, jnp.zeros(2), steps)
        assert_close(x, np.full(2, -4.0), rtol=1e-4)
        assert 0 < vcftrl.learning_rate(state) < 8  # 2/λ, where decay is unstable


@pytest.mark.parametrize("far", [1e3, 1e5])
def test_a_rate_that_another_leaf_drives_up_does_not_blow_up_a_decayed_one(far):
    optimizer = vcftrl.auto(1000, weight_decay=0.5, weight_decay_mask=(False, True))

    def loss(params):
        return (params[0] - far) ** 2 + (params[1] - 0.5) ** 2

    (gone, decayed), _ = minimize(optimizer, loss, (jnp.zeros(()), jnp.ones(())), 1000)
    assert gone > 999  # a thousand steps at about 2/λ, where decay is unstable
    assert 0 <= decayed <= 0.5


def test_traced_arguments():
    inject = optax.inject_hyperparams(vcftrl.auto, static_args="weight_decay_mask")
    injected = inject(100, weight_decay=0.5, weight_decay_mask={"w": True, "b": False})
    assert_follows(injected, assembled(100, 0.5, ON_W))


@pytest.mark.parametrize("mask", [{"w": True}, {"w": 0.5, "b": "no"}])
def test_a_mask_that_does_not_fit(mask):
    optimizer = vcftrl.auto(weight_decay=0.1, weight_decay_mask=mask)
    with pytest.raises(ValueError, match="weight_decay_mask must be"):
        optimizer.update(at(GRADS, 0), optimizer.init(PARAMS), PARAMS)


def test_a_schedule_for_the_strength():
    rising = optax.linear_schedule(0.0, 1.0, STEPS)
    decay = optax.inject_hyperparams(optax.add_decayed_weights)(rising)
    base = optax.chain(scale_by_peak(None), decay, optax.scale(-1))
    assert_follows(vcftrl.auto(100, weight_decay=rising), vcftrl.autotune(base, 100))


@pytest.mark.parametrize("strength", [0.0, 0.5])
def test_a_jax_scalar_made_outside_jit(strength):
    optimizer = vcftrl.auto(100, weight_decay=jnp.float32(strength))
    assert_follows(optimizer, assembled(100, strength))


def test_inject_hyperparams_needs_a_mask_function_to_be_static():
    def matrices(params):
        return jax.tree.map(lambda x: x.ndim == 2, params)

    def injected(mask, **options):
        inject = optax.inject_hyperparams(vcftrl.auto, **options)
        return inject(100, weight_decay=0.5, weight_decay_mask=mask)

    static = injected(matrices, static_args="weight_decay_mask")
    assert_follows(static, assembled(100, 0.5, ON_W))
    assert_equal(
        injected(False).init(PARAMS).inner_state, static.init(PARAMS).inner_state
    )


@pytest.mark.parametrize("form", ["module", "whole module", "function"])
def test_a_whole_equinox_model(form):
    eqx = need("equinox")

    class Layer(eqx.Module):
        b: jax.Array
        w: jax.Array
        activation: object
        calls: jax.Array

        def __call__(self, x):
            return self.activation(x @ self.w) + self.b

    mask = {
        "module": Layer(False, True, None, None),
        "whole module": Layer(False, True, False, False),
        "function": lambda params: jax.tree.map(lambda x: x.ndim == 2, params),
    }[form]
    model = Layer(**PARAMS, activation=jnp.tanh, calls=jnp.zeros((), int))
    optimizer = optax.chain(
        vcftrl.auto(100, weight_decay=0.5, weight_decay_mask=mask),
        vcftrl.track_average(),
    )
    state, path = optimizer.init(eqx.filter(model, eqx.is_inexact_array)), []

    @eqx.filter_jit
    def step(model, state, grads):
        updates, state = optimizer.update(grads, state, model)
        return eqx.apply_updates(model, updates), state

    grads = jax.device_get(GRADS)
    for index in range(STEPS):
        path.append(model.w)
        model, state = step(
            model, state, Layer(**at(grads, index), activation=None, calls=None)
        )
    expected = last_of(assembled(100, 0.5, ON_W))
    assert_close({"b": model.b, "w": model.w}, expected, rtol=1e-4)
    assert_close(vcftrl.averaged_params(state).w, np.mean(path, axis=0))
