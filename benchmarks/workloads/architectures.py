"""Supervised problems, each with a kind of layer that the others lack."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.workload import Problem
from benchmarks.workloads import debian_data as data
from benchmarks.workloads.flax_models import MLP, as_model
from benchmarks.workloads.supervised import cross_entropy, supervised


class _Recurrent(nn.Module):
    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        x = nn.Embed(data.SYMBOLS, 32)(text.astype(jnp.int32))
        return nn.Dense(data.SYMBOLS)(nn.RNN(nn.OptimizedLSTMCell(48))(x))


def lstm() -> Problem:
    """Predicts characters, in windows of 16."""
    windows = tuple(array.reshape(-1, 16) for array in data.bible_characters())
    return supervised(windows, as_model(_Recurrent(), (16,), np.uint8), 2048)


class _Normalized(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(3):
            x = nn.gelu(nn.LayerNorm()(nn.Dense(64, use_bias=False)(x)))
        return nn.Dense(10)(x)


def layer_norm() -> Problem:
    """The scale of a hidden kernel changes nothing, so weight decay sets its pace."""
    model = as_model(_Normalized(), (196,), np.float32)
    return supervised(data.pooled_fashion(14), model, 8192)


class _Experts(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Dense(32)(x)
        normalized = nn.LayerNorm()(x)
        logits = nn.Dense(8, name="router")(normalized)
        gates = nn.softmax(logits, where=logits >= jax.lax.top_k(logits, 2)[0][:, 1:])
        # Every expert is computed, but one that is not chosen gets no gradient.
        stacked = nn.vmap(
            MLP, {"params": 0}, {"params": True}, in_axes=None, axis_size=8
        )
        outputs = stacked((32, 32), name="experts")(normalized)
        x += jnp.einsum("be,ebw->bw", gates, outputs)
        return nn.Dense(10, name="head")(nn.LayerNorm()(x))


def experts() -> Problem:
    """Sends each image to two of eight experts, with no loss to balance them."""
    model = as_model(_Experts(), (196,), np.float32)
    return supervised(data.pooled_fashion(14), model, 8192)


class _Towers(nn.Module):
    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        codes = [MLP((64, 64, 16))(half) for half in jnp.split(images, 2, axis=1)]
        top, bottom = (
            z / jnp.sqrt(jnp.sum(z**2, 1, keepdims=True) + 1e-6) for z in codes
        )
        sharpness = self.param("log_sharpness", nn.initializers.constant(2.0), ())
        return jnp.exp(sharpness) * top @ bottom.T


def contrastive() -> Problem:
    """Picks each image's lower half among those of the batch, from its upper half."""
    return supervised(
        data.pooled_fashion(14),
        as_model(_Towers(), (196,), np.float32),
        8192,
        lambda logits, _: cross_entropy(logits, jnp.arange(len(logits))),
    )
