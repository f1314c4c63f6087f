"""`vcftrl.auto`: its recipe, its arguments and its edges."""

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
    minimize,
    random_grads,
    replay,
    step,
)
from tests.recipes.auto.example import (
    GRADS,
    PARAMS,
    STEPS,
    assembled,
    assert_follows,
    last_of,
)

horizons = pytest.mark.parametrize("total_steps", [None, 100, 2400])


@horizons
def test_it_is_autotune_around_its_direction(total_steps):
    assert_follows(vcftrl.auto(total_steps), assembled(total_steps))


@horizons
def test_the_scale_of_the_loss_does_not_matter(total_steps):
    optimizer = vcftrl.auto(total_steps, weight_decay=0.1)
    for scale in (2.0**-40, 2.0**-20, 2.0**20, 2.0**40):  # which round nothing
        scaled = optax.tree.scale(scale, GRADS)
        assert_close(last_of(optimizer, grads=scaled), last_of(optimizer), rtol=1e-4)


def test_complex_leaves_with_weight_decay():
    def stack(tree):
        return jax.tree.map(lambda z: jnp.stack([z.real, z.imag], axis=-1), tree)

    optimizer, params = vcftrl.auto(weight_decay=0.5), example_params("complex64")
    grads = random_grads(params, STEPS)
    expected = last_of(optimizer, stack(params), stack(grads))
    assert_close(stack(last_of(optimizer, params, grads)), expected)


def test_nothing_moves_after_the_last_step():
    path, state = replay(vcftrl.auto(50, weight_decay=0.1), PARAMS, GRADS)
    assert np.all(path["w"][49] != path["w"][48])
    assert_equal(at(path, -1), at(path, 49))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e20])
def test_a_bad_gradient_moves_nothing_and_leaves_no_trace(bad):
    optimizer = vcftrl.auto(weight_decay=0.1)
    path, before = replay(optimizer, PARAMS, GRADS)
    params, grads = at(path, -1), at(GRADS, 0)
    grads["w"] = grads["w"].at[0, 1].set(bad)
    result, after = step(optimizer, params, before, grads)
    assert_equal(result, params)
    for field in ("radius", "usual_slope", "recent_max", "mean_grad", "anchor"):
        assert_equal(optax.tree.get(after, field), optax.tree.get(before, field))
    report = vcftrl.diagnostics(before)._replace(step=STEPS + 1, skipped_steps=1)
    # The distance was foreseen from the last move, and has now been measured.
    seen = vcftrl.diagnostics(after)
    assert_close(seen.distance, report.distance, rtol=1e-6, atol=0)
    assert_equal(seen._replace(distance=report.distance), report)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("slope", [1e-4, 1e4])
def test_an_endless_slope_stays_finite_and_is_reported(dtype, slope):
    grads = jnp.full((2000, 2), slope, dtype)
    path, state = replay(vcftrl.auto(), jnp.zeros(2, dtype), grads)
    assert jnp.isfinite(path).all()
    assert path[-1, 0] < -1e4
    assert vcftrl.diagnostics(state).saturated


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize("total_steps", [None, 30_000])
@pytest.mark.parametrize("start", [jnp.zeros(2), (0.0, 0.0)], ids=["joint", "split"])
@pytest.mark.parametrize(
    ("loss", "solution"),
    [(lambda x: (x[0] - 1) ** 2 + (x[1] + 10) ** 2, (1, -10)), (rosenbrock, (1, 1))],
    ids=["parabola", "rosenbrock"],
)
def test_solves_smooth_problems(total_steps, start, loss, solution):
    x, _ = minimize(vcftrl.auto(total_steps), loss, start, 30_000)
    assert_close(tuple(x), solution, rtol=0, atol=3e-2)


def test_a_network_whose_last_layer_starts_at_zero_trains_both_layers():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(64, 3))
    y = np.tanh(x @ rng.normal(size=(3, 2))) @ [3, -2]

    def loss(params):
        return jnp.mean((jnp.tanh(x @ params[0]) @ params[1] - y) ** 2)

    start = jnp.asarray(0.5 * rng.normal(size=(3, 4))), jnp.zeros(4)
    _, best_with_first_layer_frozen, *_ = np.linalg.lstsq(np.tanh(x @ start[0]), y)
    trained, _ = minimize(vcftrl.auto(1000), loss, start, 1000)
    assert loss(trained) < 0.01 * best_with_first_layer_frozen[0] / len(y)


def test_the_state_is_three_buffers():
    params = [jnp.zeros((500, 200))] * 4
    state = vcftrl.auto(100).init(params)
    assert optax.tree.size(state) // optax.tree.size(params) == 3


def test_each_field_of_the_state_has_its_own_name():
    state = vcftrl.auto(100).init(PARAMS)
    paths = [path for path, _ in jax.tree.leaves_with_path(state)]
    names = {key.name for path in paths for key in path if hasattr(key, "name")}
    assert len(names) > 20
    for name in names:
        assert len(optax.tree.get_all_with_path(state, name)) == 1, name
    assert vcftrl.diagnostics(optax.tree.set(state, count=jnp.int32(7))).step == 7


@pytest.mark.parametrize(
    "optimizer",
    [
        vcftrl.auto(),
        vcftrl.auto_kron(),
        vcftrl.auto_muon(),
        vcftrl.autotune(optax.sgd(1)),
    ],
)
def test_params_are_needed_and_must_fit(optimizer):
    grads, state = at(GRADS, 0), optimizer.init(PARAMS)
    with pytest.raises(ValueError, match=r"needs params: call update\(grads, state, "):
        optimizer.update(grads, state)
    with pytest.raises(ValueError, match=r"params\['b'\] is missing"):
        optimizer.update(grads, state, {"w": PARAMS["w"]})


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("total_steps", 0, ValueError),
        ("total_steps", 1e-3, ValueError),  # a learning rate, out of habit
        ("total_steps", np.inf, ValueError),
        ("total_steps", np.nan, ValueError),
        ("total_steps", optax.constant_schedule(1.0), TypeError),
        ("weight_decay", -0.1, ValueError),
        ("weight_decay", None, TypeError),
        ("schedule", -1.0, ValueError),
        ("schedule", "cosine", TypeError),
        ("momentum", 1.0, ValueError),
        ("momentum", -0.1, ValueError),
        ("max_step_size", 0.0, ValueError),
    ],
)
def test_bad_arguments(name, value, error):
    with pytest.raises(error, match=f"{name} must be"):
        vcftrl.auto(**{name: value})
