"""Optax's conventions and wrappers, for every optimizer."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    FACTORIES,
    LONG_ENOUGH,
    assert_close,
    assert_equal,
    assert_same_run,
    at,
    every_block_mode,
    every_optimizer,
    example_params,
    main_optimizers,
    minimize,
    quick_on,
    random_grads,
    replay,
    slow,
    step,
)

PARAMS = example_params()
GRADS = random_grads(PARAMS, LONG_ENOUGH)
EACH_GRAD = [at(jax.device_get(GRADS), index) for index in range(LONG_ENOUGH)]


def path_of(optimizer, params=PARAMS, grads=GRADS):
    return replay(optimizer, params, grads)[0]


@quick_on("global", "parameter_free", "autotune", "constrained")
def test_unknown_extra_arguments_are_ignored(row):
    optimizer = row.averaged
    arguments = at(GRADS, 0), optimizer.init(PARAMS), PARAMS
    with_extras = optimizer.update(*arguments, value=1.0, value_fn=jnp.sum, note="text")
    assert_equal(with_extras, optimizer.update(*arguments))


@quick_on("parameter_free", "auto_kron", "constrained")
def test_state_keeps_its_types(strict, row):
    """With x64 on, since without it no type could widen."""
    optimizer = row.averaged
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def maybe_step(carry, grads):
        return jax.lax.cond(
            grads["b"][0] < 10, lambda: step(optimizer, *carry, grads), lambda: carry
        )

    with jax.enable_x64(True):
        carry = first = (PARAMS, optimizer.init(PARAMS))
        for grads in EACH_GRAD:
            carry = maybe_step(carry, grads)
        _, state = jax.eval_shape(optimizer.update, at(GRADS, 0), first[1], PARAMS)
        for old, new in zip(*map(jax.tree.leaves, (first[1], state)), strict=True):
            assert (old.dtype, old.weak_type) == (new.dtype, new.weak_type)
            assert old.dtype.itemsize <= 4
        assert_same_run(carry[0], at(path_of(row()), -1), PARAMS)


@quick_on("global", "autotune", of=FACTORIES)
def test_clipping_in_front(row):
    norms = np.sqrt(sum(np.sum(g.reshape(len(g), -1) ** 2, 1) for g in GRADS.values()))
    clipped = jax.tree.map(lambda g: (g.T / np.maximum(norms, 1)).T, GRADS)
    chained = optax.chain(optax.clip_by_global_norm(1.0), row())
    assert_same_run(path_of(chained), path_of(row(), grads=clipped), PARAMS)


@quick_on("global", "autotune")
def test_weight_decay_in_front_reaches_the_ridge_solution(row):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    y += x @ [1, -2, 0.5]
    ridge = np.linalg.solve(x.T @ x / 30 + 0.5 * np.eye(3), x.T @ y / 30)
    optimizer = optax.chain(optax.add_decayed_weights(0.5), row())
    w, _ = minimize(
        optimizer, lambda w: jnp.mean((x @ w - y) ** 2) / 2, jnp.zeros(3), 3000
    )
    assert_close(w, ridge, rtol=0, atol=1e-3)


@quick_on("global", "parameter_free", "auto_kron")
@pytest.mark.parametrize("dtype", [slow("float32"), "bfloat16", slow("complex64")])
def test_inject_hyperparams(row, dtype):
    params = example_params(dtype)
    grads = random_grads(params, LONG_ENOUGH)
    injected = optax.inject_hyperparams(row.factory)(**row.arguments)
    expected = path_of(row(), params, grads)
    assert_same_run(path_of(injected, params, grads), expected, params)


def test_inject_hyperparams_with_a_schedule():
    schedule = optax.linear_schedule(0.0, 1.0, 4)
    injected = optax.inject_hyperparams(vcftrl.vcftrl)(2.0, schedule=schedule)
    assert_close(path_of(injected), path_of(vcftrl.vcftrl(2.0, schedule=schedule)))


def test_inject_hyperparams_may_round_an_argument_out_of_range():
    inject, params = optax.inject_hyperparams(vcftrl.vcftrl), example_params("bfloat16")
    state = inject(1.0, alpha=0.501).init(params)
    assert state.hyperparams["alpha"] == 0.5
    with pytest.raises(ValueError, match=r"grad_bound .* hyperparam_dtype"):
        inject(1e-9).init(example_params("float16"))


@quick_on("global", "autotune", of=FACTORIES)
@pytest.mark.parametrize("dtype", [slow("float32"), "bfloat16"])
def test_multi_steps_equals_steps_on_the_mean_gradient(row, dtype):
    params = example_params(dtype)
    # Sixteenths, whose means are exact in bfloat16.
    grads = random_grads(params, 2 * LONG_ENOUGH)
    grads = jax.tree.map(lambda g: jnp.round(16 * g) / 16, grads)
    means = jax.tree.map(lambda g: (g[::2] + g[1::2]) / 2, grads)
    path = path_of(optax.MultiSteps(row(), 2), params, grads)
    assert_same_run(at(path, slice(1, None, 2)), path_of(row(), params, means), params)


@quick_on("global", "autotune", of=FACTORIES)
def test_apply_if_finite_drops_the_step(row):
    spoiled = jax.tree.map(lambda g: jnp.insert(g, 2, jnp.nan, axis=0), GRADS)
    path = path_of(optax.apply_if_finite(row(), 3), grads=spoiled)
    assert_same_run(at(path, -1), at(path_of(row()), -1), PARAMS)


@quick_on("global", "auto_kron")
def test_masked(row):
    path = path_of(optax.masked(row.averaged, {"w": True, "b": False}))
    assert_same_run(path["w"], path_of(row(), PARAMS["w"], GRADS["w"]), PARAMS["w"])
    assert_close(path["b"], PARAMS["b"] + np.cumsum(GRADS["b"], axis=0))


@quick_on("parameter_free", "auto_kron", of=FACTORIES)
def test_partition(row):
    other = row(grad_bound=0.25) if "grad_bound" in row.arguments else row()
    groups = {"w": row(), "b": other, "empty": row(), "frozen": optax.set_to_zero()}
    params = PARAMS | {"frozen": jnp.ones(2)}
    grads = GRADS | {"frozen": jnp.full((LONG_ENOUGH, 2), 1e30)}
    path = path_of(optax.partition(groups, {k: k for k in params}), params, grads)
    assert_equal(path["frozen"], np.ones((LONG_ENOUGH, 2)))
    for name in ("w", "b"):
        alone = path_of(groups[name], PARAMS[name], GRADS[name])
        assert_same_run(path[name], alone, PARAMS[name])


def is_masked(node):
    return isinstance(node, optax.MaskedNode)


@every_optimizer
def test_map_params_visits_exactly_the_parameter_shaped_state(row):
    optimizer = row.averaged
    params = {"w": jnp.zeros((2, 3)), "b": jnp.zeros(7)}
    state = optimizer.init(params)
    marks = optax.tree.map_params(
        optimizer,
        lambda leaf, param: None if is_masked(leaf) else leaf.shape == param.shape,
        state,
        params,
        is_leaf=is_masked,
        # It is given all of `auto_kron`'s factors at once.
        transform_non_params=lambda node: jax.tree.map(
            lambda leaf: leaf.shape not in [(2, 3), (7,)], node
        ),
    )
    assert jax.tree.leaves(marks) == [True] * len(jax.tree.leaves(state))


@every_optimizer
def test_eval_shape_of_init(row):
    optimizer = row.averaged
    abstract = jax.eval_shape(optimizer.init, jax.eval_shape(example_params))
    assert abstract == jax.eval_shape(lambda x: x, optimizer.init(PARAMS))


@every_optimizer
def test_init_takes_shapes_in_place_of_arrays(row):
    optimizer = row.averaged
    state = optimizer.init(jax.eval_shape(example_params))
    assert_equal(state, optimizer.init(optax.tree.zeros_like(PARAMS)))


@main_optimizers
def test_donating_parameters_and_a_fresh_state(row):
    optimizer, params = row.averaged, example_params()
    donating = jax.jit(step, static_argnums=0, donate_argnums=(1, 2))
    carry = params, optimizer.init(params)
    for grads in EACH_GRAD:
        carry = donating(optimizer, *carry, grads)
    assert params["w"].is_deleted()
    assert_same_run(carry[0], at(path_of(row()), -1), PARAMS)


@main_optimizers
def test_weights_loaded_after_init_are_the_start(row):
    optimizer, params = row(), PARAMS
    state = optimizer.init(optax.tree.full_like(PARAMS, 100.0))
    for grads in EACH_GRAD:
        params, state = step(optimizer, params, state, grads)
    assert_same_run(params, at(path_of(row()), -1), PARAMS)


def parabola(x):
    return (x[0] - 1) ** 2 + (x[1] + 10) ** 2


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@every_block_mode
@pytest.mark.parametrize("schedule", ["polynomial", "adaptive"])
@pytest.mark.parametrize(
    ("loss", "solution"), [(parabola, (1, -10)), (rosenbrock, (1, 1))]
)
def test_solves_smooth_problems_without_a_bound(blocks, schedule, loss, solution):
    optimizer = vcftrl.vcftrl(None, schedule=schedule, blocks=blocks)
    x, _ = minimize(optimizer, loss, (jnp.zeros(()), jnp.zeros(())), 30_000)
    assert_close(x, solution, rtol=0, atol=3e-2)
