"""An estimate of G that leaves out the largest norms."""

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
@pytest.mark.parametrize("schedule", ["polynomial", "adaptive"])
def test_each_block_ranks_its_own_norms(blocks, schedule):
    rng = np.random.default_rng(0)
    grads = np.float32(rng.standard_cauchy((40, 4)) * [1, 1, 50, 50])
    grads[[0, 7]] = 0
    optimizer = vcftrl.vcftrl(None, schedule=schedule, blocks=blocks, outliers=2)
    path, _ = replay(optimizer, [jnp.zeros(2)] * 2, np.hsplit(grads, 2))
    parts = np.hsplit(grads, {"global": 1, "leaf": 2, "coordinate": 4}[blocks])
    expected = [
        reference.offsets(g, None, schedule=schedule, outliers=2) for g in parts
    ]
    assert_close(np.hstack(path), np.hstack(expected))


@every_block_mode
def test_one_huge_gradient_no_longer_stalls_a_run(blocks):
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
    [(1.0, 1), (None, -1), (None, 0.5), (None, np.inf), (None, None), (None, True)],
)
def test_a_bad_number(grad_bound, outliers):
    with pytest.raises((TypeError, ValueError), match=r"^outliers must be"):
        vcftrl.vcftrl(grad_bound, outliers=outliers)


@pytest.mark.parametrize(("made_with", "used_with"), [(0, 1), (1, 0), (1, 2)])
def test_a_state_that_keeps_another_number(made_with, used_with):
    state = vcftrl.vcftrl(None, outliers=made_with).init(0.0)
    with pytest.raises(ValueError, match="another kind of outliers"):
        vcftrl.vcftrl(None, outliers=used_with).update(1.0, state)
