"""`auto`'s schedule, momentum and cap, its logged rate, and training on."""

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
    at,
    replay,
    step,
)
from tests.recipes.auto import gan
from tests.recipes.auto.example import (
    GRADS,
    PARAMS,
    STEPS,
    assembled,
    assert_follows,
)
from tests.recipes.auto.regression import START, batches, error, train

COSINE = optax.warmup_cosine_decay_schedule(0.0, 1.0, 5, 100)


def logged_rates(optimizer, grads):
    def body(carry, grad):
        carry = step(optimizer, *carry, grad)
        return carry, vcftrl.learning_rate(carry[1])

    with jax.enable_x64(True):
        params, grads = optax.tree.cast((PARAMS, grads), float)
        return np.array(jax.lax.scan(body, (params, optimizer.init(params)), grads)[1])


@pytest.mark.parametrize("total_steps", [None, 50, 2400])
def test_a_schedule_replaces_the_decay(total_steps):
    optimizer = vcftrl.auto(total_steps, schedule=COSINE)
    assert_follows(optimizer, assembled(total_steps, schedule=COSINE))
    state = replay(optimizer, PARAMS, GRADS)[1]
    size = vcftrl.diagnostics(state).effective_step_size
    assert_close(vcftrl.learning_rate(state) / size, COSINE(STEPS - 1))


@pytest.mark.slow
def test_usual_schedules_find_the_optimum():
    steps = 3000
    rise, fall = optax.linear_schedule(0, 1, 300), optax.linear_schedule(1, 0, 600)
    cycle = {"init_value": 0, "peak_value": 1, "warmup_steps": 20, "decay_steps": 1000}
    schedules = [
        optax.cosine_decay_schedule(1.0, steps),
        optax.join_schedules([rise, fall], [2400]),
        optax.sgdr_schedule([cycle] * 3),
    ]
    tables = jnp.stack([schedule(jnp.arange(steps)) for schedule in schedules])
    start = jnp.asarray(START)
    plain = error(train(vcftrl.auto(steps), start, batches(steps))[0])
    for total_steps in (None, steps):

        def run(table, total_steps=total_steps):
            optimizer = vcftrl.auto(total_steps, schedule=lambda count: table[count])
            return train(optimizer, start, batches(steps))[0]

        # At one rate, a decay that is five times shorter leaves √5 times the noise.
        assert max(map(error, jax.vmap(run)(tables))) < 5**0.5 * plain < 0.2


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_schedules_bad_value_counts_as_zero(bad):
    def run(value):
        def schedule(count):
            return jnp.where(count == 40, value, 1.0)

        return replay.__wrapped__(vcftrl.auto(schedule=schedule), PARAMS, GRADS)[0]

    paths = jax.vmap(run)(jnp.array([bad, 0.0]))
    assert_same_run(at(paths, 0), at(paths, 1), PARAMS, rtol=0, atol=0)


def test_injected_controls():
    injected = optax.inject_hyperparams(vcftrl.auto)(
        100, schedule=COSINE, momentum=0.5, max_step_size=1e3
    )
    assert_follows(injected, assembled(100, schedule=COSINE, momentum=0.5))


@pytest.mark.parametrize("momentum", [0.0, 0.9])
def test_a_fixed_momentum(momentum):
    assert_follows(
        vcftrl.auto(100, momentum=momentum), assembled(100, momentum=momentum)
    )


@pytest.mark.slow
def test_a_short_momentum_rescues_a_gan():
    short = gan.median_distance(vcftrl.auto(gan.STEPS, momentum=0.5), seeds=5)
    assert short < gan.median_distance(vcftrl.auto(gan.STEPS), seeds=5) / 2


def test_the_learner_does_not_wind_up_behind_the_cap():
    cap, endless = 1e-2, jax.tree.map(lambda x: jnp.ones((510, *x.shape)), PARAMS)
    lifted = optax.inject_hyperparams(vcftrl.auto)(
        schedule=1.0, max_step_size=lambda count: jnp.where(count < 500, cap, 1e9)
    )
    rates = logged_rates(lifted, endless)
    assert_close(rates[100:500], np.full(400, cap))
    assert rates[500] < 2.001 * cap
    assert rates[-1] > 3 * cap


def test_a_cap_that_is_never_met_changes_nothing():
    assert_follows(vcftrl.auto(100, max_step_size=1e3), vcftrl.auto(100))


def test_a_cap_below_the_first_step_size_holds_from_the_start():
    optimizer = vcftrl.auto(max_step_size=1e-7)
    updates, _ = step(
        optimizer, jnp.zeros(2), optimizer.init(jnp.zeros(2)), jnp.ones(2)
    )
    assert_close(updates, np.full(2, -1e-7), atol=0)


def test_raising_total_steps_trains_on_at_the_learned_rate():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 20)) * np.geomspace(0.01, 1, 20)
    truth = 100 * rng.normal(size=20)
    gradient = jax.grad(lambda x: jnp.mean((rows @ (x - truth)) ** 2))

    @jax.jit
    def fit(total_steps, x, state):
        optimizer = vcftrl.auto(total_steps)
        return jax.lax.scan(
            lambda carry, _: (step(optimizer, *carry, gradient(carry[0])), None),
            (x, state),
            length=50,
        )[0]

    fresh = vcftrl.auto().init(jnp.zeros(20))
    first, state = fit(50, jnp.zeros(20), fresh)
    again, over = fit(50, first, state)
    assert_equal(again, first)
    assert vcftrl.learning_rate(over) == 0
    _, resumed = vcftrl.auto(100).update(gradient(first), state, first)
    sizes = [vcftrl.diagnostics(x).effective_step_size for x in (resumed, state)]
    assert_close(*sizes, rtol=0.3)
    longer, anew = (
        error(fit(*start)[0], truth)
        for start in [(100, first, state), (50, first, fresh)]
    )
    assert longer < min(anew, error(first, truth) / 15)
