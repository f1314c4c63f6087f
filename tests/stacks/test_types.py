"""Dtypes and odd leaves, for every optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    LONG_ENOUGH,
    ROWS,
    assert_close,
    assert_equal,
    assert_same_run,
    at,
    example_params,
    main_optimizers,
    minimize,
    quick_on,
    random_grads,
    replay,
    slow,
    step,
    without_params,
)

DTYPES = ["bfloat16", "float16", "float32", "float64", "complex64"]


@jax.jit(static_argnums=0)
def updates_of(optimizer, params, grads):
    return jax.lax.scan(
        lambda state, grad: optimizer.update(grad, state, params)[::-1],
        optimizer.init(params),
        grads,
    )


@main_optimizers
@pytest.mark.parametrize("dtypes", [*(slow([d]) for d in DTYPES), DTYPES], ids="+".join)
def test_updates_have_the_leafs_dtype_and_double_precisions_value(
    x64, strict, row, dtypes
):
    def widen(tree):
        return jax.tree.map(
            lambda x: x.astype(np.result_type(np.asarray(x), "d")), tree
        )

    params = [jnp.zeros(3, dtype) for dtype in dtypes]
    grads = random_grads(params)
    optimizer = row()
    if row is ROWS["constrained"]:
        # No update is applied here, and a follower would ask for each again.
        optimizer = vcftrl.constrained(without_params(ROWS["global"]()), lambda x: x)
    state, updates = updates_of(optimizer, params, grads)
    _, expected = updates_of(optimizer, widen(params), widen(grads))
    for dtype, update, exact in zip(dtypes, updates, expected, strict=True):
        assert update.dtype == dtype
        if row is ROWS["constrained"] and update.itemsize == 2:
            # Each update makes up for the last one's rounding, so only one error stays.
            sums = (np.cumsum(np.float64(u), 0) for u in (update, exact))
            last_bit = float(jnp.finfo(dtype).eps) * np.abs(exact).max()
            assert_close(*sums, rtol=0, atol=last_bit)
            continue
        rtol = max(float(jnp.finfo(dtype).eps), 1e-5)
        assert_close(update, exact, rtol=rtol, atol=1e-7)
    # A recipe's copy of the start loses nothing in the parameters' own dtypes.
    if (anchor := optax.tree.get(state, "anchor")) is not None:
        assert [x.dtype for x in anchor] == [x.real.dtype for x in params]
        state = optax.tree.set(state, anchor=None)
    floats = [x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.inexact)]
    assert min(x.dtype.itemsize for x in floats) >= 4


@main_optimizers
def test_float16_gradient_does_not_overflow_its_norm(row):
    optimizer, params = row(), jnp.zeros(4, jnp.float16)
    grads = jnp.full(4, 300, jnp.float16)
    updates, state = optimizer.update(grads, optimizer.init(params), params)
    report = vcftrl.diagnostics(state)
    assert report.skipped_steps == 0
    assert report.max_grad_norm == (300 if row.blocks == "coordinate" else 600)
    assert np.all(updates < 0)


@quick_on("coordinate-estimated", "parameter_free", "auto_kron")
def test_complex_equals_stacked_real_and_imaginary_parts(row):
    target = jnp.array([1 + 2j, -0.5j, 0.3])

    def loss(params):
        return jnp.sum(jnp.abs(params["z"] - target) ** 2) / 4 + params["r"] ** 2

    def joined(parts):
        return parts[:3] + 1j * parts[3:]

    def stacked_loss(params):
        return loss(params | {"z": joined(params["z"])})

    start = {"z": jnp.full(3, 0.5 - 1j), "r": jnp.ones(())}
    stacked = start | {"z": jnp.hstack([start["z"].real, start["z"].imag])}
    result, _ = minimize(row(), loss, start, LONG_ENOUGH)
    expected, _ = minimize(row(), stacked_loss, stacked, LONG_ENOUGH)
    expected["z"] = joined(expected["z"])
    assert_same_run(result, expected, start)
    assert loss(result) < loss(start)


@main_optimizers
@pytest.mark.rounding
def test_bfloat16_converges_to_within_two_ulps(row):
    target = np.array([3.0, -1.25, 0.375, 0.09375], np.float32)
    x, _ = minimize(
        row(),
        lambda x: jnp.sqrt(1 + jnp.sum((x.astype(jnp.float32) - target) ** 2)),
        jnp.ones(4, jnp.bfloat16),
        5000,
    )
    ulp = np.spacing(np.abs(target)) * 2**16
    assert np.all(np.abs(np.asarray(x, np.float32) - target) <= 2 * ulp)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@pytest.mark.rounding
def test_updates_far_below_one_bit_add_up(dtype):
    bit = float(jnp.finfo(dtype).eps)
    sgd = vcftrl.rescaled_ftrl(vcftrl.regularizers.quadratic(), bit / 50)
    grads = jnp.tile(jnp.array([-1, 1, -1, 0], dtype), (1000, 1))
    path, _ = replay(sgd, jnp.array([1.5, 1.5, -1.25, 1.5], dtype), grads)
    expected = np.array([1.5, 1.5, -1.25, 1.5]) + bit * np.array([20, -20, 20, 0])
    assert_close(path[-1], expected, rtol=0, atol=2 * bit)


@quick_on("parameter_free", "auto_kron", "constrained")
def test_none_scalars_empty_leaves_and_numpy(row):
    plain = {"w": jnp.array([1.0, -2.0]), "s": jnp.array(0.5)}
    grads = random_grads(plain, LONG_ENOUGH)
    optimizer = row.averaged
    odd = {"none": None, "empty": np.zeros((0, 3)), "nothing": {}}
    params = odd | {"w": np.array([1.0, -2.0]), "s": 0.5}
    state = optimizer.init(params)
    for w, s in zip(np.asarray(grads["w"]), grads["s"].tolist(), strict=True):
        params, state = step(optimizer, params, state, odd | {"w": w, "s": s})
    expected, expected_state = replay(row(), plain, grads)
    assert_close(params, odd | at(expected, -1))
    assert_same_run(params["w"], expected["w"][-1], plain["w"])
    assert_close(vcftrl.diagnostics(state), vcftrl.diagnostics(expected_state))


@main_optimizers
@pytest.mark.parametrize("tree", [{}, None])
def test_empty_tree(row, tree):
    optimizer = row.averaged
    updates, state = optimizer.update(tree, optimizer.init(tree), tree)
    assert updates == vcftrl.averaged_params(state) == tree
    report = vcftrl.diagnostics(state)
    assert (report.step, report.distance) == (1, 0)


@main_optimizers
def test_params_may_hold_what_the_gradients_leave_out(row):
    """As when a whole Equinox model is passed."""
    optimizer = row.averaged
    params = example_params("bfloat16") | {"f": None}
    arguments = at(random_grads(params), 0), optimizer.init(params)
    result = optimizer.update(*arguments, params | {"f": jnp.tanh})
    assert_equal(result, optimizer.update(*arguments, params))


@pytest.mark.rounding
def test_float16_parameters_saturate_under_float32_gradients():
    optimizer = vcftrl.vcftrl(1.0, schedule=1.0)
    path, state = replay(optimizer, jnp.zeros((), jnp.float16), -jnp.ones(100))
    assert 1e4 < path[-1] < np.inf
    assert vcftrl.diagnostics(state).saturated


@main_optimizers
def test_float16_gradients_give_float32_parameters_float32_updates(row):
    optimizer, params = row(), example_params()
    grads, state = (
        at(random_grads(example_params("float16")), 0),
        optimizer.init(params),
    )
    expected, _ = optimizer.update(optax.tree.cast(grads, jnp.float32), state, params)
    assert_close(optimizer.update(grads, state, params)[0], expected, atol=0)
