"""Estimates of G that a freak gradient does not ruin."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import reference
from tests.optimizers import (
    assert_close,
    assert_equal,
    every_block_mode,
    example_params,
    random_grads,
    replay,
    step,
)

GRADS = np.array([-1.0, -2, 100, -1, -3])


@every_block_mode
@pytest.mark.parametrize(
    ("outliers", "end", "bound"), [(0, 0.0829258390, 100), (1, 0.1173311452, 3)]
)
def test_reference_values(x64, blocks, outliers, end, bound):
    optimizer = vcftrl.vcftrl(None, 0.75, blocks=blocks, outliers=outliers)
    path, state = replay(optimizer, jnp.zeros(()), GRADS)
    assert_close(path[-1], end, rtol=0, atol=1e-10)
    report = vcftrl.diagnostics(state)
    assert (report.grad_bound, report.max_grad_norm) == (bound, 100)


@every_block_mode
@pytest.mark.parametrize(
    ("schedule", "outliers"), [("polynomial", 2), ("adaptive", 2), ("adaptive", None)]
)
def test_each_block_has_its_own_estimate(blocks, schedule, outliers):
    rng = np.random.default_rng(0)
    grads = np.float32(rng.standard_cauchy((40, 4)) * [1, 1, 50, 50])
    grads[[0, 3, 7]] = grads[:12, 1] = 0
    optimizer = vcftrl.vcftrl(None, schedule=schedule, blocks=blocks, outliers=outliers)
    path, _ = replay(optimizer, [jnp.zeros(2)] * 2, np.hsplit(grads, 2))
    parts = np.hsplit(grads, {"global": 1, "leaf": 2, "coordinate": 4}[blocks])
    expected = [
        reference.offsets(g, None, schedule=schedule, outliers=outliers) for g in parts
    ]
    assert_close(np.hstack(path), np.hstack(expected))


FREAKS = [(), (0,), (1,), (3,), (20,), (2000,), (0, 1, 2), (4, 5, 6), (10, 500, 4990)]


def gaps(optimizer, factors, pulls=0):
    """The median final gap in 10-D from 100 away, for each row of `factors`."""
    minimizer = np.full(10, 100 / 10**0.5, np.float32)

    def gap(x):
        return jnp.sqrt(1 + jnp.sum((x - minimizer) ** 2)) - 1

    def body(carry, inputs):
        factor, pull, noise = inputs
        grad = factor * (jax.grad(gap)(carry[0]) + noise / jnp.linalg.norm(noise))
        return step(optimizer, *carry, grad + pull / 10**0.5), None

    def run(factors, noise):
        start = jnp.zeros(10), optimizer.init(jnp.zeros(10))
        inputs = factors, pulls + 0 * factors, noise
        return gap(jax.lax.scan(body, start, inputs)[0][0])

    noise = jax.random.normal(jax.random.key(0), (9, factors.shape[1], 10))
    return np.median(jax.vmap(jax.vmap(run, (None, 0)), (0, None))(factors, noise), 1)


def freak_factors():
    factors = np.ones((len(FREAKS), 5000), np.float32)
    for row, steps in zip(factors, FREAKS, strict=True):
        row[list(steps)] = 1e6
    return factors


@pytest.mark.parametrize(
    ("blocks", "schedule"),
    [("global", "polynomial"), ("global", "adaptive"), ("coordinate", "adaptive")],
)
def test_the_default_survives_up_to_three_freaks_at_any_steps(blocks, schedule):
    optimizer = vcftrl.vcftrl(None, schedule=schedule, blocks=blocks)
    clean, *spoiled = gaps(optimizer, freak_factors())
    assert clean < 0.3
    assert max(spoiled) < 3 * clean


def test_a_block_survives_a_freak_that_is_its_first_gradient_but_comes_late():
    factors = np.ones((2, 5000), np.float32)
    factors[:, :30], factors[1, 30] = 0, 1e6
    clean, spoiled = gaps(vcftrl.vcftrl(None, schedule="adaptive"), factors)
    assert spoiled < 3 * clean < 0.3


def test_a_large_gradient_that_recurs_is_not_clipped_for_long():
    """The pulls have mean 0. Without the large ones, the gap's limit would be 0.25."""
    pulls = np.where(np.arange(20_000) % 50 == 25, 29.4, -0.6).astype(np.float32)
    optimizer = vcftrl.vcftrl(None, schedule="adaptive")
    assert gaps(optimizer, np.ones((1, len(pulls)), np.float32), pulls) < 0.05


@every_block_mode
def test_one_huge_gradient_stalls_a_run_unless_it_is_left_out(blocks):
    noise = np.float32(np.random.default_rng(0).uniform(-1, 1, (5000, 2)))
    factors = np.ones(len(noise), np.float32)
    factors[50] = 1e6

    def distance(outliers):
        optimizer = vcftrl.vcftrl(None, blocks=blocks, outliers=outliers)

        def body(carry, inputs):
            grad = inputs[0] * (jnp.tanh(carry[0] - 10) + inputs[1])
            return step(optimizer, *carry, grad), None

        start = jnp.zeros(2), optimizer.init(jnp.zeros(2))
        return np.linalg.norm(jax.lax.scan(body, start, (factors, noise))[0][0] - 10)

    assert distance(0) > 10
    assert distance(1) < 0.5


def test_the_default_adds_nothing_to_an_injected_state():
    state = optax.inject_hyperparams(vcftrl.vcftrl)(2.0).init(example_params())
    assert set(state.hyperparams) == {"grad_bound", "alpha", "initial_scale"}


def test_an_injected_number_is_read_when_the_state_is_made():
    inject, params = optax.inject_hyperparams, example_params()
    grads = random_grads(params)
    plain = vcftrl.vcftrl(None, outliers=1)
    optimizer = inject(vcftrl.vcftrl)(None, outliers=1)
    carry = params, optimizer.init(params)
    _, path = jax.lax.scan(
        lambda c, g: (c := step(optimizer, *c, g), c[0]), carry, grads
    )
    assert_close(path, replay(plain, params, grads)[0])

    with pytest.raises(TypeError, match="static_args='outliers'"):
        jax.jit(lambda count: vcftrl.vcftrl(None, outliers=count).init(params))(1)
    static = inject(vcftrl.vcftrl, static_args="outliers")(None, outliers=1)
    assert_equal(jax.jit(static.init)(params).inner_state, plain.init(params))


@pytest.mark.parametrize(
    ("grad_bound", "outliers"),
    [(1.0, 1), (None, -1), (None, 0.5), (None, np.inf), (None, True)],
)
def test_a_bad_number(grad_bound, outliers):
    with pytest.raises((TypeError, ValueError), match=r"^outliers must be"):
        vcftrl.vcftrl(grad_bound, outliers=outliers)


@pytest.mark.parametrize(
    ("made_with", "used_with"), [(0, 1), (1, 0), (1, 2), (1, None)]
)
def test_a_state_that_keeps_another_number(made_with, used_with):
    state = vcftrl.vcftrl(None, outliers=made_with).init(0.0)
    with pytest.raises(ValueError, match="another kind of outliers"):
        vcftrl.vcftrl(None, outliers=used_with).update(1.0, state)
