"""Online least squares in 20 dimensions, with batches of 8 and unit noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from tests.optimizers import step

TRUTH, START = np.random.default_rng(0).normal(size=(2, 20)).astype(np.float32)
SEEDS = 4


def draw(key, steps):
    """For each step, 8 examples (20 features and the noise), and 20 spare numbers."""

    def one_step(key):
        spare = jax.random.normal(jax.random.fold_in(key, 1), (20,))
        return jax.random.normal(key, (8, 21)), spare

    return jax.vmap(one_step)(jax.random.split(key, steps))


@functools.cache
def batches(steps):
    """Is `draw` for each seed, made once because it costs more than a run."""
    keys = jax.random.split(jax.random.key(0), SEEDS)
    return jax.jit(jax.vmap(lambda key: draw(key, steps)))(keys)


def gradient(x, draws, truth=TRUTH):
    rows, noise = draws[:, :-1], draws[:, -1]
    return (rows.T @ (rows @ (x.astype(jnp.float32) - truth) + noise) / 8).astype(
        x.dtype
    )


def train(optimizer, start, draws, edit=lambda new, count, noise: new, truth=TRUTH):
    """Returns each seed's last parameters and state. `edit` changes each step's."""

    def body(carry, inputs):
        count, batch, noise = inputs
        x, state = step(optimizer, *carry, gradient(carry[0], batch, truth))
        return (edit(x, count, noise).astype(x.dtype), state), None

    def one_seed(draws):
        inputs = jnp.arange(len(draws[0])), *draws
        return jax.lax.scan(body, (start, optimizer.init(start)), inputs)[0]

    return jax.vmap(one_seed)(draws)


def error(x, truth=TRUTH):
    """The squared distance from the optimum, averaged over seeds."""
    return np.mean(np.sum((np.asarray(x, np.float64) - truth) ** 2, axis=-1))
