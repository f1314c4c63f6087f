"""The factors in long runs, where gradients miss some directions, and in bfloat16."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import compiler
from tests.optimizers import assert_equal, step
from vcftrl._directions._whitening import _factors, _stacks

_RNG = np.random.default_rng(0)
_INPUTS = _RNG.normal(size=(4096, 8)).astype(np.float32)
_TEACHER = _RNG.normal(size=(8, 8)).astype(np.float32) / 8**0.5
_NOISE = _RNG.normal(size=(4099, 8)).astype(np.float32) / 10


def outputs(params, x, is_awake):
    """Each model fits the same linear map, and is scored by itself."""
    hidden = jax.nn.relu(x @ params["first"] - 100 * (np.arange(32) % 3 == 0))
    return {
        "dead units, and a layer of zeros": hidden @ params["second"],
        "idle expert": x @ jnp.where(is_awake, *params["experts"]),
        "rank one": x[:, :1] * np.ones(8, "f") @ params["rank one"],
        "adapters": x @ params["down"] @ params["up"],
    }


def train(optimizer, steps):
    """Returns each model's excess error, and the state. Each batch is two examples."""
    rng = np.random.default_rng(1)
    shapes = {
        "first": (8, 32),
        "experts": (2, 8, 8),
        "rank one": (8, 8),
        "down": (8, 2),
    }
    start = {name: np.float32(rng.normal(size=s) / 3) for name, s in shapes.items()}
    start |= {"second": np.zeros((32, 8), "f"), "up": np.zeros((2, 8), "f")}

    def errors(params, x, noise, is_awake):
        fits = outputs(params, x, is_awake)
        return {k: jnp.mean((y - x @ _TEACHER - noise) ** 2) for k, y in fits.items()}

    def body(t, carry):
        x, noise = (
            jax.lax.dynamic_slice_in_dim(rows, 2 * t % (len(rows) - 1), 2)
            for rows in (_INPUTS, _NOISE)
        )

        def loss(params):
            return sum(errors(params, x, noise, t > steps // 2).values())

        return step(optimizer, *carry, jax.grad(loss)(carry[0]))

    @functools.partial(jax.jit, compiler_options=compiler.FOR_LONG_RUNS)
    def run():
        params, state = jax.lax.fori_loop(
            0, steps, body, (start, optimizer.init(start))
        )
        return errors(params, _INPUTS, _NOISE[:4096], True), state

    return run()


def kernels(params):
    axes = optax.contrib.MuonDimensionNumbers(-2, -1)
    return jax.tree.map(lambda _: axes, params)


@functools.cache
def with_muon(steps):
    return train(vcftrl.auto_muon(steps, matrices=kernels), steps)[0]


def assert_sound(steps):
    errors, state = train(vcftrl.auto_kron(steps, matrices=kernels), steps)
    assert errors["idle expert"] < 0.012  # the noise alone gives 0.01
    for name, error in errors.items():
        assert error < 1.05 * with_muon(steps)[name], name
    for factor in jax.tree.leaves(state.base_state[0].factors):
        assert_equal(factor, factor.mT)
        assert np.linalg.eigvalsh(factor).min() > 1e-3
    return errors


# The test in bfloat16 compares with the same run.
sound_errors = functools.cache(assert_sound)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [3000, 100_000])
def test_missing_directions_cost_no_more_than_with_muon(steps):
    sound_errors(steps)


@pytest.mark.slow
def test_products_in_bfloat16_as_on_a_tpu(monkeypatch):
    exact, product = sound_errors(3000), _factors._product

    def rounded(*operands, **axes):
        left, right = (jax.lax.reduce_precision(x, 8, 7) for x in operands[:2])
        return product(left, right, *operands[2:], **axes)

    monkeypatch.setattr(_factors, "_product", rounded)
    jax.clear_caches()
    assert assert_sound(3000) != exact
    jax.clear_caches()


def test_a_kernel_that_never_gets_a_gradient_stays_where_it_is():
    optimizer, params = vcftrl.auto_kron(matrices=True), [jnp.ones((3, 2))] * 2
    carry = params, optimizer.init(params)
    for _ in range(3):
        carry = step(optimizer, *carry, [jnp.zeros((3, 2)), jnp.ones((3, 2))])
    assert_equal(carry[0][0], params[0])
    assert np.all(carry[0][1] < 1)
    assert np.allclose(carry[1].base_state[0].factors["3x2"].short_side[0], np.eye(2))


def test_a_matrix_too_wide_for_one_factor_is_cut_into_columns(monkeypatch):
    monkeypatch.setattr(_stacks, "LARGEST_SIDE", 4)
    leaf = jnp.arange(56.0).reshape(7, 8)
    (stack,) = _stacks.stacks((((0,), (1,)),), [leaf])
    packed = stack.in_blocks(stack.joined([leaf]))
    assert_equal(packed[0, 0], leaf[:4].T)
    assert_equal(packed[1, 0], jnp.pad(leaf[4:], ((0, 1), (0, 0))).T)
    assert_equal(stack.parted(stack.whole(packed))[0], leaf)
