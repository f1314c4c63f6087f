"""`track_average` and `averaged_params`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    assert_close,
    assert_equal,
    at,
    example_params,
    random_grads,
    replay,
)

pytestmark = pytest.mark.rounding


@pytest.mark.parametrize("inner", [vcftrl.vcftrl(2.0), optax.adam(0.1)])
@pytest.mark.parametrize(
    ("schedule", "weights"),
    [
        (None, np.ones(20)),
        (vcftrl.schedules.polynomial(0.6), np.arange(1, 21) ** -0.6),
        (lambda count: jnp.maximum(count - 4, 0), np.maximum(np.arange(20) - 4, 0)),
    ],
    ids=["uniform", "polynomial", "zeros-first"],
)
def test_mean_of_the_points_where_gradients_were_taken(inner, schedule, weights):
    params = example_params()
    grads = random_grads(params, steps=20)
    path, state = replay(
        optax.chain(inner, vcftrl.track_average(schedule)), params, grads
    )
    assert_close(path, replay(inner, params, grads)[0])
    points = np.concatenate([params["w"][None], path["w"][:-1]])
    mean = jax.jit(vcftrl.averaged_params)(state)
    assert_close(mean["w"], np.average(points, axis=0, weights=weights))


def mean_of(points):
    tracker = vcftrl.track_average()
    state, _ = jax.lax.scan(
        lambda state, x: (tracker.update(x, state, x)[1], None),
        tracker.init(points[0]),
        points,
    )
    return vcftrl.averaged_params(state)


@pytest.mark.parametrize(
    ("dtype", "steps"),
    [("float32", 10**6), ("bfloat16", 5000), ("float16", 5000), ("complex64", 5000)],
)
def test_a_long_mean_is_right_to_the_last_bit(strict, dtype, steps):
    values = 100 + np.linspace(0, 1, steps) ** 4 * (0.1 if steps > 5000 else 50)
    points = np.asarray(
        values * (1 + 2j if dtype == "complex64" else 1), jnp.dtype(dtype)
    )
    mean = mean_of(points)
    assert mean.dtype == dtype
    assert_close(mean, points.astype(complex).mean(), rtol=float(jnp.finfo(dtype).eps))


def test_starts_from_weights_loaded_after_init():
    tracker = vcftrl.track_average()
    state = tracker.init(jnp.array(1e9))
    assert_equal(vcftrl.averaged_params(state), 1e9)
    _, state = tracker.update(0.0, state, jnp.array(0.1))
    assert_equal(vcftrl.averaged_params(state), jnp.array(0.1))


def test_found_inside_wrappers():
    chained = optax.chain(optax.sgd(1.0), vcftrl.track_average())
    optimizer = optax.apply_if_finite(optax.MultiSteps(chained, 2), 3)
    _, state = replay(optimizer, jnp.zeros(()), -jnp.ones(6))
    assert_close(vcftrl.averaged_params(state), np.mean([0, 1, 2]))


def test_injected_weights():
    weights = optax.linear_schedule(0.0, 2.0, 2)
    tracker = optax.inject_hyperparams(vcftrl.track_average)(weights)
    _, state = replay(optax.chain(optax.sgd(1.0), tracker), jnp.zeros(()), -jnp.ones(3))
    assert_close(
        vcftrl.averaged_params(state), np.average([0, 1, 2], weights=[0, 1, 2])
    )


def test_errors():
    params, tracker = example_params(), vcftrl.track_average()
    state = tracker.init(params)
    with pytest.raises(ValueError, match="needs params"):
        tracker.update(at(random_grads(params), 0), state)
    with pytest.raises(ValueError, match=r"no state of vcftrl\.track_average"):
        vcftrl.averaged_params(vcftrl.vcftrl(1.0).init(params))
    with pytest.raises(ValueError, match=r"2 states .* state\[0\], state\[1\]"):
        vcftrl.averaged_params((state, state))
    with pytest.raises(TypeError, match="params has dtype int32"):
        tracker.init(jnp.arange(2))


def test_float16_subnormals_survive():
    assert mean_of(np.full(5, 5e-5, np.float16)) == np.float16(5e-5)


def test_unusable_weights_count_as_zero():
    weights = jnp.array([1, jnp.nan, -1, jnp.inf, 1])
    optimizer = optax.chain(optax.sgd(1.0), vcftrl.track_average(lambda n: weights[n]))
    _, state = replay(optimizer, jnp.zeros(()), -jnp.ones(5))
    assert_close(vcftrl.averaged_params(state), np.mean([0, 4]))
