"""A small GAN on a ring of eight Gaussians: an objective that keeps moving."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from tests import compiler
from tests.optimizers import step

STEPS, BATCH, WIDTH = 3000, 64, 32


def network(key, outputs):
    sizes = list(itertools.pairwise((2, WIDTH, WIDTH, outputs)))
    return [
        (jax.random.normal(k, size) / size[0] ** 0.5, jnp.zeros(size[1]))
        for k, size in zip(jax.random.split(key, len(sizes)), sizes, strict=True)
    ]


def apply(layers, x):
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def sample(key, count):
    """Returns points of the ring, and inputs for the generator."""
    jitter, noise = jax.random.normal(key, (2, count, 2))
    angles = jnp.pi / 4 * jnp.arange(count)
    return 2 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1) + 0.05 * jitter, noise


def distance(optimizer, key):
    """Trains both players with `optimizer`; returns the sliced Wasserstein distance."""

    def critic_loss(critic, real, fake):
        return jnp.mean(
            jax.nn.softplus(-apply(critic, real)) + jax.nn.softplus(apply(critic, fake))
        )

    def generator_loss(generator, critic, noise):
        return jnp.mean(jax.nn.softplus(-apply(critic, apply(generator, noise))))

    def body(players, key):
        generator, critic = players
        real, noise = sample(key, BATCH)
        grads = jax.grad(critic_loss)(critic[0], real, apply(generator[0], noise))
        critic = step(optimizer, *critic, grads)
        grads = jax.grad(generator_loss)(generator[0], critic[0], noise)
        return (step(optimizer, *generator, grads), critic), None

    keys = jax.random.split(key, STEPS + 3)
    players = network(keys[0], 2), network(keys[1], 1)
    players = tuple((params, optimizer.init(params)) for params in players)
    ((generator, _), _), _ = jax.lax.scan(body, players, keys[3:])
    real, noise = sample(keys[2], 2000)
    angles = jnp.linspace(0, jnp.pi, 64, endpoint=False)
    directions = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
    shadows = [
        jnp.sort(x @ directions, axis=0) for x in (real, apply(generator, noise))
    ]
    return jnp.mean(jnp.abs(shadows[0] - shadows[1]))


def median_distance(optimizer, seeds):
    keys = jax.random.split(jax.random.key(0), seeds)
    run = jax.vmap(lambda key: distance(optimizer, key))
    distances = jax.jit(run, compiler_options=compiler.FOR_LONG_RUNS)(keys)
    return np.median(np.nan_to_num(distances, nan=np.inf))  # a run may overflow


if __name__ == "__main__":
    for name, optimizer in {
        "auto": vcftrl.auto(STEPS),
        "auto, momentum=0.5": vcftrl.auto(STEPS, momentum=0.5),
        "Adam at 0.001": optax.adam(1e-3),
    }.items():
        print(f"{name}: {median_distance(optimizer, seeds=24):.2f}")
