"""The recipes when a run is long, or its problem changes on the way."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from benchmarks.workloads.control import policy
from tests import compiler
from tests.optimizers import slow, step, sweep

RECIPES = {
    "auto": lambda steps, decay: vcftrl.auto(steps, weight_decay=decay),
    "auto_kron": lambda steps, decay: vcftrl.auto_kron(steps, weight_decay=decay),
    "auto_muon": lambda steps, decay: vcftrl.auto_muon(steps, weight_decay=decay),
    "autotune": lambda steps, decay: vcftrl.autotune(
        optax.adamw(1.0, weight_decay=decay), steps
    ),
}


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


TUNED_SGD = vcftrl.autotune(optax.sgd(1.0, momentum=0.9), 1000)


@pytest.mark.parametrize(
    "optimizer",
    [
        vcftrl.auto(1000),
        vcftrl.auto_kron(1000, matrices=True),
        vcftrl.auto_muon(1000, matrices=True),
        vcftrl.autotune(optax.adam(1.0), 1000),
        TUNED_SGD,
        vcftrl.autotune(
            optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1.0)), 1000
        ),
    ],
    ids=["auto", "auto_kron", "auto_muon", "adam", "sgd", "clip inside"],
)
def test_spikes_at_any_step(optimizer):
    single = [[t] * 3 for t in (0, 1, 2, 10, 50, 150, 500, 900)]
    rows = [*single, [10, 11, 12], [5, 100, 600], [990] * 3]
    left, last = np.split(spiked_quadratic(optimizer, rows), [-1], axis=1)
    # The first gradient has nothing to be measured against, so it must point downhill.
    assert max(left[0].max(), left[1, 1:].max()) < 0.01
    # A known limit: SGD's rate is near instability, and rounding decides how near.
    assert last.max() < (0.03 if optimizer is TUNED_SGD else 0.01)


class Change(NamedTuple):
    """What happens to the network's run, as numbers that share a compilation."""

    steps: int = 1000
    weighted_from: int = 0  # the loss has weight 0 until then
    body_from: int = 0  # and here only the head has a gradient
    is_normed: bool = False
    weight_decay: float = 0.0
    since: int = 500  # the rest holds from this step on
    loss_scale: float = 1.0
    batch: int = 16
    first_inputs: float = 1.0  # their scale before that, as in a curriculum
    is_new_task: bool = False


_RNG = np.random.default_rng(0)
_TEACHER = _RNG.normal(size=(8, 16)) / 8**0.5, _RNG.normal(size=(16, 2)) / 4
_HELD_OUT = _RNG.normal(size=(2048, 10)).astype(np.float32)
_EXAMPLES = _RNG.normal(size=(2**16, 10)).astype(np.float32)
_SEEDS = np.arange(7)


def errors(params, draws, change, is_before=False):
    """Each example's squared error on 8-16-16-2 with tanh. The floor is 0.01."""
    x = draws[:, :8] * jnp.where(is_before, change.first_inputs, 1)
    sign = jnp.where(is_before & change.is_new_task, -1, 1)
    targets = sign * jnp.tanh(x @ _TEACHER[0]) @ _TEACHER[1] + 0.1 * draws[:, 8:]
    for name in ("Dense_0", "Dense_1"):
        x = x @ params[name]["kernel"] + params[name]["bias"]
        x = jnp.tanh(jnp.where(change.is_normed, jax.nn.standardize(x), x))
    outputs = x @ params["head"]["kernel"] + params["head"]["bias"]
    return jnp.mean((outputs - targets) ** 2, axis=1)


def held_out_error(optimizer, change, seed):
    shapes = {"Dense_0": (8, 16), "Dense_1": (16, 16), "head": (16, 2)}
    keys = jax.random.split(jax.random.key(seed), 3)
    start = {
        name: {"kernel": jax.random.normal(key, (m, n)) / m**0.5, "bias": jnp.zeros(n)}
        for key, (name, (m, n)) in zip(keys, shapes.items(), strict=True)
    }

    def body(t, carry):
        is_before = t < change.since
        first = (9973 * seed + 61 * t) % (len(_EXAMPLES) - 32)
        draws = jax.lax.dynamic_slice_in_dim(_EXAMPLES, first, 32)
        weight = (t >= change.weighted_from) * jnp.where(
            is_before, 1, change.loss_scale
        )
        is_used = jnp.arange(32) < jnp.where(is_before, 16, change.batch)

        def loss(params):
            return weight * errors(params, draws, change, is_before).mean(where=is_used)

        grads = jax.grad(loss)(carry[0])
        grads = optax.tree.scale(t >= change.body_from, grads) | {"head": grads["head"]}
        return step(optimizer, *carry, grads)

    params, _ = jax.lax.fori_loop(0, change.steps, body, (start, optimizer.init(start)))
    return errors(params, _HELD_OUT, change).mean()


@jax.jit(static_argnums=0, compiler_options=compiler.FOR_LONG_RUNS)
def median_error(build, change, *arguments):
    optimizer = build(change.steps, change.weight_decay, *arguments)
    run = functools.partial(held_out_error, optimizer, change)
    return jnp.median(jax.vmap(run)(_SEEDS))


def adamw(steps, decay, rate):
    def rates(t):
        return rate * jnp.minimum((t + 1) / (0.1 * steps), (steps - t) / (0.9 * steps))

    return optax.adamw(rates, weight_decay=decay)


@functools.cache
def tuned_adamw(change):
    return min(median_error(adamw, change, rate) for rate in (3e-3, 0.01, 0.03, 0.1))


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
# Its second moment takes a thousand steps to follow these, and the rate cannot make up.
SLOW_FOR_ADAM = CHANGES["smaller batch"][0], CHANGES["smaller loss"][0]


@pytest.mark.parametrize(("change", "limit"), CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("recipe", sweep(RECIPES))
def test_stays_near_tuned_adamw(recipe, change, limit):
    ours, tuned = median_error(recipe, change), tuned_adamw(change)
    if recipe is RECIPES["autotune"] and change in SLOW_FOR_ADAM:
        limit = 1.5
    assert tuned < 0.05  # predicting 0 gives 0.3
    assert ours < limit * tuned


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

        starts = jax.tree.map(lambda *x: np.stack(x), *map(problem.init, _SEEDS))
        batches = problem.draw(np.random.default_rng(0), (len(_SEEDS), 1200, 16))
        runs = jax.jit(jax.vmap(run), compiler_options=compiler.FOR_LONG_RUNS)
        return np.median(runs(starts, batches))

    # The untrained controller's cost is about 2.
    assert cost(vcftrl.auto_kron(1200)) < 1.6 * cost(muon) < 1.4


@pytest.mark.parametrize(
    "name", ["auto_kron", *map(slow, ["auto", "auto_muon", "autotune"])]
)
def test_a_longer_run_gives_a_better_model(name):
    recipe = RECIPES[name]
    short, long = (median_error(recipe, Change(steps=n)) for n in (1000, 20_000))
    assert long < min(short, 1.03 * tuned_adamw(Change(steps=20_000)))
