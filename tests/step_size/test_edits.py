"""The recipes when their updates, or the parameters, are changed between steps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from sklearn.datasets import load_digits

import vcftrl
from tests import compiler
from tests.optimizers import (
    assert_close,
    assert_same_run,
    at,
    replay,
    slow,
    step,
    sweep,
)
from tests.recipes.auto.example import GRADS, PARAMS
from tests.recipes.auto.regression import (
    START,
    TRUTH,
    batches,
    draw,
    error,
    gradient,
    train,
)

STEPS = 5000
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "bfloat16"])


def on_a_matrix(recipe, steps=None):
    """The recipe, for which the 20 parameters are a 4 × 5 kernel."""
    inner = recipe(steps, matrices=True)

    def update(grads, state, params):
        updates, state = inner.update(grads.reshape(4, 5), state, params.reshape(4, 5))
        return updates.ravel(), state

    return optax.GradientTransformation(lambda x: inner.init(x.reshape(4, 5)), update)


RECIPES = {
    "auto": vcftrl.auto,
    "autotune": functools.partial(vcftrl.autotune, optax.adam(1.0)),
    "auto_muon": functools.partial(on_a_matrix, vcftrl.auto_muon),
    "auto_kron": functools.partial(on_a_matrix, vcftrl.auto_kron),
}
every_recipe = pytest.mark.parametrize("recipe", sweep(RECIPES, "autotune"))


def under_constraints(recipe):
    """Orthogonalizing mixes coordinates, so projected kernels miss the optimum."""
    return recipe.args[0] if getattr(recipe, "func", None) is on_a_matrix else recipe


class Edit(NamedTuple):
    """Changes to each step, as numbers, so that one compilation serves them all."""

    scale: float = 1.0  # on the update, from step `since` on
    since: int = 0
    unseen_until: int = 0  # the gradient is 0 before this step
    frozen_until: int = 0  # and here the update
    warm_up: int = 1
    gate: int = 1  # one update in this many is applied
    clip: float = np.inf
    decay: float = 0.0  # of the parameters, once a `period`
    period: int = 1
    noise: float = 0.0
    box: float = np.inf
    radius: float = np.inf
    pruned: int = 0  # this many coordinates, from step `since` on
    grid: float = 2.0**-40
    reload_at: int = -1

    def on_gradient(self, grad, count):
        return jnp.where(count < self.unseen_until, 0, grad)

    def on_update(self, update, count):
        scale = jnp.where(count >= self.since, self.scale, 1)
        scale *= count >= self.frozen_until
        scale *= jnp.minimum((count + 1) / self.warm_up, 1) * (count % self.gate == 0)
        return jnp.clip(scale * update, -self.clip, self.clip).astype(update.dtype)

    def on_params(self, new, count, noise):
        x = new.astype(jnp.float32) + self.noise * noise
        x *= jnp.where((count + 1) % self.period == 0, 1 - self.decay, 1)
        x = jnp.clip(x, -self.box, self.box)
        x *= jnp.minimum(self.radius / jnp.linalg.norm(x), 1)
        x = jnp.where((jnp.arange(20) < self.pruned) & (count >= self.since), 0, x)
        x = self.grid * jnp.round(x / self.grid)
        return jnp.where(count == self.reload_at, -START, x)


def counting(change):
    return optax.GradientTransformation(
        lambda _: jnp.int32(0), lambda x, count, _: (change(x, count), count + 1)
    )


@jax.jit(static_argnums=0, compiler_options=compiler.FOR_LONG_RUNS)
def _run(recipe, edit, start, truth, draws):
    before, after = map(counting, (edit.on_gradient, edit.on_update))
    optimizer = optax.chain(before, recipe(STEPS), after)
    x, state = train(optimizer, start, draws, edit.on_params, truth)
    return x, vcftrl.diagnostics(state)


@functools.cache
def run(recipe, edit, dtype, shift=0.0):
    """`shift` moves the start and the optimum."""
    start, truth = (x + np.float32(shift) for x in (START, TRUTH))
    return _run(recipe, edit, jnp.asarray(start, dtype), truth, batches(STEPS))


# An outside decay goes on while the steps shrink, so it sets an error of its own.
LEAST_ERROR = {"float32": 0.014, "bfloat16": 0.017}
# Each edit with the optimum under it; the loss is ‖x − TRUTH‖²/2 plus a constant.
HARMLESS = {
    "clip": (Edit(clip=0.01), TRUTH),
    "shrink": (Edit(scale=0.1), TRUTH),
    "triple": (Edit(scale=3.0), TRUTH),
    "hundredfold": (Edit(scale=100.0), TRUTH),
    "warm-up": (Edit(warm_up=200), TRUTH),
    "own weight decay": (Edit(decay=1e-4), TRUTH),
    "periodic decay": (Edit(decay=5e-3, period=50), TRUTH),
    "noise": (Edit(noise=1e-3), TRUTH),
    "every tenth": (Edit(gate=10), TRUTH),
    "quantize": (Edit(grid=1 / 256), TRUTH),
    "reload": (Edit(reload_at=500), TRUTH),
}
CONSTRAINING = {
    "box": (Edit(box=0.5), np.clip(TRUTH, -0.5, 0.5)),
    "ball": (Edit(radius=1.0), TRUTH / np.linalg.norm(TRUTH)),
    "prune": (Edit(pruned=10), TRUTH * (np.arange(20) >= 10)),
    "prune late": (Edit(pruned=10, since=500), TRUTH * (np.arange(20) >= 10)),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        (name, dtype)
        for name in HARMLESS | CONSTRAINING
        for dtype in LEAST_ERROR
        # The smallest update is a last bit, and is multiplied too.
        if (name, dtype) != ("hundredfold", "bfloat16")
    ],
)
@every_recipe
def test_finds_the_optimum_with_a_bounded_step_size(recipe, name, dtype):
    edit, optimum = (HARMLESS | CONSTRAINING)[name]
    if name in ("box", "ball"):
        recipe = under_constraints(recipe)
    (x, report), (plain, plain_report) = (
        run(recipe, edit, dtype),
        run(recipe, Edit(), dtype),
    )
    assert error(plain) < 0.05
    # A constraint that binds leaves a residual, which makes every gradient noisier.
    variance = 1 + np.sum((optimum - TRUTH) ** 2)
    usual = max(error(plain), LEAST_ERROR[dtype])
    # Shrinking loses an update of one last bit, so the run stalls, as the manual says.
    stalled = 0.03 * np.sum((START - TRUTH) ** 2)
    is_lossy = name == "shrink" and dtype == "bfloat16"
    limit = stalled if is_lossy else 2 * usual * np.sqrt(variance)
    assert error(x, optimum) < (0.1 if edit.scale == 100 else limit)
    # The learner does not see an enlargement, and so does not make up for one.
    scale = 1 if edit.scale == 100 else edit.scale
    step_sizes = scale / edit.gate * report.effective_step_size
    assert step_sizes.max() < 10 * plain_report.effective_step_size.max()


@pytest.mark.parametrize("name", [slow("auto_muon"), "auto_kron"])
def test_a_matrix_needs_constrained_to_find_the_optimum_in_a_ball(name):
    """Projected after each step, Optax's Muon also ends about 0.07 from it."""
    (edit, optimum), recipe = CONSTRAINING["ball"], RECIPES[name]
    (x, report), (_, plain) = (run(recipe, each, "float32") for each in (edit, Edit()))
    assert error(x, optimum) < 0.15
    assert report.effective_step_size.max() < 10 * plain.effective_step_size.max()
    optimizer = vcftrl.constrained(recipe(STEPS), optax.projections.projection_l2_ball)
    assert error(train(optimizer, START, batches(STEPS))[0], optimum) < 0.005


