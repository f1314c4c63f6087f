"""The direction of `auto`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.optimizers import assert_close
from vcftrl._directions._peak_scaled import scale_by_peak


@jax.jit
def directions(grads, momentum=None):
    optimizer = scale_by_peak(momentum)
    return jax.lax.scan(
        lambda state, grad: optimizer.update(grad, state)[::-1],
        optimizer.init(grads[0]),
        grads,
    )[1]


@pytest.mark.parametrize(
    ("momentum", "second"),
    [
        # G = 8/4, c = 16/17 and m = 8 − 9c.
        (None, (-8 / 17 + (8 / 17) ** 0.5 * (-1 + 8 / 17)) / 2),
        # c = 2/3 and m = 2.
        (0.5, (2 + 3**-0.5 * (-1 - 2)) / 2),
        (0.0, -1 / 2),
    ],
)
def test_two_steps_by_hand(momentum, second):
    assert_close(directions(jnp.array([8.0, -1.0]), momentum), np.array([1, second]))


@given(st.integers(0, 2**31))
def test_each_coordinate_has_its_own_units(seed):
    rng = np.random.default_rng(seed)
    grads = np.float32(rng.normal(size=(50, 4)))
    units = np.float32(rng.choice([-1, 1], 4) * 2.0 ** rng.integers(-30, 30, 4))
    assert_close(directions(grads * units), directions(grads) * np.sign(units))


def test_a_steady_gradient_gives_its_sign():
    steady = np.tile(np.float32([3, -1e-9, 0]), (50, 1))
    assert_close(directions(steady), np.sign(steady))
