"""Models in Flax Linen with its default names and weights."""

import math
from collections.abc import Callable, Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from benchmarks.harness.workload import Params
from benchmarks.workloads.supervised import Model

# Makes the model to train from another and its pretrained weights.
Adaptation = Callable[[Model, Params], Model]


class Block(nn.Module):
    """A pre-norm transformer block with heads of width 32."""

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array | None = None) -> jax.Array:
        width = x.shape[-1]
        attention = nn.MultiHeadDotProductAttention(width // 32, use_bias=False)
        x += attention(nn.LayerNorm()(x), mask=mask)
        hidden = nn.relu(nn.Dense(4 * width)(nn.LayerNorm()(x)))
        return x + nn.Dense(width)(hidden)


class LanguageModel(nn.Module):
    """A causal transformer with learned positions."""

    symbols: int
    width: int
    depth: int

    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        positions = jnp.arange(text.shape[1])
        x = nn.Embed(self.symbols, self.width)(text.astype(jnp.int32))
        x += nn.Embed(len(positions), self.width)(positions)
        for _ in range(self.depth):
            x = Block()(x, nn.make_causal_mask(text[:1]))
        return nn.Dense(self.symbols)(nn.LayerNorm()(x))


class VisionTransformer(nn.Module):
    """A transformer on patches of 7 × 7 bytes, averaged into ten logits."""

    width: int
    depth: int

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        patches = (images / 127.5 - 1).reshape(-1, 4, 7, 4, 7).swapaxes(2, 3)
        x = nn.Dense(self.width)(patches.reshape(-1, 16, 49))
        x += self.param("pos_embedding", nn.initializers.normal(0.02), x.shape[1:])
        for _ in range(self.depth):
            x = Block()(x)
        return nn.Dense(10)(nn.LayerNorm()(x).mean(axis=1))


class ResNet(nn.Module):
    """Stages that each halve the image and apply one pre-norm residual block."""

    channels: Sequence[int]

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        x = images / 127.5 - 1
        for channels in self.channels:
            x = branch = nn.Conv(channels, (3, 3), strides=2)(x)
            for _ in range(2):
                branch = nn.Conv(channels, (3, 3))(nn.relu(nn.LayerNorm()(branch)))
            x += branch
        return nn.Dense(10)(nn.relu(nn.LayerNorm()(x)).mean(axis=(1, 2)))


class MLP(nn.Module):
    """Dense layers of the given widths, with ReLUs between them."""

    widths: Sequence[int]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths[:-1]:
            x = nn.relu(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


class WordModel(nn.Module):
    """Dense layers on the joined embeddings of a few words.

    The embeddings start with variance 1, as PyTorch's and Equinox's do.
    """

    words: int
    features: int
    widths: Sequence[int]

    @nn.compact
    def __call__(self, words: jax.Array) -> jax.Array:
        unit = nn.initializers.normal(1.0)
        x = nn.Embed(self.words, self.features, embedding_init=unit)(words)
        x = x.reshape(len(words), -1)
        for width in self.widths[:-1]:
            x = nn.relu(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


def as_model(module: nn.Module, shape: tuple[int, ...], dtype: type) -> Model:
    """Wraps a module whose single example has this shape and dtype."""
    init = jax.jit(lambda key: module.init(key, jnp.zeros((1, *shape), dtype)))
    return Model(
        lambda rng: init(jax.random.key(rng.integers(2**31)))["params"],
        lambda params, inputs: module.apply({"params": params}, inputs),
    )


def _input_axes(path: Sequence[str], kernel: jax.Array) -> int:
    """How many of a kernel's leading axes are summed over; the rest are outputs."""
    return 1 if path[-2] in ("query", "key", "value") else kernel.ndim - 1


def fine_tuned(model: Model, weights: Params) -> Model:
    """The model, starting from `weights` whatever the seed."""
    return Model(lambda rng: weights, model.apply)


def lora(model: Model, weights: Params, rank: int = 8) -> Model:
    """Freezes `weights`, and adds `lora_a @ lora_b` to each kernel of the blocks."""
    frozen = flatten_dict(weights)
    adapted = [p for p in frozen if p[0].startswith("Block") and p[-1] == "kernel"]

    def init(rng: np.random.Generator) -> Params:
        adapters = {}
        for path in sorted(adapted):
            kernel = frozen[path]
            inputs = math.prod(kernel.shape[: _input_axes(path, kernel)])
            down = rng.uniform(-1, 1, (inputs, rank)) / math.sqrt(inputs)
            adapters[*path[:-1], "lora_a"] = down
            adapters[*path[:-1], "lora_b"] = np.zeros((rank, kernel.size // inputs))
        return unflatten_dict(adapters)

    def apply(params: Params, inputs: jax.Array) -> jax.Array:
        adapters, merged = flatten_dict(params), dict(frozen)
        for path in adapted:
            change = adapters[*path[:-1], "lora_a"] @ adapters[*path[:-1], "lora_b"]
            merged[path] = frozen[path] + change.reshape(frozen[path].shape)
        return model.apply(unflatten_dict(merged), inputs)

    return Model(init, apply)
