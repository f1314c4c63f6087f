"""Long runs, zeros, non-finite gradients and overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import reference
from tests.optimizers import (
    ROWS,
    assert_close,
    assert_equal,
    at,
    every_block_mode,
    example_params,
    main_optimizers,
    quick_on,
    random_grads,
    replay,
    slow,
    step,
)


def final_offset(grads, schedule, alpha=0.55):
    """The last iterate for G = 1, from float64 sums."""
    grads = grads.astype(np.float64)
    squares = np.sum(grads**2, axis=1)
    clock = np.arange(1, len(grads) + 1)
    if schedule == "adaptive":
        clock = 2 + np.cumsum(squares) - squares
    rates = clock**-alpha
    terms = rates**2 * squares
    s_squared = 4 + np.cumsum(terms)
    return reference.offset(-rates @ grads, s_squared[-1], np.sum(terms / s_squared))


@pytest.mark.parametrize(
    ("blocks", "schedule", "norm", "noise"),
    [
        ("global", "polynomial", 1 / 20, 0),  # θ's terms round alike for long stretches
        ("global", "polynomial", 1 / 20, 3),
        ("global", "polynomial", 1, 1e3),
        ("global", "adaptive", 1 / 20, 1e3),
        ("coordinate", "polynomial", 1 / 20, 0),
    ],
)
@pytest.mark.rounding
def test_a_million_float32_steps(blocks, schedule, norm, noise):
    grads = [0.6, -0.48, 0.64] + noise * np.random.default_rng(0).normal(
        size=(10**6, 3)
    )
    grads = (norm * grads / np.linalg.norm(grads, axis=1)[:, None]).astype(np.float32)
    optimizer = vcftrl.vcftrl(1.0, schedule=schedule, blocks=blocks)
    path, _ = replay(optimizer, jnp.zeros(3), grads)
    parts = np.hsplit(grads, 1 if blocks == "global" else 3)
    expected = np.concatenate([final_offset(part, schedule) for part in parts])
    assert np.linalg.norm(path[-1] - expected) < 5e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("alpha", [0.75, 1.0])
@pytest.mark.rounding
def test_a_million_float32_updates_too_small_for_float32_parameters(alpha):
    grads = np.full((10**6, 1), 1 / 20, np.float32)
    optimizer = vcftrl.vcftrl(1.0, alpha)
    _, updates = jax.lax.scan(
        lambda state, g: optimizer.update(g, state)[::-1],
        optimizer.init(grads[0]),
        grads,
    )
    expected = final_offset(grads, "polynomial", alpha)
    assert_close(np.asarray(updates, np.float64).sum(0), expected, rtol=5e-4, atol=0)


@main_optimizers
def test_counts_saturate(row):
    optimizer, params, largest = row(), example_params(), np.iinfo(np.int32).max
    state = jax.tree.map(
        lambda x: jnp.full_like(x, largest - 1) if x.dtype == jnp.int32 else x,
        optimizer.init(params),
    )
    for value in (1e3, jnp.nan, 1e3, jnp.nan):
        grads = optax.tree.full_like(params, value)
        params, state = step(optimizer, params, state, grads)
    report = vcftrl.diagnostics(state)
    assert report.step == report.skipped_steps == largest
    assert report.clipped_steps >= 0
    assert np.isfinite(params["w"]).all()


@quick_on("global", "parameter_free", "autotune")
def test_zero_gradients_give_no_nan(row):
    optimizer, start = row(), example_params() | {"b": jnp.zeros(2)}
    grads = jax.tree.map(lambda g: g.at[::2].set(0), random_grads(start, steps=3))
    # Without jit, debug_nans sees every intermediate value.
    with jax.debug_nans(True), jax.disable_jit():
        params, state = step(optimizer, start, optimizer.init(start), at(grads, 0))
        assert_equal(params, start)
        assert vcftrl.diagnostics(state).distance == 0
        for index in (1, 2):
            params, state = step(optimizer, params, state, at(grads, index))


@quick_on("coordinate-estimated", "auto_kron")
def test_zero_gradients_give_no_nan_derivative(row):
    optimizer, start = row(), example_params() | {"b": jnp.zeros(2)}
    grads = jax.tree.map(lambda g: g.at[::2].set(0), random_grads(start, steps=3))
    derivative = jax.grad(lambda g: optax.tree.sum(replay(optimizer, start, g)[0]))(
        grads
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivative))


@every_block_mode
def test_zero_gradient_is_a_zero_update(blocks):
    grads = random_grads(jnp.zeros(5), steps=20).at[10:].set(0)
    path, _ = replay(vcftrl.vcftrl(1.0, blocks=blocks), jnp.zeros(5), grads)
    assert_equal(path[-1], path[9])


@pytest.mark.parametrize("schedule", ["polynomial", "adaptive"])
def test_derivatives_match_finite_differences(x64, schedule):
    grads = np.array(random_grads(jnp.zeros(2), steps=5))
    grads[[0, 3]] = 0
    point = (grads, 0.7, 0.6, 0.5)
    direction = (np.ones_like(grads), 0.3, -0.2, 0.1)

    def ours(grads, bound, alpha, scale):
        optimizer = vcftrl.vcftrl(bound, alpha, schedule=schedule, initial_scale=scale)
        return replay.__wrapped__(optimizer, jnp.zeros(2), grads)[0]

    def theirs(h):
        *inputs, scale = (p + h * d for p, d in zip(point, direction, strict=True))
        return reference.offsets(*inputs, schedule=schedule, initial_scale=scale)

    expected = (theirs(1e-6) - theirs(-1e-6)) / 2e-6
    assert_close(jax.jvp(ours, point, direction)[1], expected, rtol=1e-6, atol=1e-9)


@main_optimizers
def test_a_bad_gradient_is_skipped_for_its_block(row):
    optimizer, params = row(), example_params()
    grads = random_grads(params)
    is_fitting = row is ROWS["parameter_free"]
    blocks = "coordinate" if is_fitting else row.blocks
    frozen = jax.tree.map(lambda x: np.full(x.shape, blocks == "global"), params)
    frozen["w"][(0, 1) if blocks == "coordinate" else ...] = True
    as_zeros = jax.tree.map(
        lambda g, mask: g.at[::3].set(jnp.where(mask, 0, g[::3])), grads, frozen
    )
    for bad in (jnp.nan, jnp.inf, -jnp.inf, 1e20):
        spoiled = grads | {"w": grads["w"].at[::3, 0, 1].set(bad)}
        path, state = replay(optimizer, params, spoiled)
        for name, mask in frozen.items():
            assert_equal(path[name][0][mask], params[name][mask])
            assert_equal(path[name][3][mask], path[name][2][mask])
        if hasattr(state, "base_state"):  # whose momentum a zero gradient would spend
            kept = replay(optimizer, params, at(grads, np.array([1, 2, 4, 5])))[1]
            assert_close(state.base_state, kept.base_state)
        else:
            assert_close(path, replay(optimizer, params, as_zeros)[0])
        report = vcftrl.diagnostics(state)
        assert (report.step, report.skipped_steps) == (6, 2)
        assert report.max_grad_norm < 10


@every_block_mode
@pytest.mark.parametrize(
    "dtype", ["float32", slow("bfloat16"), "float16", slow("complex64")]
)
@pytest.mark.rounding
def test_saturation_is_finite_and_reported(blocks, dtype):
    optimizer = vcftrl.vcftrl(1.0, schedule=1.0, blocks=blocks)
    params = example_params(dtype)
    grads = jax.tree.map(lambda x: jnp.ones((1500, *x.shape), dtype), params)
    assert not vcftrl.diagnostics(optimizer.init(params)).saturated
    path, state = replay(optimizer, params, grads)
    assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(path))
    assert abs(complex(path["w"][-1, 0, 0])) > float(jnp.finfo(dtype).max) / 20
    report = vcftrl.diagnostics(state)
    assert report.saturated
    assert np.isfinite(report.distance)


@pytest.mark.rounding
def test_far_from_overflow_is_not_saturated():
    path, state = replay(vcftrl.vcftrl(1.0, schedule=1.0), 0.0, -jnp.ones(300))
    expected = reference.offsets(-np.ones(300), 1.0, schedule=1.0)[-1]
    assert expected > 1e29
    report = vcftrl.diagnostics(state)
    assert_close([path[-1], report.distance], [expected, expected], rtol=1e-4)
    assert not report.saturated
