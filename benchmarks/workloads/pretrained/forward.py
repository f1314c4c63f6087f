"""Forward passes on the weights as they load, with no dropout.

Each runs as many layers as it is given weights for.
"""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads.pretrained.hub import Weights


def dense(weights: Weights, name: str, x: jax.Array) -> jax.Array:
    """PyTorch's linear layer, with its low-rank adapter if it has one."""
    y = x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]
    if f"{name}.lora_A" in weights:
        y += x @ weights[f"{name}.lora_A"].T @ weights[f"{name}.lora_B"].T
    return y


def _norm(weights: Weights, name: str, x: jax.Array, epsilon: float) -> jax.Array:
    x = jax.nn.standardize(x, variance=x.var(axis=-1, keepdims=True), epsilon=epsilon)
    return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]


def _numbered(weights: Weights, prefix: str, first: int = 0) -> Iterator[str]:
    names = (f"{prefix}{index}" for index in itertools.count(first))
    return itertools.takewhile(
        lambda name: any(key.startswith(f"{name}.") for key in weights), names
    )


def bert(weights: Weights, tokens: jax.Array, heads: int) -> jax.Array:
    """The last hidden states. Token 0 is padding."""
    x = jnp.asarray(weights["embeddings.word_embeddings.weight"])[tokens]
    x += weights["embeddings.position_embeddings.weight"][: tokens.shape[1]]
    x += weights["embeddings.token_type_embeddings.weight"][0]
    x = _norm(weights, "embeddings.LayerNorm", x, 1e-12)
    for layer in _numbered(weights, "encoder.layer."):
        projections = (
            dense(weights, f"{layer}.attention.self.{name}", x)
            for name in ("query", "key", "value")
        )
        mixed = jax.nn.dot_product_attention(
            *(p.reshape(*tokens.shape, heads, -1) for p in projections),
            mask=(tokens > 0)[:, None, None],
        )
        x += dense(weights, f"{layer}.attention.output.dense", mixed.reshape(x.shape))
        x = _norm(weights, f"{layer}.attention.output.LayerNorm", x, 1e-12)
        hidden = jax.nn.gelu(dense(weights, f"{layer}.intermediate.dense", x), False)
        x += dense(weights, f"{layer}.output.dense", hidden)
        x = _norm(weights, f"{layer}.output.LayerNorm", x, 1e-12)
    return x


def _with_positions(x: jax.Array) -> jax.Array:
    """Rotates the first quarter of each head's features."""
    pairs = x.shape[-1] // 8
    angles = np.outer(np.arange(x.shape[1]), 1e4 ** -(np.arange(pairs) / pairs))
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    a, b, rest = jnp.split(x, [pairs, 2 * pairs], axis=-1)
    return jnp.concatenate([a * cos - b * sin, a * sin + b * cos, rest], axis=-1)


def pythia(weights: Weights, tokens: jax.Array, heads: int = 4) -> jax.Array:
    """The logits of each next token."""
    x = jnp.asarray(weights["gpt_neox.embed_in.weight"])[tokens]
    for layer in _numbered(weights, "gpt_neox.layers."):
        seen = _norm(weights, f"{layer}.input_layernorm", x, 1e-5)
        joined = dense(weights, f"{layer}.attention.query_key_value", seen)
        query, key, value = jnp.split(joined.reshape(*tokens.shape, heads, -1), 3, -1)
        mixed = jax.nn.dot_product_attention(
            _with_positions(query), _with_positions(key), value, is_causal=True
        )
        seen = _norm(weights, f"{layer}.post_attention_layernorm", x, 1e-5)
        hidden = jax.nn.gelu(dense(weights, f"{layer}.mlp.dense_h_to_4h", seen), False)
        x += dense(weights, f"{layer}.attention.dense", mixed.reshape(x.shape))
        x += dense(weights, f"{layer}.mlp.dense_4h_to_h", hidden)
    x = _norm(weights, "gpt_neox.final_layer_norm", x, 1e-5)
    return x @ weights["embed_out.weight"].T


def resnet(weights: Weights, images: jax.Array) -> jax.Array:
    """The pooled features of NHWC images. Batch norms use their saved statistics."""

    def unit(x: jax.Array, conv: str, norm: str, stride: int = 1) -> jax.Array:
        kernel = weights[f"{conv}.weight"]
        x = jax.lax.conv_general_dilated(
            x,
            kernel,
            (stride, stride),
            [(kernel.shape[-1] // 2,) * 2] * 2,
            dimension_numbers=("NHWC", "OIHW", "NHWC"),
        )
        x -= weights[f"{norm}.running_mean"]
        x *= weights[f"{norm}.weight"] / jnp.sqrt(weights[f"{norm}.running_var"] + 1e-5)
        return x + weights[f"{norm}.bias"]

    x = jax.nn.relu(unit(images, "conv1", "bn1", 2))
    padding = (0, 0), (1, 1), (1, 1), (0, 0)
    x = jax.lax.reduce_window(
        x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding
    )
    for stage in _numbered(weights, "layer", first=1):
        for block in _numbered(weights, f"{stage}."):
            halves = f"{block}.downsample.0.weight" in weights
            y = jax.nn.relu(unit(x, f"{block}.conv1", f"{block}.bn1", 1 + halves))
            if halves:
                x = unit(x, f"{block}.downsample.0", f"{block}.downsample.1", 2)
            x = jax.nn.relu(x + unit(y, f"{block}.conv2", f"{block}.bn2"))
    return x.mean(axis=(1, 2))
