"""The recipes when a run is long, or its problem changes on the way."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from benchmarks.workloads.control import policy
from tests import compiler
from tests.optimizers import slow, step, sweep
from tests.step_size.network import RECIPES, SEEDS, Change, error_of, tuned_adamw


def spiked_quadratic(optimizer, spikes):
    """Returns the share of the way left after each row of steps, for each sign."""
    target = jnp.array([[1.0, -2.0], [0.5, 3.0]])

    def run(steps, size):
        def body(carry, t):
            scale = jnp.where(jnp.any(t == steps), size, 1)
            return step(optimizer, *carry, scale * (carry[0] - target)), None

        start = jnp.zeros((2, 2))
        (x, _), _ = jax.lax.scan(body, (start, optimizer.init(start)), jnp.arange(1000))
        return jnp.linalg.norm(x - target) / jnp.linalg.norm(target)

    both_signs = jax.vmap(jax.vmap(run, (0, None)), (None, 0))
    return jax.jit(both_signs)(jnp.array(spikes), jnp.array([1e4, -1e4]))


@pytest.mark.parametrize(
    "optimizer",
    [
        slow(vcftrl.auto(1000)),
        vcftrl.auto_kron(1000, matrices=True),
        slow(vcftrl.auto_muon(1000, matrices=True)),
        vcftrl.autotune(optax.adam(1.0), 1000),
        vcftrl.autotune(optax.sgd(1.0, momentum=0.9), 1000),
        vcftrl.autotune(
            optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1.0)), 1000
        ),
    ],
    ids=["auto", "auto_kron", "auto_muon", "adam", "sgd", "clip inside"],
)
def test_spikes_at_any_step(optimizer):
    single = [[t] * 3 for t in (0, 1, 2, 10, 50, 150, 500, 900)]
    rows = [*single, [10, 11, 12], [5, 100, 600], [990] * 3]
    assert spiked_quadratic(optimizer, rows).max() < 0.01


CHANGES = {
    "none": (Change(), 1.15),
    "late loss": (Change(weighted_from=750), 1.5),
    "unfrozen body": (Change(body_from=500), 1.1),
    "layer norm": (Change(steps=2000, is_normed=True, weight_decay=0.1), 1.3),
    "smaller batch": (Change(batch=2), 1.3),
    "larger batch": (Change(batch=32), 1.3),
    "larger loss": (Change(loss_scale=1e3), 1.3),
    "smaller loss": (Change(loss_scale=1e-3), 1.3),
    "curriculum": (Change(first_inputs=0.1), 1.3),
    "new task": (Change(is_new_task=True), 1.3),
}


@pytest.mark.parametrize(("change", "limit"), CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("recipe", sweep(RECIPES, "auto_kron"))
def test_stays_near_tuned_adamw(recipe, change, limit):
    ours, tuned = error_of(recipe, change), tuned_adamw(change)
    assert tuned < 0.05  # predicting 0 gives 0.3
    if change == CHANGES["curriculum"][0] and recipe is RECIPES["autotune"]:
        limit = 1.4  # as the manual says
    assert ours < limit * tuned


@pytest.mark.slow
def test_a_rise_that_overshoots_does_not_saturate_a_controller():
    problem = policy()
    muon = optax.contrib.muon(optax.linear_schedule(0.01, 0, 1200), consistent_rms=0.2)

    def cost(optimizer):
        def run(start, batches):
            def body(carry, batch):
                grads = jax.grad(problem.loss)(carry[0], batch)
                return step(optimizer, *carry, grads), None

            end, _ = jax.lax.scan(body, (start, optimizer.init(start)), batches)[0]
            return problem.evaluate(end)["validation"]

        starts = jax.tree.map(lambda *x: np.stack(x), *map(problem.init, SEEDS))
        batches = problem.draw(np.random.default_rng(0), (len(SEEDS), 1200, 16))
        runs = jax.jit(jax.vmap(run), compiler_options=compiler.FOR_LONG_RUNS)
        return np.median(runs(starts, batches))

    # The untrained controller's cost is about 2.
    assert cost(vcftrl.auto_kron(1200)) < 1.6 * cost(muon) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_a_longer_run_gives_a_better_model(recipe):
    short, long = (error_of(recipe, Change(steps=n)) for n in (1000, 20_000))
    assert long < min(short, 1.03 * tuned_adamw(Change(steps=20_000)))
