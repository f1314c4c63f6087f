"""`autotune`: the optimizers that it wraps, and the slips of a user."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    minimize,
    step,
    sweep,
)
from tests.recipes.auto.regression import START, batches, train

BASES = {
    "adamw": optax.adamw,
    "lion": optax.lion,
    "sgd": functools.partial(optax.sgd, momentum=0.9),
    "adafactor": functools.partial(optax.adafactor, min_dim_size_to_factor=4),
    "muon": optax.contrib.muon,
}


@pytest.mark.parametrize("base", BASES.values(), ids=BASES)
def test_comes_close_to_the_best_rate_on_a_grid(base):
    rng = np.random.default_rng(0)
    steps, truth = 600, 5 * rng.normal(size=(6, 4))
    rows = rng.normal(size=(steps, 16, 6))
    batches = rows, rows @ truth + 5 * rng.normal(size=(steps, 16, 4))
    start = jnp.asarray(rng.normal(size=(6, 4)))

    def loss_after(optimizer):
        def body(carry, batch):
            x, y = batch
            return step(optimizer, *carry, x.T @ (x @ carry[0] - y) / 16), None

        (w, _), _ = jax.lax.scan(body, (start, optimizer.init(start)), batches)
        return jnp.sum((w - truth) ** 2) + 4 * 5**2  # on fresh data

    def at_rate(rate):
        return loss_after(base(lambda count: rate * (1 - count / steps)))

    best = np.nanmin(jax.vmap(at_rate)(jnp.logspace(-4, 1, 11)))
    assert best < 110
    assert loss_after(vcftrl.autotune(base(1.0), steps)) < 1.05 * best


def test_the_scale_of_the_loss_does_not_matter_even_to_sgd():
    optimizer = vcftrl.autotune(optax.sgd(1.0, momentum=0.9), 300)

    def run(scale):
        return minimize(optimizer, lambda x: scale * (x - 7) ** 2, 0.0, 300)

    x, states = jax.vmap(run)(jnp.array([2.0**-30, 1, 2.0**30]))
    assert_close(x, np.full(3, 7), rtol=1e-3)
    rates = vcftrl.diagnostics(states).effective_step_size
    assert_close(rates * np.array([2.0**-30, 1, 2.0**30]), np.full(3, rates[1]))


DECAYING = {
    "adamw": lambda steps: vcftrl.autotune(optax.adamw(1.0, weight_decay=0.1), steps),
    "lion": lambda steps: vcftrl.autotune(optax.lion(1.0, weight_decay=0.1), steps),
    "auto_muon": lambda steps: vcftrl.auto_muon(steps, weight_decay=0.1),
}


@pytest.mark.parametrize("build", sweep(DECAYING, "adamw"))
@pytest.mark.parametrize("steps", [None, 3000])
def test_weight_decay_does_not_make_the_rate_run_away(build, steps):
    """Steps of size 1 balance a decay of 0.1 at 10, far short of the minimizer."""
    x, state = train(
        build(steps), jnp.asarray(START), batches(3000), truth=np.full(20, 100.0)
    )
    assert 3 < x.mean() < 11  # noise shortens the steps

    x, exact = minimize(build(steps), lambda x: jnp.sum(abs(x - 100)), START, 3000)
    assert_close(x, np.full(20, 10), rtol=1e-2)
    for each in (state, exact):
        # With a horizon the last decay is nearly 0, and would hide any rate.
        size = vcftrl.diagnostics(each).effective_step_size
        rate = size if steps else vcftrl.learning_rate(each)
        assert 0 < rate.min() <= rate.max() < 20  # 2/λ, where decay is unstable


@pytest.mark.parametrize("first", [optax.identity(), optax.clip_by_global_norm(10.0)])
def test_an_optimizer_that_goes_uphill_is_turned_round(first):
    (x, state), (expected, _) = (
        train(vcftrl.autotune(base, 500), jnp.asarray(START), batches(500))
        for base in (
            optax.chain(first, last)
            for last in (optax.scale_by_adam(), optax.adam(1.0))
        )
    )
    assert_same_run(x, expected, START)
    assert np.all(vcftrl.learning_rate(state) < 0)


def test_extra_arguments_and_parameters_reach_the_optimizer():
    def update(grads, state, params, *, value, transform):
        return value * transform(params) - grads, state

    base = optax.GradientTransformationExtraArgs(lambda _: (), update)
    optimizer, x = vcftrl.autotune(base), jnp.array([4.0, 9.0])
    arguments = jnp.full(2, 10.0), optimizer.init(x), x
    updates, state = optimizer.update(*arguments, value=2.0, transform=jnp.sqrt)
    assert_close(updates / vcftrl.learning_rate(state), np.array([-6, -4]))


def test_an_update_that_is_not_finite_is_skipped():
    optimizer = vcftrl.autotune(optax.chain(optax.trace(0.9), optax.scale(-np.inf)))
    first = optimizer.init(jnp.ones(2))
    updates, state = optimizer.update(jnp.ones(2), first, jnp.ones(2))
    assert_equal((updates, state.base_state), (np.zeros(2), first.base_state))
    assert vcftrl.diagnostics(state).skipped_steps == 1


def test_it_adds_one_buffer():
    base, params = optax.adam(1.0), jnp.zeros((100, 100))
    sizes = [optax.tree.size(x.init(params)) for x in (vcftrl.autotune(base), base)]
    assert 0 < sizes[0] - sizes[1] - params.size < 200


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_an_unbounded_objective_saturates(dtype):
    optimizer = vcftrl.autotune(optax.sgd(1.0), schedule=1.0, total_steps=100)
    x, state = minimize(optimizer, jnp.sum, jnp.zeros(2, dtype), 1000)
    assert -np.inf < x.min() <= x.max() < -1e4
    assert vcftrl.diagnostics(state).saturated


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("optimizer", optax.adam),
        ("optimizer", 1000),
        ("total_steps", 0),
        ("schedule", -1.0),
        ("max_step_size", 0.0),
    ],
)
def test_a_bad_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        vcftrl.autotune(**{"optimizer": optax.adam(1.0), name: value})


def test_climbing_against_weight_decay_is_no_wrong_sign():
    base = optax.chain(optax.add_decayed_weights(0.1), optax.adam(1.0))
    optimizer = vcftrl.autotune(base, 1000)
    x, state = minimize(optimizer, lambda x: jnp.sum((x - 3) ** 2) / 2, START, 1000)
    assert_close(x, np.full(20, 3 / 1.1), rtol=1e-3)
    assert vcftrl.diagnostics(state).effective_step_size > 0


def test_a_schedule_free_base_is_refused():
    with pytest.raises(ValueError, match="iterate that a schedule-free optimizer"):
        vcftrl.autotune(optax.contrib.schedule_free_sgd(1.0)).init(jnp.ones(2))
