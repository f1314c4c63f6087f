"""Online least squares in 20 dimensions, with batches of 8 and unit noise."""

import jax
import jax.numpy as jnp
import numpy as np

from tests.optimizers import step

TRUTH, START = np.random.default_rng(0).normal(size=(2, 20)).astype(np.float32)
SEEDS = 4


def gradient(x, key, truth=TRUTH):
    draws = jax.random.normal(key, (8, 21))
    rows, noise = draws[:, :-1], draws[:, -1]
    return (rows.T @ (rows @ (x.astype(jnp.float32) - truth) + noise) / 8).astype(
        x.dtype
    )


def train(optimizer, start, steps, edit=lambda old, new, count, key: new, truth=TRUTH):
    """Returns each seed's last parameters and state. `edit` changes each step's."""

    def body(carry, inputs):
        count, key = inputs
        x, state = step(optimizer, *carry, gradient(carry[0], key, truth))
        x = edit(carry[0], x, count, jax.random.fold_in(key, 1)).astype(x.dtype)
        return (x, state), None

    def one_seed(key):
        inputs = jnp.arange(steps), jax.random.split(key, steps)
        return jax.lax.scan(body, (start, optimizer.init(start)), inputs)[0]

    return jax.vmap(one_seed)(jax.random.split(jax.random.key(0), SEEDS))


def error(x, truth=TRUTH):
    """The squared distance from the optimum, averaged over seeds."""
    return np.mean(np.sum((np.asarray(x, np.float64) - truth) ** 2, axis=-1))
