"""Models of three frameworks, each with the axes that its kernels should get.

The axes are (summed over, outputs), from the frameworks' documented layouts. Leaves
that are not listed should get Adam.
"""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp

from tests.packages import need

DENSE, STACKED = ((0,), (1,)), ((1,), (2,))
TOKENS = jnp.zeros((1, 5), int)


def attention(prefix, stacked=False):
    a, b, c = (axis + stacked for axis in range(3))
    into = {f"{prefix}/{x}/kernel": ((a,), (b, c)) for x in ("query", "key", "value")}
    return into | {f"{prefix}/out/kernel": ((a, b), (c,))}


class Block(nn.Module):
    use_bias: bool

    @nn.compact
    def __call__(self, x, _=None):
        norm = nn.LayerNorm(use_bias=self.use_bias)
        x += nn.MultiHeadAttention(2, use_bias=self.use_bias, name="mix")(norm(x))
        hidden = nn.relu(nn.Dense(24, self.use_bias)(x))
        return x + nn.Dense(x.shape[-1], self.use_bias)(hidden), None


class Transformer(nn.Module):
    use_bias: bool = True
    scanned: int = 0
    tied: bool = False
    depth: int = 2

    @nn.compact
    def __call__(self, tokens):
        embed = nn.Embed(11, 8)
        x = embed(tokens) + self.param("pos", nn.initializers.zeros, (1, 5, 8))
        if self.scanned:
            axes = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
            blocks = nn.scan(Block, length=self.scanned, **axes)
            x, _ = blocks(self.use_bias, name="Block_0")(x, None)
        for _ in range(0 if self.scanned else self.depth):
            x, _ = Block(self.use_bias)(x)
        return embed.attend(x) if self.tied else nn.Dense(11)(x)


def transformer(**options):
    model, axes = Transformer(**options), {}
    for block in range(1 if model.scanned else model.depth):
        prefix = f"params/Block_{block}"
        axes |= attention(f"{prefix}/mix", bool(model.scanned))
        for layer in range(2):
            axes[f"{prefix}/Dense_{layer}/kernel"] = STACKED if model.scanned else DENSE
    return linen(model, TOKENS), axes


def linen(module, example):
    return lambda: module.init(jax.random.key(0), example)


def sequential(*layers, shape=(1, 4)):
    init = linen(nn.Sequential(layers), jnp.zeros(shape))
    return lambda: init()["params"]


class Deep(nn.Module):
    @nn.compact
    def __call__(self, x):
        for _ in range(12):  # Dense_11 sorts before Dense_2
            x = nn.Dense(4)(x)
        return x


def nnx_params(name):
    def init():
        nnx = need("flax.nnx")
        from tests.leaf_kinds import nnx_models

        return nnx.state(getattr(nnx_models, name)(nnx.Rngs(0)), nnx.Param)

    return init


class EquinoxNetwork(eqx.Module):
    first: eqx.nn.Embedding
    second: eqx.nn.Conv2d
    third: eqx.nn.LayerNorm
    mix: eqx.nn.MultiheadAttention
    stack: eqx.nn.Linear
    memory: eqx.nn.GRUCell
    rest: eqx.nn.MLP

    def __init__(self, key):
        self.first = eqx.nn.Embedding(11, 8, key=key)
        self.second = eqx.nn.Conv2d(3, 8, 3, key=key)
        self.third = eqx.nn.LayerNorm((5, 8))
        self.mix = eqx.nn.MultiheadAttention(2, 8, key=key)
        keys = jax.random.split(key, 3)
        self.stack = eqx.filter_vmap(lambda k: eqx.nn.Linear(8, 8, key=k))(keys)
        self.memory = eqx.nn.GRUCell(8, 8, key=key)
        self.rest = eqx.nn.MLP(8, 3, 16, 2, key=key)


def arrays(**shapes):
    return lambda: jax.tree.map(jnp.zeros, shapes, is_leaf=lambda x: type(x) is tuple)


