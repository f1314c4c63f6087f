"""Starts, losses and edits that could make a learned rate run away, or stand still."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits, load_wine

import vcftrl
from tests import compiler
from tests.optimizers import assert_equal, step, sweep
from tests.step_size import network
from tests.step_size.network import RECIPES, Change, error_of, tuned_adamw

every_recipe = pytest.mark.parametrize("recipe", sweep(RECIPES, "auto_kron"))
long_run = functools.partial(jax.jit, compiler_options=compiler.FOR_LONG_RUNS)
SEEDS = np.arange(3)
# The manual gives these two their own figures.
BY_COORDINATE = RECIPES["auto"], RECIPES["autotune"]


def fit(optimizer, loss, start, batches):
    def body(carry, batch):
        return step(optimizer, *carry, jax.grad(loss)(carry[0], batch)), None

    return jax.lax.scan(body, (start, optimizer.init(start)), batches)[0]


def best_of_adamw(final_loss, steps, rates):
    """`final_loss` takes an optimizer and a seed."""

    @long_run
    def losses(rate):
        return jax.vmap(lambda seed: final_loss(network.adamw(steps, 0, rate), seed))(
            SEEDS
        )

    return min(np.median(losses(rate)) for rate in rates)


def median_of(final_loss, optimizer):
    return np.median(
        long_run(jax.vmap(functools.partial(final_loss, optimizer)))(SEEDS)
    )


def outputs_of(params, x, activation=jax.nn.relu):
    for layer in params.values():
        outputs = x @ layer["kernel"] + layer["bias"]
        x = activation(outputs)
    return outputs


def cross_entropy(inputs, labels, activation, params, rows):
    logits = outputs_of(params, jnp.float32(inputs)[rows], activation)
    targets = jnp.asarray(labels)[rows]
    return optax.softmax_cross_entropy_with_integer_labels(logits, targets).mean()


def digits_by_heart(optimizer, seed):
    """Returns the test loss after fifty passes over 1,200 digits."""
    images, labels = load_digits(return_X_y=True)
    loss = functools.partial(cross_entropy, images / 16, labels, jax.nn.relu)
    shapes = {"Dense_0": (64, 64), "head": (64, 10)}
    start = network.layers(jax.random.key(seed), shapes)
    batches = jax.random.randint(jax.random.key(seed + 100), (2000, 32), 0, 1200)
    return loss(fit(optimizer, loss, start, batches)[0], np.arange(1200, 1797))


@pytest.mark.slow
def test_data_that_can_be_fitted_is_not_taken_for_a_small_start():
    tuned = best_of_adamw(digits_by_heart, 2000, (1e-3, 3e-3, 0.01, 0.03))
    assert median_of(digits_by_heart, RECIPES["auto_kron"](2000)) < 1.3 * tuned < 0.5


def two_digits_then_ten(optimizer, seed, steps):
    """Returns the test loss, if eight of the digits appear in the last fifth alone."""
    images, labels = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(labels))
    images, labels = np.float32(images[order] / 16), labels[order]
    early = rng.choice(np.flatnonzero(labels[:1400] < 2), (4 * steps // 5, 16))
    batches = np.concatenate([early, rng.integers(1400, size=(steps // 5, 16))])
    loss = functools.partial(cross_entropy, images, labels, jnp.tanh)
    shapes = {"Dense_0": (64, 32), "Dense_1": (32, 32), "head": (32, 10)}
    start = network.layers(jax.random.key(seed), shapes)
    return loss(fit(optimizer, loss, start, batches)[0], np.arange(1400, 1797))


@functools.cache
def tuned_on_digits(steps):
    run = functools.partial(two_digits_then_ten, steps=steps)
    return best_of_adamw(run, steps, (1e-3, 3e-3, 0.01, 0.03))


@pytest.mark.slow
@every_recipe
@pytest.mark.parametrize(
    ("steps", "seeds", "limit"), [(10_000, 21, 1.3), (50_000, 7, 3)]
)
def test_fitted_data_and_then_new_classes(recipe, steps, seeds, limit):
    assert tuned_on_digits(steps) < 0.2  # chance is 2.3
    run = functools.partial(two_digits_then_ten, recipe(steps), steps=steps)
    ratios = long_run(jax.vmap(run))(np.arange(seeds)) / tuned_on_digits(steps)
    limit = 3.0 if recipe is RECIPES["auto"] else limit  # as the manual says
    assert np.median(ratios) < limit
    assert ratios.max() < 2 * limit


def lost_targets(optimizer, seed):
    """Returns the held-out error, if 30 batches near the end have targets of 0."""
    rng = np.random.default_rng(0)
    inputs = np.float32(rng.normal(size=(2**15, 8)))
    targets = np.sin(inputs @ rng.normal(size=(8, 4)) / 2).sum(1)
    targets = np.float32(targets + 0.1 * rng.normal(size=len(inputs)))

    def loss(params, batch):
        rows, is_lost = batch
        outputs = outputs_of(params, jnp.asarray(inputs)[rows], jnp.tanh)[:, 0]
        return jnp.mean((outputs - ~is_lost * jnp.asarray(targets)[rows]) ** 2)

    shapes = {"Dense_0": (8, 32), "Dense_1": (32, 16), "head": (16, 1)}
    start = network.layers(jax.random.key(seed), shapes)
    is_lost = np.isin(np.arange(5000), np.arange(4900, 4930))
    batches = rng.integers(2048, 2**15, size=(5000, 16)), is_lost
    return loss(fit(optimizer, loss, start, batches)[0], (np.arange(2048), np.False_))


@functools.cache
def tuned_on_lost_targets():
    return best_of_adamw(lost_targets, 5000, (1e-3, 3e-3, 0.01, 0.03))


@pytest.mark.slow
@every_recipe
def test_a_brief_run_of_bad_batches_is_not_taken_for_a_new_task(recipe):
    run = functools.partial(lost_targets, recipe(5000))
    ratios = long_run(jax.vmap(run))(network.SEEDS) / tuned_on_lost_targets()
    assert np.median(ratios) < 1
    # Only some seeds meet a shock.
    assert ratios.max() < (1.5 if recipe in BY_COORDINATE else 0.5)


@every_recipe
def test_kernels_that_start_far_too_small(recipe):
    change = Change(start_scale=1e-4)
    # A documented limit: steps of one size leave each kernel of rank one.
    limit = 0.15 if recipe in BY_COORDINATE else 1.5 * tuned_adamw(change)
    assert error_of(recipe, change) < limit  # predicting 0 gives 0.37


def large_targets(optimizer, seed):
    """Returns the held-out error of a ReLU network, on targets of size 1,000."""
    rng = np.random.default_rng(0)
    inputs = np.float32(rng.normal(size=(2**14, 8)))
    targets = 1000 * np.sin(inputs @ np.float32(rng.normal(size=(8, 4))) / 2).sum(1)

    def loss(params, rows):
        outputs = outputs_of(params, jnp.asarray(inputs)[rows])
        return jnp.mean((outputs[:, 0] - jnp.asarray(targets)[rows]) ** 2)

    shapes = {"Dense_0": (8, 32), "Dense_1": (32, 32), "head": (32, 1)}
    start = network.layers(jax.random.key(seed), shapes)
    batches = rng.integers(2048, 2**14, size=(600, 64))
    return loss(fit(optimizer, loss, start, batches)[0], np.arange(2048))


@functools.cache
def tuned_on_large_targets():
    return best_of_adamw(large_targets, 600, (0.01, 0.03, 0.1, 0.3, 1.0))


@pytest.mark.parametrize("recipe", sweep(RECIPES, "autotune"))
def test_targets_that_are_far_larger_than_the_start(recipe):
    assert median_of(large_targets, recipe(600)) < tuned_on_large_targets()


def raw_features(optimizer, seed):
    """Returns the training loss of a linear model, on features from 0.1 to 1,700."""
    inputs, labels = load_wine(return_X_y=True)

    def loss(params, rows):
        return cross_entropy(inputs, labels, jax.nn.identity, {"only": params}, rows)

    start = {"kernel": jnp.zeros((13, 3)), "bias": jnp.zeros(3)}
    batches = jax.random.randint(jax.random.key(seed), (3000, 32), 0, len(labels))
    return loss(fit(optimizer, loss, start, batches)[0], np.arange(len(labels)))


@pytest.mark.slow
def test_a_linear_model_on_raw_features():
    tuned = best_of_adamw(raw_features, 3000, (0.003, 0.01, 0.03, 0.1))
    assert median_of(raw_features, RECIPES["auto"](3000)) < tuned < 0.1
    assert median_of(raw_features, RECIPES["autotune"](3000)) < 1.35 * tuned


def transitions(fill, optimizer, seed):
    """Returns the cross-entropy of a table of logits whose diagonal holds `fill`."""
    rng, is_diagonal = np.random.default_rng(0), np.eye(8, dtype=bool)
    truth = jnp.where(is_diagonal, -jnp.inf, 2 * np.float32(rng.normal(size=(8, 8))))
    keys = jax.random.split(jax.random.key(seed))
    draws = jax.random.categorical(keys[0], truth, shape=(1000, 2, 8))

    def loss(table, weights):
        logs = jax.nn.log_softmax(table["logits"])
        return -jnp.sum(weights * jnp.where(is_diagonal, 0, logs)) / 8

    start = {"logits": jnp.where(is_diagonal, fill, jax.random.normal(keys[1], (8, 8)))}
    end, state = fit(optimizer, loss, start, jax.nn.one_hot(draws, 8).mean(1))
    return loss(end, jax.nn.softmax(truth)), end["logits"], state


@functools.cache
def tuned_on_transitions():
    return best_of_adamw(lambda *x: transitions(-1e4, *x)[0], 1000, (0.01, 0.03, 0.1))


@pytest.mark.parametrize("recipe", sweep(RECIPES, "autotune"))
def test_logits_that_are_masked(recipe):
    run = long_run(jax.vmap(lambda fill: transitions(fill, recipe(1000), 0)))
    losses, tables, states = run(jnp.array([-np.inf, -1e4, -30]))
    assert losses.max() < 1.1 * tuned_on_transitions() < 0.8 * np.log(7)
    assert_equal(np.diag(tables[0]), np.full(8, -np.inf))
    rates = vcftrl.diagnostics(states).effective_step_size
    assert rates[:2].max() < 2 * rates[2]


@every_recipe
def test_layers_whose_updates_are_scaled(recipe):
    scaled = Change(scales=(0.03, 0.2, 1.0))
    factors = dict(zip(network.LAYERS, scaled.scales, strict=True))
    assert error_of(recipe, Change(), **factors) < 1.2 * tuned_adamw(scaled)
    # Scaled behind its back, the body keeps less of the ball than it asks for.
    limit = 1.8 if recipe in BY_COORDINATE else 1.5
    assert error_of(recipe, scaled) < limit * tuned_adamw(scaled)


@every_recipe
def test_a_scalar_that_must_go_far(recipe):
    far = error_of(recipe, Change(shift=400.0), shift=1000.0)
    assert far < min(tuned_adamw(Change(shift=400.0)), 2.5 * tuned_adamw(Change()))


@every_recipe
@pytest.mark.parametrize("kept", [(1.0, 1.0, 0.0), (0.5,) * 3], ids=["head", "all"])
def test_weights_that_are_drawn_anew_in_mid_run(recipe, kept):
    change = Change(kept=kept)
    assert error_of(recipe, change) < 1.3 * tuned_adamw(change)


@every_recipe
def test_a_loss_that_falls_without_end_stays_finite_and_shows(recipe):
    errors, params, states = network.runs(recipe, Change(temperature=1.0), network.ONES)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((errors, params, states)))
    report = vcftrl.diagnostics(states)
    assert np.all(report.distance > 1000)
    assert np.all(report.distance > -0.9 * params["temperature"])


def plain_error(optimizer, steps, seed):
    return network.held_out_error(optimizer, Change(steps=steps), seed)


@pytest.mark.slow
@every_recipe
def test_a_schedule_that_was_written_for_adamw(recipe):
    schedule = optax.warmup_cosine_decay_schedule(0.0, 3e-4, 100, 1000)
    optimizer = recipe(1000, schedule=schedule)
    error = median_of(lambda x, seed: plain_error(x, 1000, seed), optimizer)
    assert error < 1.2 * tuned_adamw(Change())


@every_recipe
def test_a_horizon_far_beyond_the_run_does_not_delay_it(recipe):
    early = error_of(recipe, Change(steps=100, horizon=10**6))
    assert early < error_of(recipe, Change(steps=0, horizon=10**6)) / 5


@every_recipe
def test_rows_may_be_appended_to_a_leaf(recipe):
    shapes = {"embedding": (6, 3), "hidden": (6, 4), "head": (4, 2)}
    optimizer = recipe(400)

    def grown(leaf):
        is_short = leaf.shape in [(5, 3), (5, 4)]
        return jnp.pad(leaf, ((0, 1), (0, 0))) if is_short else leaf

    @jax.jit
    def run(truth, noise):
        def go_on(carry, noise):
            grads = {
                k: x - truth[k][: len(x)] + noise / 10 for k, x in carry[0].items()
            }
            return step(optimizer, *carry, grads), None

        start = {name: 0.5 * jnp.ones_like(x[:5]) for name, x in truth.items()}
        carry, _ = jax.lax.scan(go_on, (start, optimizer.init(start)), noise)
        # One step outside the loop, since a whitened kernel's factors change shape.
        carry, _ = go_on(jax.tree.map(grown, carry), noise[0])
        (end, state), _ = jax.lax.scan(go_on, carry, noise[1:])
        error = optax.tree.norm(optax.tree.sub(end, truth)) / optax.tree.norm(truth)
        return error, vcftrl.diagnostics(state).step

    def draw(seed):
        rng = np.random.default_rng(seed)
        truth = {name: np.float32(rng.normal(size=x)) for name, x in shapes.items()}
        return truth, np.float32(rng.normal(size=(200, 2)))[:, 0]

    errors, steps = np.array([run(*draw(seed)) for seed in range(5)]).T
    assert np.median(errors) < 0.05
    assert np.all(steps == 400)
