"""Generative models of shrunken Fashion-MNIST images, scored with fixed noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.workload import Batch, Params, Problem
from benchmarks.workloads.debian_data import pooled_fashion
from benchmarks.workloads.plain_models import mlp
from benchmarks.workloads.supervised import sampler, split, validator


def _with_noise(
    images: np.ndarray, width: int, init: Callable, loss: Callable
) -> Problem:
    """Each image comes with `width` standard normal numbers."""
    train, test = split((images,), 4096)

    def noisy(rng: np.random.Generator, images: np.ndarray) -> Batch:
        return images, rng.standard_normal((*images.shape[:-1], width), np.float32)

    return Problem(
        init,
        lambda rng, shape: noisy(rng, *sampler(train)(rng, shape)),
        loss,
        validator(loss, noisy(np.random.default_rng(0), *test)),
    )


def flow_matching() -> Problem:
    """Lipman and colleagues' velocity along straight paths from noise to an image."""
    model = mlp(49 + 8, 96, 96, 96, 49, activation=jax.nn.silu)

    def loss(params: Params, batch: Batch) -> jax.Array:
        images, noise, time = batch[0], batch[1][:, 1:], jax.nn.sigmoid(batch[1][:, :1])
        between = time * images + (1 - time) * noise
        clock = jnp.cos(np.pi * time * np.arange(1, 9))
        velocity = model.apply(params, jnp.hstack([between, clock]))
        return jnp.mean((velocity - (images - noise)) ** 2)

    return _with_noise(4 * pooled_fashion(7)[0] - 1, 1 + 49, model.start, loss)


def autoencoder() -> Problem:
    """Kingma and Welling's variational autoencoder, scored by its negative ELBO."""
    encoder, decoder = mlp(196, 64, 64, 2 * 12), mlp(12, 64, 64, 196)

    def init(seed: int) -> Params:
        rng = np.random.default_rng(seed)
        return {"encoder": encoder.init(rng), "decoder": decoder.init(rng)}

    def loss(params: Params, batch: Batch) -> jax.Array:
        images, noise = batch
        mean, log_variance = jnp.split(encoder.apply(params["encoder"], images), 2, -1)
        code = mean + jnp.exp(log_variance / 2) * noise
        logits = decoder.apply(params["decoder"], code)
        divergence = (mean**2 + jnp.expm1(log_variance) - log_variance) / 2
        misfit = optax.sigmoid_binary_cross_entropy(logits, images)
        return jnp.mean(misfit.sum(axis=1) + divergence.sum(axis=1))

    return _with_noise(np.float32(pooled_fashion(14)[0] > 0.3), 12, init, loss)
