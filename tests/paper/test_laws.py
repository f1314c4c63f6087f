"""Laws that hold for every sequence of gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import ortho_group

import vcftrl
from tests import reference
from tests.optimizers import assert_close, replay, step

STEPS, DIMENSION = 40, 4

numbers = st.floats(-3, 3, width=32).map(lambda x: x if abs(x) > 1e-6 else 0.0)
vectors = arrays(np.float32, DIMENSION, elements=numbers)
sequences = arrays(np.float32, (STEPS, DIMENSION), elements=numbers)
SETTINGS = [(1.0, "polynomial"), (1.0, 1.0), (1.0, "adaptive"), (None, "adaptive")]
OPTIMIZERS = [vcftrl.vcftrl(bound, schedule=schedule) for bound, schedule in SETTINGS]
optimizers = st.sampled_from(OPTIMIZERS)

# Each picks a gradient from the iterate, the step number and the drawn noise.
ADVERSARIES = [
    lambda x, t, noise: noise,
    lambda x, t, noise: 1e6 * x + 1e-3 * noise,  # always takes the bet's other side
    lambda x, t, noise: (
        jnp.where(t % 13 < 11, -1e6 * x, 1e6 * x) + noise
    ),  # lures first
    lambda x, t, noise: 1e6 * jnp.roll(x, 1) * jnp.array([1, -1, 1, -1]) + noise,
    lambda x, t, noise: (-1.5) ** t * jnp.ones_like(x) + noise,  # outgrows any bound
]


@pytest.mark.parametrize(("grad_bound", "schedule"), SETTINGS)
def test_certificate(x64, grad_bound, schedule):
    """ε ψ*(‖θ_T‖, S_T, Q_T) ≤ ε − Σ ⟨ℓ_t, x_t − x_0⟩ at every T."""

    @jax.jit
    def play(adversary, noise, alpha, scale):
        optimizer = vcftrl.vcftrl(
            grad_bound, alpha, schedule=schedule, initial_scale=scale
        )

        def body(carry, inputs):
            grad = jax.lax.switch(adversary, ADVERSARIES, carry[0], *inputs)
            return step(optimizer, *carry, grad), (carry[0], grad)

        start = jnp.zeros(DIMENSION)
        inputs = (jnp.arange(STEPS), noise.astype(float))
        return jax.lax.scan(body, (start, optimizer.init(start)), inputs)[1]

    @given(
        st.integers(0, len(ADVERSARIES) - 1),
        sequences,
        st.floats(0.501, 1),
        st.floats(1e-3, 1e3),
    )
    def check(adversary, noise, alpha, scale):
        points, grads = map(np.asarray, play(adversary, noise, alpha, scale))
        wealth = scale
        rounds = reference.rounds(grads, grad_bound, alpha, schedule)
        for x, (ell, theta, s_squared, q) in zip(points, rounds, strict=True):
            wealth -= ell @ x
            norm = np.linalg.norm(theta)
            beta = min(norm / (2 * s_squared), 0.5)
            potential = scale * np.exp(norm * beta - beta**2 * s_squared - q)
            assert potential <= wealth * (1 + 1e-12)

    check()


def assert_same_path(actual, expected):
    # Rounding is relative to the largest offset on the path.
    assert_close(actual, expected, rtol=0, atol=2e-5 * (1 + np.abs(expected).max()))


@jax.jit(static_argnums=0)
def chase(optimizer, start, targets):
    """Returns the path on gradients that depend on the iterate."""

    def body(carry, target):
        carry = step(optimizer, *carry, jnp.tanh(carry[0] - target))
        return carry, carry[0]

    return jax.lax.scan(body, (start, optimizer.init(start)), targets)[1]


@given(st.sampled_from(OPTIMIZERS[:3:2]), sequences, vectors)
def test_translation(optimizer, targets, shift):
    path = chase(optimizer, np.zeros(DIMENSION, np.float32), targets)
    assert_same_path(chase(optimizer, shift, targets + shift) - shift, path)


@given(optimizers, sequences, st.integers(0, 2**31))
def test_rotation(optimizer, grads, seed):
    rotation = ortho_group.rvs(DIMENSION, random_state=seed).astype(np.float32)
    path, _ = replay(optimizer, jnp.zeros(DIMENSION), grads)
    rotated, _ = replay(optimizer, jnp.zeros(DIMENSION), grads @ rotation)
    assert_same_path(rotated, path @ rotation)


@given(optimizers, sequences, st.sampled_from([(1,), (0, 2, 3)]))
def test_splitting_the_tree(optimizer, grads, cuts):
    path, _ = replay(optimizer, jnp.zeros(DIMENSION), grads)
    start = np.split(np.zeros(DIMENSION, np.float32), cuts)
    parts, _ = replay(optimizer, start, np.hsplit(grads, cuts))
    assert_same_path(np.hstack(parts), path)
