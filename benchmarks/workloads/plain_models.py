"""Models that are a pair of pure functions, with weights that NumPy draws."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.workload import Params
from benchmarks.workloads.supervised import Model


def _dense(rng: np.random.Generator, inputs: int, outputs: int, gain: float) -> Params:
    weights = rng.normal(size=(inputs, outputs)) * np.sqrt(gain / inputs)
    return {"w": weights, "b": np.zeros(outputs)}


def _affine(layer: Params, x: jax.Array) -> jax.Array:
    return x @ layer["w"] + layer["b"]


def _norm(width: int) -> Params:
    return {"scale": np.ones(width), "shift": np.zeros(width)}


def _normalize(layer: Params, x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x, epsilon=1e-5) * layer["scale"] + layer["shift"]


def linear(inputs: int, outputs: int) -> Model:
    """An affine map that starts at zero."""
    return Model(lambda rng: _dense(rng, inputs, outputs, 0), _affine)


def sparse_linear(inputs: int, outputs: int) -> Model:
    """An affine map of indicator features, given as indices padded with -1."""

    def apply(params: Params, indices: jax.Array) -> jax.Array:
        rows = jnp.where(indices[..., None] >= 0, params["w"][indices], 0)
        return rows.sum(axis=1) + params["b"]

    return Model(lambda rng: _dense(rng, inputs, outputs, 0), apply)


def factorization(entities: int, rank: int) -> Model:
    """The inner product of two embeddings, plus their offsets."""

    def init(rng: np.random.Generator) -> Params:
        factors = 0.1 * rng.normal(size=(entities, rank))
        return {"w": factors, "offsets": np.zeros(entities), "b": np.zeros(1)}

    def apply(params: Params, pairs: jax.Array) -> jax.Array:
        factors = params["w"][pairs]
        product = (factors[:, 0] * factors[:, 1]).sum(axis=1)
        return (product + params["offsets"][pairs].sum(axis=1))[:, None] + params["b"]

    return Model(init, apply)


def mlp(*widths: int, activation: Callable = jax.nn.relu) -> Model:
    """A multilayer perceptron, from the input's width to the output's."""
    gain = 2 if activation is jax.nn.relu else 1

    def init(rng: np.random.Generator) -> Params:
        return [_dense(rng, *shape, gain) for shape in itertools.pairwise(widths)]

    def apply(params: Params, x: jax.Array) -> jax.Array:
        for layer in params[:-1]:
            x = activation(_affine(layer, x))
        return _affine(params[-1], x)

    return Model(init, apply)


def resnet(inputs: int, width: int, depth: int, outputs: int) -> Model:
    """Residual blocks with layer norm, whose last matrices start at zero."""

    def init(rng: np.random.Generator) -> Params:
        blocks = [
            (_norm(width), _dense(rng, width, width, 2), _dense(rng, width, width, 0))
            for _ in range(depth)
        ]
        return _dense(rng, inputs, width, 1), blocks, _dense(rng, width, outputs, 1)

    def apply(params: Params, x: jax.Array) -> jax.Array:
        first, blocks, last = params
        x = _affine(first, x)
        for norm, up, down in blocks:
            x += _affine(down, jax.nn.relu(_affine(up, _normalize(norm, x))))
        return _affine(last, x)

    return Model(init, apply)


def cnn(side: int, layers: tuple[tuple[int, int, int], ...], outputs: int) -> Model:
    """Convolutions given as (kernel, stride, channels), then a dense layer."""

    def init(rng: np.random.Generator) -> Params:
        params, size, inputs = [], side, 1
        for kernel, stride, channels in layers:
            params.append(_dense(rng, kernel * kernel * inputs, channels, 2))
            size, inputs = (size - kernel) // stride + 1, channels
        return [*params, _dense(rng, size * size * inputs, outputs, 1)]

    def apply(params: Params, x: jax.Array) -> jax.Array:
        # Gathering patches is much faster than XLA's convolution in a CPU loop.
        size = side
        for layer, (kernel, stride, _) in zip(params, layers, strict=False):
            pixels = np.arange(size * size).reshape(size, size)
            windows = np.lib.stride_tricks.sliding_window_view(pixels, (kernel, kernel))
            windows = windows[::stride, ::stride]
            patches = x.reshape(len(x), size * size, -1)[:, windows.ravel()]
            x = jax.nn.relu(_affine(layer, patches.reshape(-1, len(layer["w"]))))
            x, size = x.reshape(len(patches), -1), len(windows)
        return _affine(params[-1], x)

    return Model(init, apply)


def transformer(
    symbols: int, length: int, width: int, depth: int, std: float | None = None
) -> Model:
    """A causal pre-norm transformer with two heads.

    Matrices are drawn with standard deviation `std`, or 1/√fan-in if it is None.
    """
    heads = 2

    def init(rng: np.random.Generator) -> Params:
        def dense(inputs: int, outputs: int) -> Params:
            return _dense(rng, inputs, outputs, 1 if std is None else std**2 * inputs)

        def block() -> Params:
            return {
                "attention_norm": _norm(width),
                "qkv": dense(width, 3 * width)["w"],
                "mix": dense(width, width),
                "mlp_norm": _norm(width),
                "up": dense(width, 2 * width),
                "down": dense(2 * width, width),
            }

        return {
            "symbols": dense(width, symbols)["w"].T,
            "positions": dense(width, length)["w"].T,
            "blocks": [block() for _ in range(depth)],
            "norm": _norm(width),
            "head": dense(width, symbols),
        }

    def attend(qkv: jax.Array) -> jax.Array:
        split = qkv.reshape(-1, length, 3, heads, width // heads)
        query, key, value = split.transpose(2, 0, 3, 1, 4)
        scores = query @ key.swapaxes(-1, -2) / np.sqrt(width // heads)
        weights = jax.nn.softmax(jnp.where(np.tri(length, dtype=bool), scores, -1e9))
        return (weights @ value).swapaxes(1, 2).reshape(-1, width)

    def apply(params: Params, text: jax.Array) -> jax.Array:
        x = (params["symbols"][text] + params["positions"]).reshape(-1, width)
        for block in params["blocks"]:
            qkv = _normalize(block["attention_norm"], x) @ block["qkv"]
            x += _affine(block["mix"], attend(qkv))
            hidden = _affine(block["up"], _normalize(block["mlp_norm"], x))
            x += _affine(block["down"], jax.nn.relu(hidden))
        logits = _affine(params["head"], _normalize(params["norm"], x))
        return logits.reshape(*text.shape, symbols)

    return Model(init, apply)


def rnn(symbols: int, width: int) -> Model:
    """A recurrent language model with a tanh cell."""

    def init(rng: np.random.Generator) -> Params:
        return {
            "symbols": 0.3 * rng.normal(size=(symbols, width)),
            "cell": _dense(rng, width, width, 1),
            "head": _dense(rng, width, symbols, 1),
        }

    def apply(params: Params, text: jax.Array) -> jax.Array:
        def step(state: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = jnp.tanh(_affine(params["cell"], state) + x)
            return state, state

        inputs = params["symbols"][text.T]
        _, states = jax.lax.scan(step, jnp.zeros_like(inputs[0]), inputs)
        return _affine(params["head"], states.swapaxes(0, 1))

    return Model(init, apply)
