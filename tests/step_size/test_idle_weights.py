"""Weights that the loss does not depend on, for a while or at all."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    assert_equal,
    at,
    random_grads,
    replay,
    slow,
    step,
    sweep,
)
from tests.step_size import digits
from tests.step_size.digits import RECIPES, gradient, over_seeds, score, tower, train
from tests.step_size.network import layers

every_recipe = pytest.mark.parametrize("recipe", sweep(RECIPES))


@pytest.mark.parametrize("recipe", sweep(RECIPES, "autotune"))
def test_leaves_with_no_gradient_may_be_overwritten(recipe):
    def overwritten(params, rows, step):
        variance = 1e4 * jnp.var(digits.features(params, rows), 0)
        return params | {"variance": variance, "count": jnp.float32(step)}

    def run(key):
        start = tower(key) | {"variance": jnp.ones(32), "count": jnp.zeros(())}
        optimizer = recipe(500)
        params, state = train(optimizer, 500, key, start, gradient, overwritten)
        grads = gradient(params, np.arange(32), 0)
        return score(params), recipe(1000).update(grads, state, params)[0]

    scores, updates = over_seeds(run)
    assert scores.min() > 0.95
    assert updates["head"]["bias"].all()
    assert not updates["variance"].any()
    assert not updates["count"].any()


@pytest.mark.slow
@every_recipe
def test_weight_decay_may_follow(recipe):
    optimizer = optax.chain(recipe(2000), optax.add_decayed_weights(-3e-4))
    scores = over_seeds(lambda k: score(train(optimizer, 2000, k, tower(k))[0]))
    assert scores.min() > 0.95


def block(params, index):
    """One of two towers that lie side by side in the same matrices."""
    units, classes = (slice(n * index, n * (index + 1)) for n in (32, 10))
    hidden, head = params["hidden"], params["head"]
    return {
        "hidden": jax.tree.map(lambda x: x[..., units], hidden),
        "head": {
            "kernel": head["kernel"][units, classes],
            "bias": head["bias"][classes],
        },
    }


LAYOUTS = {
    "leaves": (lambda key: [*map(tower, jax.random.split(key))], list.__getitem__),
    "stack": (lambda key: jax.vmap(tower)(jax.random.split(key)), at),
    "blocks": (lambda key: layers(key, {"hidden": (64, 64), "head": (64, 20)}), block),
}


def whitening_alone(steps):
    rates = optax.linear_schedule(0.01, 0, steps)
    return optax.chain(vcftrl.scale_by_kron(), optax.scale_by_learning_rate(rates))


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        case if case == ("auto_kron", "stack") else slow(*case)
        for case in itertools.product((*RECIPES, "scale_by_kron"), LAYOUTS)
    ],
)
def test_a_tower_whose_gradient_stops_comes_to_rest(name, layout):
    (start, pick), recipe = LAYOUTS[layout], RECIPES.get(name, whitening_alone)

    def loss(params, rows, step):
        first, second = (digits.loss(pick(params, i), rows) for i in (0, 1))
        return first + (step < 800) * second

    def run(key):
        params, _ = train(recipe(2000), 2000, key, start(key), jax.grad(loss))
        return jnp.stack([score(pick(params, i)) for i in (0, 1)])

    assert over_seeds(run).min() > 0.94


PARAMS = {
    "stack": jnp.ones((2, 4, 3)),
    "bias": jnp.ones(4),
    "embedding": jnp.ones((4, 3)),
}


@every_recipe
def test_no_gradient_no_move(recipe):
    grads = jax.tree.map(lambda g: g.at[20:, 0].set(0), random_grads(PARAMS, 40))
    grads = jax.tree.map(lambda g: g.at[30:].set(0), grads)
    path, _ = replay(recipe(100), PARAMS, grads)
    for name in ("stack", "bias"):
        assert_equal(path[name][-1, 0], path[name][19, 0])
        assert np.all(path[name][29, 1] != path[name][19, 1])
    assert_equal(at(path, -1), at(path, 29))
    # A rare token's row gets most of its move from the momentum.
    assert np.all(path["embedding"][29, 0] != path["embedding"][19, 0])


def test_whitening_does_not_keep_a_fading_momentum_at_full_length():
    grads = random_grads(PARAMS["stack"], 40).at[20:, 0].set(0)
    path, _ = replay(vcftrl.scale_by_kron(matrices=True), PARAMS["stack"], grads)
    assert_equal(path[-1, 0], path[19, 0])
    assert np.all(path[-1, 1] != path[19, 1])


@pytest.mark.parametrize("recipe", sweep(RECIPES, "autotune"))
def test_gradients_that_are_zero_or_bad_keep_what_was_learned(recipe):
    def run(key):
        def after(factor, until):
            def spoiled(params, rows, step):
                scale = jnp.where((step >= 800) & (step < until), factor, 1)
                return optax.tree.scale(scale, gradient(params, rows, step))

            return score(train(recipe(2000), 2000, key, tower(key), spoiled)[0])

        factors = jnp.array([0, np.nan, np.nan])
        return jax.vmap(after)(factors, jnp.array([2000, 2000, 850]))

    zero, bad, burst = over_seeds(run).min(0)
    assert min(zero, bad) > 0.93
    assert burst > 0.97


@every_recipe
def test_a_frozen_leaf_may_have_any_gradient(recipe):
    optimizer = recipe(100, multipliers={"stack": 1, "bias": 0, "embedding": 1})
    grads = random_grads(PARAMS, 40)
    (spoiled, state), (plain, _) = (
        replay(optimizer, PARAMS, grads | {"bias": factor * grads["bias"]})
        for factor in (np.nan, 1.0)
    )
    assert np.abs(plain["stack"][-1] - 1).min() > 0.01
    assert_equal(spoiled, plain)
    assert vcftrl.diagnostics(state).skipped_steps == 0


@every_recipe
def test_entries_that_wake_to_a_new_task_learn_it(recipe):
    """While all but one are idle, the radius shrinks to a quarter of the offset."""
    rng, steps = np.random.default_rng(0), np.arange(6000)[:, None, None]
    start, far = np.float32(rng.normal(size=(2, 8, 8)))
    targets = start / 3 + far * np.where(
        steps < 4800, np.minimum(steps / 200, 5), 5 / 3
    )
    seen = np.float32(targets + 0.3 * rng.normal(size=targets.shape))
    is_idle = (steps > 1200) & (steps < 4800) & (np.arange(64).reshape(8, 8) > 0)
    optimizer, params = recipe(6000), {"kernel": start / 3}

    def body(carry, inputs):
        grad = jnp.where(inputs[1], 0, carry[0]["kernel"] - inputs[0])
        return step(optimizer, *carry, {"kernel": grad}), None

    (end, _), _ = jax.lax.scan(body, (params, optimizer.init(params)), (seen, is_idle))
    assert np.mean((end["kernel"] - targets[-1]) ** 2) < 0.1  # it was 9 at the change