@both_dtypes
@pytest.mark.parametrize(
    "edit",
    [Edit(scale=0.0), Edit(scale=0.0, since=12), Edit(scale=-1.0), Edit(clip=1e-6)],
    ids=["dropped", "dropped late", "wrong sign", "clipped to nothing"],
)
@every_recipe
def test_the_step_size_stays_bounded_under_a_hopeless_edit(recipe, edit, dtype):
    (x, report), (_, plain_report) = (
        run(recipe, edit, dtype),
        run(recipe, Edit(), dtype),
    )
    assert error(x) > 10
    assert (
        report.effective_step_size.max() < 10 * plain_report.effective_step_size.min()
    )


def test_updates_that_are_reversed_late_are_not_taken_for_a_new_task():
    recipe = RECIPES["auto_kron"]
    x, report = run(recipe, Edit(scale=-3.0, since=500), "float32")
    plain, plain_report = run(recipe, Edit(), "float32")
    assert error(plain) < 0.05
    assert 10 < error(x) < np.inf
    assert (
        report.effective_step_size.max() < 10 * plain_report.effective_step_size.max()
    )


def test_skipped_first_steps_only_delay_the_run():
    spoiled = jax.tree.map(lambda g: jnp.concatenate([np.nan * g[:2], g]), GRADS)
    (late, state), (plain, _) = (
        replay(vcftrl.auto(steps), PARAMS, grads)
        for steps, grads in [(102, spoiled), (100, GRADS)]
    )
    assert vcftrl.diagnostics(state).skipped_steps == 2
    assert_same_run(at(late, -1), at(plain, -1), PARAMS, rtol=1e-3)


@every_recipe
def test_the_distance_is_the_one_really_travelled(recipe):
    x, report = run(recipe, Edit(scale=0.1), "float32")
    assert_close(report.distance, np.linalg.norm(x - START, axis=1), rtol=1e-2)