FLIPPED = (1,), (0,)
MODELS = {
    "transformer": transformer(),
    "no biases": transformer(use_bias=False),
    "tied": transformer(tied=True),
    "tied, one block": transformer(tied=True, depth=1),
    "scanned": transformer(scanned=3),
    "scanned, as deep as its heads": transformer(scanned=2),
    "scanned, as deep as wide": transformer(scanned=8, use_bias=False),
    "twelve layers": (
        linen(Deep(), jnp.zeros(4)),
        {f"params/Dense_{i}/kernel": DENSE for i in range(11)},
    ),
    "convolutions": (
        sequential(
            nn.Conv(6, (3, 3), use_bias=False),
            nn.Conv(3, (3, 3), use_bias=False),
            nn.Conv(3, (5,)),
            nn.Dense(2),
            shape=(1, 8, 8, 3),
        ),
        {
            "layers_0/kernel": ((0, 1, 2), (3,)),
            "layers_1/kernel": ((0, 1, 2), (3,)),
            "layers_2/kernel": ((0, 1), (2,)),
        },
    ),
    "general": (
        sequential(nn.DenseGeneral((2, 3)), nn.DenseGeneral(5, (-2, -1)), nn.Dense(1)),
        {"layers_0/kernel": ((0,), (1, 2)), "layers_1/kernel": ((0, 1), (2,))},
    ),
    "nnx": (
        nnx_params("NnxNetwork"),
        attention("blocks/attn", stacked=True)
        | {
            "stem/kernel": ((0, 1), (2,)),
            "c2/kernel": ((0, 1, 2), (3,)),
            "blocks/up/kernel": STACKED,
            "adapter/lora_a": DENSE,
            "adapter/lora_b": DENSE,
            "middle/kernel": DENSE,
        },
    ),
    "nnx autoencoder": (nnx_params("NnxAutoencoder"), {"encoder/kernel": DENSE}),
    "equinox": (
        lambda: eqx.filter(EquinoxNetwork(jax.random.key(0)), eqx.is_inexact_array),
        {f"mix/{x}_proj/weight": FLIPPED for x in ("query", "key", "value", "output")}
        | {
            "second/weight": ((1, 2, 3), (0,)),
            "stack/weight": ((2,), (1,)),
            "memory/weight_ih": FLIPPED,
            "memory/weight_hh": FLIPPED,
            "rest/layers/0/weight": FLIPPED,
            "rest/layers/1/weight": FLIPPED,
        },
    ),
    "plain dictionaries": (
        arrays(
            wte=(11, 8),
            layers=[{"w": (8, 8), "b": (8,)}, {"w": (8, 6), "b": (6,)}],
            experts=(4, 6, 6),
            gate=(1, 6),
            policy_head=(6, 3),
            value_head=(6, 2),
        ),
        {"layers/0/w": DENSE, "layers/1/w": DENSE, "experts": STACKED},
    ),
    "scanned on the second axis": (
        arrays(
            norm={"scale": (8, 3)},
            query={"kernel": (8, 3, 2, 4)},
            out={"kernel": (2, 3, 4, 8)},
            up={"kernel": (8, 3, 24)},
        ),
        {
            "query/kernel": ((0,), (2, 3)),
            "out/kernel": ((0, 2), (3,)),
            "up/kernel": ((0,), (2,)),
        },
    ),
    "a stack with a vector of its own": (
        arrays(norm={"scale": (3, 8)}, skip=(3, 8), wo=(3, 4, 16, 8)),
        {"wo": ((2,), (3,))},
    ),
    "windows with no name or bias": (
        arrays(
            down={"kernel": (3, 8, 16)},
            branch={"kernel": (1, 7, 16, 16)},
            to_qkv={"kernel": (1, 1, 16, 48)},
            scanned={"kernel": (4, 3, 3, 16, 16)},
            time={"kernel": (64, 24)},
            final={"kernel": (3, 3, 16, 3)},
        ),
        {
            "down/kernel": ((0, 1), (2,)),
            "branch/kernel": ((0, 1, 2), (3,)),
            "to_qkv/kernel": ((0, 1, 2), (3,)),
            "scanned/kernel": ((1, 2, 3), (4,)),
            "time/kernel": DENSE,
        },
    ),
    "actor and critic": (
        arrays(trunk={"w": (8, 64)}, actor={"w": (64, 4)}, critic={"w": (64, 1)}),
        {"trunk/w": DENSE},
    ),
    "outputs first": (
        arrays(
            layers=[
                {"weight": (16, 8, 3, 3), "bias": (16, 1, 1)},
                {"weight": (64, 16), "bias": (64,)},
                {"weight": (10, 64), "bias": (10,)},
            ]
        ),
        {"layers/0/weight": ((1, 2, 3), (0,)), "layers/1/weight": FLIPPED},
    ),
    "no matrix": (arrays(slope=(3,), offset=()), {}),
    "a linear model": (arrays(w=(5, 3), b=(3,)), {}),
}
