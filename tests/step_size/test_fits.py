"""Small fits with a known answer, short runs, and derivatives through a run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import assert_close, minimize, replay, slow, step, sweep
from tests.step_size.digits import RECIPES, over_seeds, score, tower, train


@pytest.mark.parametrize("recipe", sweep(RECIPES))
def test_a_run_comes_back_into_the_domain_of_its_loss(recipe):
    optimizer = recipe(2000)

    def loss(params, batch):
        deviation = jnp.sqrt(params["variance"])
        errors = (batch - params["mean"]) / deviation
        return jnp.log(deviation) + jnp.mean(errors**2) / 2

    def body(carry, batch):
        return step(optimizer, *carry, jax.grad(loss)(carry[0], batch)), None

    def fit(batches):
        start = {"mean": jnp.zeros(()), "variance": jnp.ones(())}
        return jax.lax.scan(body, (start, optimizer.init(start)), batches)[0]

    batches = np.random.default_rng(0).normal(1, 0.3, (10, 2000, 32))
    params, state = jax.jit(jax.vmap(fit))(np.float32(batches))
    assert_close(params["mean"], np.ones(10), rtol=0.03)
    assert_close(params["variance"], np.full(10, 0.09), rtol=0.1)
    assert 0 < vcftrl.diagnostics(state).skipped_steps.max() < 100


def test_a_long_run_of_bad_steps_undoes_only_a_few():
    grads = jnp.ones((1100, 3)).at[100:].set(np.nan)
    optimizer = vcftrl.autotune(optax.sgd(1.0), schedule=1.0, max_step_size=0.01)
    path = replay(optimizer, jnp.zeros(3), grads)[0][:, 0]
    assert_close(path[98] - path[99], 0.01, rtol=1e-3)
    assert path[102] == path[99]
    assert_close(path[-1] - path[99], 0.01 * np.sum(1 / np.arange(4, 1001)), rtol=1e-3)


@pytest.mark.parametrize("recipe", sweep(RECIPES, "auto_kron"))
def test_a_run_of_twenty_steps(recipe):
    scores = over_seeds(lambda k: score(train(recipe(20), 20, k, tower(k))[0]))
    assert scores.min() > 0.5


@pytest.mark.parametrize("recipe", sweep(RECIPES, "autotune"))
def test_a_cap_is_on_the_rate_at_the_peak_of_a_schedule(recipe):
    rates = optax.warmup_cosine_decay_schedule(0.0, 3e-4, 100, 1000)
    optimizer = recipe(1000, schedule=rates, max_step_size=0.1)

    def run(key):
        params, state = train(optimizer, 1000, key, tower(key))
        return score(params), vcftrl.diagnostics(state).effective_step_size

    scores, sizes = over_seeds(run)
    assert scores.min() > 0.95
    assert sizes.max() <= np.float32(0.1)


@pytest.mark.parametrize(
    ("recipe", "shape"),
    [
        *((RECIPES[name], (6,)) for name in ("auto", "autotune")),
        *(slow(RECIPES[name], (6,)) for name in ("auto_kron", "auto_muon")),
        (functools.partial(vcftrl.auto_kron, matrices=True), (3, 2)),
        slow(functools.partial(vcftrl.auto_muon, matrices=True), (3, 2)),
    ],
)
def test_the_derivative_of_a_run_is_that_of_its_minimizer(recipe, shape):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(10, 2, 40, 6))  # by seed, for training and for validation
    targets = (
        rows @ rng.normal(size=(10, 1, 6, 1)) + rng.normal(size=(10, 2, 40, 1)) / 2
    )

    def validation_loss(ridge, rows, targets):
        def error(w, part):
            return jnp.mean((rows[part] @ w.reshape(6, 1) - targets[part]) ** 2)

        def loss(w):
            return error(w, 0) + ridge * jnp.sum(w * w)

        return error(minimize(recipe(300), loss, jnp.zeros(shape), 300)[0], 1)

    def closed_form(x, y):
        curvature = x[0].T @ x[0] / 40 + 0.3 * np.eye(6)
        w = np.linalg.solve(curvature, x[0].T @ y[0] / 40)
        return -np.vdot(x[1].T @ (x[1] @ w - y[1]) / 20, np.linalg.solve(curvature, w))

    derivatives = jax.jit(jax.vmap(jax.grad(validation_loss), (None, 0, 0)))
    found = derivatives(0.3, np.float32(rows), np.float32(targets))
    assert_close(found, np.array([*map(closed_form, rows, targets)]), rtol=0.1)
