"""`vcftrl.auto`: its recipe, its arguments and its edges.

Its first steps are near 1e-5, so the runs here last until the step sizes have grown.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from benchmarks.quality.ablations import ABLATIONS, Recipe, variant
from tests import reference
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

STEPS = 80
PARAMS = example_params()
# The gradient of "b" has no drift, so that its learner lags and brakes it.
GRADS = random_grads(PARAMS, STEPS)
GRADS = {"w": GRADS["w"] + 0.7, "b": GRADS["b"] - 0.3}

horizons = pytest.mark.parametrize("total_steps", [None, 100, 2400])


def by_the_formulas(total_steps, strengths=(0, 0)):
    """The last iterate, and each step's step sizes, in float64 NumPy."""
    start = [np.asarray(leaf, float) for leaf in jax.tree.leaves(PARAMS)]
    x = [leaf.copy() for leaf in start]
    bounds, momenta = [0, 0], [0, 0]
    theta, s_squared, q, largest = np.zeros(3), np.full(3, 4.0), np.zeros(3), 0
    best, history = np.full(3, 1e-5), []
    for t in range(1, STEPS + 1):
        grads = [np.asarray(leaf[t - 1], float) for leaf in jax.tree.leaves(GRADS)]
        if total_steps is None:
            decay = weight = (1 + (t - 1) / 100) ** -0.5
        else:
            decay = np.sqrt(1 - (t - 1) / total_steps)
            weight = decay * min(1, 300 / total_steps) ** (1 / 3)
        forces = [grads[i] + strengths[i] * bounds[i] * x[i] for i in range(2)]
        slopes = [np.vdot(forces[i], x[i] - start[i]) for i in range(2)]
        slopes = np.array([*slopes, sum(slopes)])
        largest = np.maximum(largest, np.abs(slopes))
        ell = weight * slopes / np.maximum(largest, 1e-300)
        theta, s_squared = theta - ell, s_squared + ell**2
        q = q + ell**2 / s_squared
        bets = list(map(reference.offset, theta, s_squared, q))
        best = np.maximum(best, 1e-4 * np.array(bets))
        rates = np.clip(100 * best[:2], best[2] / 10, best[2])
        history.append(rates)
        c = 16 / (t + 15)
        for i, (g, rate) in enumerate(zip(grads, rates, strict=True)):
            bounds[i] = np.maximum((1 - 1 / t) ** 2 * bounds[i], np.abs(g))
            momenta[i] = (1 - c) * momenta[i] + c * rate * g
            blend = momenta[i] + np.sqrt(c / 2) * (rate * g - momenta[i])
            kept = max(1 - decay * rate * strengths[i], 0)
            x[i] = kept * x[i] - decay * blend / bounds[i]
    return {"b": x[0], "w": x[1]}, np.array(history)


def last_of(optimizer, params=PARAMS, grads=GRADS):
    return at(replay(optimizer, params, grads)[0], -1)


@horizons
def test_follows_its_formulas(total_steps):
    expected, rates = by_the_formulas(total_steps)
    path, state = replay(vcftrl.auto(total_steps), PARAMS, GRADS)
    assert_close(at(path, -1), expected, rtol=1e-4)
    assert np.abs(expected["w"] - PARAMS["w"]).min() > 0.1
    brakes = rates[:, 1] / rates[:, 0]
    assert (brakes[0], brakes[-1]) == pytest.approx((1, 10))

    report = vcftrl.diagnostics(state)
    distance = optax.tree.norm(optax.tree.sub(at(path, -1), PARAMS))
    assert_close(report.distance, distance)
    assert_close(report.effective_step_size, rates[-1].max(), rtol=1e-4)
    assert (report.step, report.skipped_steps, report.saturated) == (STEPS, 0, False)


@pytest.mark.parametrize(
    ("mask", "strengths"),
    [
        (None, (0.5, 0.5)),
        (False, (0, 0)),
        ({"w": True, "b": False}, (0, 0.5)),
        (lambda params: jax.tree.map(lambda x: x.ndim == 1, params), (0.5, 0)),
    ],
)
def test_weight_decay_and_its_mask(mask, strengths):
    optimizer = vcftrl.auto(100, weight_decay=0.5, weight_decay_mask=mask)
    assert_close(last_of(optimizer), by_the_formulas(100, strengths)[0], rtol=1e-4)


def test_weight_decay_brings_an_endless_slope_to_rest():
    """With a constant gradient g/G is ±1, which λx balances at 1/λ."""
    optimizer = vcftrl.auto(weight_decay=0.25)
    _, early = minimize(optimizer, jnp.sum, jnp.zeros(2), 500)
    x, late = minimize(optimizer, jnp.sum, jnp.zeros(2), 5000)
    assert_close(x, np.full(2, -4.0), rtol=1e-4)
    assert_equal(late.best_bets, early.best_bets)


def test_weight_decay_never_carries_a_leaf_past_zero():
    optimizer = vcftrl.auto(weight_decay=0.5, weight_decay_mask=(False, True))
    (far, small), state = minimize(
        optimizer, lambda p: (p[0] - 1e5) ** 2, (jnp.zeros(()), jnp.ones(())), 1000
    )
    assert vcftrl.diagnostics(state).effective_step_size > 1e3
    assert_close((far, small), (1e5, 0), rtol=1e-2)


def test_traced_arguments():
    inject = optax.inject_hyperparams(vcftrl.auto, static_args="weight_decay_mask")
    injected = inject(100, weight_decay=0.5, weight_decay_mask={"w": True, "b": False})
    assert_close(last_of(injected), by_the_formulas(100, (0, 0.5))[0], rtol=1e-4)


def test_the_benchmarks_copy_is_the_same_recipe_until_an_ingredient_goes():
    run = jax.jit(lambda r: replay.__wrapped__(variant(2400, r), PARAMS, GRADS)[0])
    shipped, _ = replay(vcftrl.auto(2400), PARAMS, GRADS)
    assert_close(run(Recipe()), shipped, rtol=1e-4)
    for recipe in ABLATIONS.values():
        with pytest.raises(AssertionError):
            assert_close(run(recipe), shipped, rtol=1e-4)


@horizons
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e6, 1e12])
def test_the_scale_of_the_loss_does_not_matter(total_steps, scale):
    optimizer = vcftrl.auto(total_steps, weight_decay=0.1)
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
    for field in ("bets", "best_bets", "bound", "momentum", "offset"):
        assert_equal(getattr(after, field), getattr(before, field))
    report = vcftrl.diagnostics(before)._replace(step=STEPS + 1, skipped_steps=1)
    assert_equal(vcftrl.diagnostics(after), report)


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


def test_params_are_needed_only_for_weight_decay():
    optimizer, grads = vcftrl.auto(), at(GRADS, 0)
    state = optimizer.init(PARAMS)
    assert_equal(optimizer.update(grads, state), optimizer.update(grads, state, PARAMS))
    with pytest.raises(ValueError, match="weight_decay needs the parameters"):
        vcftrl.auto(weight_decay=0.1).update(grads, state)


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
    ],
)
def test_bad_arguments(name, value, error):
    with pytest.raises(error, match=f"{name} must be"):
        vcftrl.auto(**{name: value})


@pytest.mark.parametrize("mask", [{"w": True}, {"w": 0.5, "b": "no"}])
def test_a_mask_that_does_not_fit(mask):
    optimizer = vcftrl.auto(weight_decay=0.1, weight_decay_mask=mask)
    with pytest.raises(ValueError, match="weight_decay_mask must be"):
        optimizer.update(at(GRADS, 0), optimizer.init(PARAMS), PARAMS)
