"""The NNX models of `models.py`, apart since a new JAX may break NNX alone."""

import jax
from flax import nnx


class NnxBlock(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.LayerNorm(8, rngs=rngs)
        self.attn = nnx.MultiHeadAttention(2, 8, decode=False, rngs=rngs)
        self.up = nnx.Linear(8, 24, rngs=rngs)


class NnxNetwork(nnx.Module):
    def __init__(self, rngs):
        self.words = nnx.Embed(11, 8, rngs=rngs)
        self.stem = nnx.Conv(8, 8, (3,), rngs=rngs)
        self.c2 = nnx.Conv(8, 8, (3, 3), use_bias=False, rngs=rngs)
        keys = jax.random.split(rngs(), 3)
        self.blocks = nnx.vmap(lambda key: NnxBlock(nnx.Rngs(key)))(keys)
        self.adapter = nnx.LoRA(8, 2, 8, rngs=rngs)
        self.fc = nnx.Linear(8, 11, rngs=rngs)
        self.middle = nnx.Linear(8, 8, rngs=rngs)


class NnxAutoencoder(nnx.Module):
    def __init__(self, rngs):
        self.encoder = nnx.Linear(6, 3, rngs=rngs)
        self.decoder = nnx.Linear(3, 6, rngs=rngs)
