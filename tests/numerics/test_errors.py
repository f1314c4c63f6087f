"""Bad input is refused with its name and a remedy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import every_optimizer, example_params
from vcftrl import regularizers

BAD_VALUES = {
    "grad_bound": [
        0,
        -1.0,
        np.nan,
        np.inf,
        1e-60,
        jnp.array(-1.0),
        np.array(1 + 1j),
        np.ones(2),
    ],
    "alpha": [0.5, 1.01, np.nan, np.float32(0.2), jnp.array(2.0)],
    "schedule": ["cosine", -0.1, 1.5, np.nan],
    "blocks": ["layer", None, 3],
    "initial_scale": [0, -1.0, np.nan, np.inf],
}
BAD_TYPES = {
    "grad_bound": [
        "1",
        True,
        [1.0],
        [[1.0], 2.0],
        {"w": 1.0},
        optax.constant_schedule(1),
    ],
    "alpha": [None],
    "schedule": [None],
}


@pytest.mark.parametrize(
    ("error", "name", "value"),
    [
        (error, name, value)
        for error, table in [(ValueError, BAD_VALUES), (TypeError, BAD_TYPES)]
        for name, values in table.items()
        for value in values
    ],
)
def test_bad_argument(error, name, value):
    with pytest.raises(error, match=f"^{name} must be"):
        vcftrl.vcftrl(**{"grad_bound": 1.0, name: value})


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("learning_rate", lambda: vcftrl.rescaled_ftrl(regularizers.quadratic(), -1)),
        ("regularizer", lambda: vcftrl.rescaled_ftrl(regularizers.quadratic, 1.0)),
        ("strength", lambda: regularizers.quadratic(0.0)),
        ("initial_scale", lambda: regularizers.linearithmic(0.0)),
        ("weights", lambda: vcftrl.track_average(-1.0)),
        ("weights", lambda: vcftrl.track_average("polynomial")),
        ("alpha", lambda: vcftrl.schedules.polynomial(0.5)),
    ],
)
def test_bad_argument_elsewhere(name, build):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        build()


def test_concrete_arguments_are_checked_under_jit():
    with pytest.raises(ValueError, match="alpha"):
        jax.jit(lambda bound: vcftrl.vcftrl(bound, 0.3).init(0.0))(1.0)


@every_optimizer
@pytest.mark.parametrize("leaf", [jnp.arange(3), np.array([True]), 3, jnp.tanh])
def test_parameters_that_are_not_floats(row, leaf):
    with pytest.raises(TypeError, match=r"params\['n'\].*Cast it to a float"):
        row().init({"w": jnp.ones(2), "n": leaf})


@every_optimizer
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": None}, "grads['b'] is missing"),
        ({"c": jnp.ones(1)}, "grads['c'] is unexpected"),
        ({"b": jnp.ones(1)}, "grads['b'] has shape (1,)"),  # would broadcast
        ({"w": jnp.ones((3, 2))}, "grads['w'] has shape (3, 2)"),
        ({"b": jnp.ones(2, "complex64")}, "grads['b'] has shape (2, 2) as real and"),
        ({"b": jnp.ones(2, int)}, "grads['b'] has dtype int32"),
    ],
)
def test_gradients_that_do_not_fit(row, change, message):
    optimizer, params = row(), example_params(jnp.bfloat16)
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        optimizer.update(params | change, optimizer.init(params), params)


def test_gradients_in_another_container():
    optimizer = vcftrl.vcftrl(1.0)
    with pytest.raises(ValueError, match=r"got PyTreeDef.*same tree as to init"):
        optimizer.update((1.0,), optimizer.init([1.0]))


@pytest.mark.parametrize(
    ("name", "made_with", "used_with"),
    [
        ("schedule", {}, {"schedule": "adaptive"}),
        ("schedule", {"schedule": "adaptive"}, {"schedule": 0.0}),
        ("blocks", {}, {"blocks": "leaf"}),
        ("grad_bound", {"blocks": "leaf"}, {"blocks": "leaf", "grad_bound": None}),
    ],
)
def test_state_of_another_optimizer(name, made_with, used_with):
    params = example_params()
    state = vcftrl.vcftrl(1.0, **made_with).init(params)
    with pytest.raises(ValueError, match=f"another kind of {name}"):
        vcftrl.vcftrl(**{"grad_bound": 1.0} | used_with).update(params, state)


def test_a_bound_too_small_to_measure_gradients_against(x64):
    optimizer = vcftrl.vcftrl(1e-20)
    assert vcftrl.diagnostics(optimizer.init(jnp.zeros(2))).grad_bound == 1e-20
    with pytest.raises(ValueError, match=r"grad_bound .* float32: rescale the loss"):
        optimizer.init(jnp.zeros(2, jnp.float32))