@pytest.mark.parametrize("edit", [Edit(), Edit(clip=0.1)], ids=["unedited", "clip"])
@pytest.mark.parametrize("shift", [1e4, 1e6])
@every_recipe
@pytest.mark.rounding
def test_first_steps_that_are_lost_to_rounding_are_no_edit(recipe, edit, shift):
    x, _ = run(recipe, edit, "float32", shift)
    # Late updates are under half a last bit, and `apply_updates` drops them.
    last_bits = 20 * (2 * np.spacing(np.float32(shift))) ** 2
    usual = max(error(run(recipe, Edit(), "float32")[0]), LEAST_ERROR["float32"])
    assert error(x, TRUTH + np.float32(shift)) < max(2 * usual, last_bits)


@pytest.mark.parametrize(
    "after", [optax.clip(0.01), optax.clip_by_global_norm(0.05)], ids=["each", "norm"]
)
def test_optax_clipping_after(after):
    x, state = train(
        optax.chain(vcftrl.auto(STEPS), after), jnp.zeros(20), batches(STEPS)
    )
    plain, plain_report = _run(
        vcftrl.auto, Edit(), jnp.zeros(20), TRUTH, batches(STEPS)
    )
    assert error(x) < 2 * error(plain) < 0.1
    step_sizes = vcftrl.diagnostics(state).effective_step_size
    assert step_sizes.max() < 2 * plain_report.effective_step_size.max()


def test_lookahead():
    optimizer = optax.lookahead(vcftrl.auto(STEPS), sync_period=5, slow_step_size=0.5)
    params = optax.LookaheadParams.init_synced(jnp.asarray(START))
    (params, state), _ = jax.lax.scan(
        lambda carry, batch: (
            step(optimizer, *carry, gradient(carry[0].fast, batch)),
            None,
        ),
        (params, optimizer.init(params)),
        draw(jax.random.key(0), STEPS)[0],
    )
    assert error(params.slow) < 2 * error(run(vcftrl.auto, Edit(), "float32")[0]) < 0.1
    assert vcftrl.diagnostics(state).effective_step_size < 10


@both_dtypes
@every_recipe
def test_projection_reaches_the_non_negative_least_squares_optimum(recipe, dtype):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 20))
    targets = rows @ rng.normal(size=20) + rng.normal(size=200)
    optimizer = under_constraints(recipe)()

    def loss(x):
        return jnp.sum((rows @ x.astype(jnp.float32) - targets) ** 2)

    def body(carry, _):
        x, state = step(optimizer, *carry, jax.grad(loss)(carry[0]))
        return (optax.projections.projection_non_negative(x), state), None

    def solve(x):
        return loss(jax.lax.scan(body, (x, optimizer.init(x)), length=2000)[0][0])

    # On the boundary, inside, and infeasible.
    starts = jnp.asarray([np.zeros(20), np.ones(20), START], dtype)
    assert jax.vmap(solve)(starts).max() < 1.01 * optimize.nnls(rows, targets)[1] ** 2


@pytest.mark.parametrize(
    ("recipe", "dtype", "rtol"),
    [
        slow(vcftrl.auto, "float32", 1e-3),
        slow(vcftrl.auto, "bfloat16", 0.1),
        (RECIPES["autotune"], "float32", 1e-3),
        slow(vcftrl.auto_muon, "float32", 1e-3),
    ],
)
def test_freezing_after_is_freezing_before(recipe, dtype, rtol):
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))
    rng = np.random.default_rng(0)
    start = {
        "body": rng.normal(size=(64, 64)) / 8,
        "head": rng.normal(size=(64, 10)) / 8,
    }
    start = jax.tree.map(lambda x: jnp.asarray(x, dtype), start)
    freeze = optax.transforms.freeze({"body": True, "head": False})

    def freeze_if(flag):
        return optax.stateless(
            lambda x, _: optax.tree.where(flag, freeze.update(x, freeze.init(x))[0], x)
        )

    def loss(params, rows):
        logits = jnp.tanh(images[rows] / 16 @ params["body"]) @ params["head"]
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, labels[rows]
        ).mean()

    def held_out_loss(is_before, order):
        optimizer = optax.chain(
            freeze_if(is_before), recipe(1500), freeze_if(~is_before)
        )

        def body(carry, rows):
            return step(optimizer, *carry, jax.grad(loss)(carry[0], rows)), None

        (params, _), _ = jax.lax.scan(body, (start, optimizer.init(start)), order)
        logits = jnp.tanh(images[1400:] / 16 @ params["body"]) @ params["head"]
        accuracy = jnp.mean(logits.argmax(axis=1) == labels[1400:])
        return jnp.stack([loss(params, jnp.arange(1400, 1797)), accuracy])

    rows = rng.integers(1400, size=(4, 1500, 32))
    losses = jax.jit(
        jax.vmap(held_out_loss, (None, 0)), compiler_options=compiler.FOR_LONG_RUNS
    )
    before, after = (np.mean(losses(flag, rows), 0) for flag in (True, False))
    assert before[1] > 0.85  # chance is 0.1
    assert_close(after[0], before[0], rtol=rtol)


@every_recipe
def test_a_thawed_leaf_trains(recipe):
    before, after = (
        error(run(recipe, edit, "float32")[0])
        for edit in (Edit(unseen_until=1000), Edit(frozen_until=1000))
    )
    assert after < 2 * before < 0.5
