"""The recipes when most batches have one label only, and a few gradients tell all."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import compiler
from tests.optimizers import slow, step, sweep

STEPS, BATCH, SEEDS = 3000, 8, np.arange(7)
RECIPES = {
    "auto": vcftrl.auto(STEPS),
    "auto_kron": vcftrl.auto_kron(STEPS),
    "auto_muon": vcftrl.auto_muon(STEPS),
    "autotune": vcftrl.autotune(optax.adam(1.0), STEPS),
}
_RNG = np.random.default_rng(0)
_INPUTS = _RNG.normal(size=(2**16, 8)).astype(np.float32)
_SCORES = np.tanh(_INPUTS @ _RNG.normal(size=(8, 8)) / 2) @ _RNG.normal(size=8)
CHANCES = np.float32(1 / (1 + np.exp(9.3 - 3 * _SCORES / _SCORES.std())))
_LABELS = np.float32(_RNG.random(len(CHANCES)) < CHANCES)
_HELD_OUT = 4096  # the first rows


def loss(params, x, labels):
    for layer in params.values():
        logits = x @ layer["kernel"] + layer["bias"]
        x = jax.nn.relu(logits)
    return optax.sigmoid_binary_cross_entropy(logits[:, 0], labels).mean()


def train(optimizer, first_positive, seed):
    """Returns the held-out loss on 8-32-32-1, and the largest move of an entry."""
    shapes = {"Dense_0": (8, 32), "Dense_1": (32, 32), "head": (32, 1)}
    keys = jax.random.split(jax.random.key(seed), 3)
    start = {
        name: {"kernel": jax.random.normal(key, (m, n)) / m**0.5, "bias": jnp.zeros(n)}
        for key, (name, (m, n)) in zip(keys, shapes.items(), strict=True)
    }

    def body(carry, t):
        row = _HELD_OUT + 4999 * seed + BATCH * t
        x, y = (jax.lax.dynamic_slice_in_dim(a, row, BATCH) for a in (_INPUTS, _LABELS))
        grads = jax.grad(loss)(carry[0], x, y * (t >= first_positive))
        params, state = step(optimizer, *carry, grads)
        moves = optax.tree.sub(params, carry[0])
        return (params, state), optax.tree.norm(moves) / optax.tree.size(moves) ** 0.5

    first = start, optimizer.init(start)
    (end, _), moves = jax.lax.scan(body, first, jnp.arange(STEPS))
    return loss(end, _INPUTS[:_HELD_OUT], CHANCES[:_HELD_OUT]), moves.max()


@jax.jit(static_argnums=0, compiler_options=compiler.FOR_LONG_RUNS)
def runs(optimizer, first_positive):
    return jax.vmap(functools.partial(train, optimizer, first_positive))(SEEDS)


@functools.cache
def tuned_adam():
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def loss(rate, seed):
        return train(optax.adam(lambda t: rate * (1 - t / STEPS)), 0, seed)[0]

    losses = jax.jit(loss, compiler_options=compiler.FOR_LONG_RUNS)
    return min(np.median(losses(rate, SEEDS)) for rate in (3e-3, 0.01, 0.03))


@pytest.mark.parametrize(("name", "limit"), [slow("auto", 1.2), ("autotune", 1.1)])
def test_a_label_in_one_batch_of_thirty_is_learned(name, limit):
    assert 1 / 35 < BATCH * CHANCES.mean() < 1 / 25
    # The best constant prediction has 1.39 times tuned Adam's loss.
    assert np.median(runs(RECIPES[name], 0)[0]) < limit * tuned_adam()


@pytest.mark.parametrize("optimizer", sweep(RECIPES, "autotune"))
def test_the_rise_stops_although_no_label_is_positive(optimizer):
    losses, moves = runs(optimizer, 500)
    assert 1e-3 < np.median(moves) < 0.3
    assert np.median(losses) < np.log(2) / 4  # the start's is about log 2
