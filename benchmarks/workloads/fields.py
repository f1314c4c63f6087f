"""Networks that map coordinates to a field: an image, and a solution of a PDE."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

from benchmarks.harness.workload import Batch, Figures, Params, Problem
from benchmarks.workloads.plain_models import mlp
from benchmarks.workloads.supervised import Model, squared, supervised


def grid(side: int) -> np.ndarray:
    """Points that cover [-1, 1]², one to a row."""
    line = np.linspace(-1, 1, side, dtype=np.float32)
    return np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)


def relative_error(values: np.ndarray, truth: np.ndarray) -> Figures:
    """The score of a solution."""
    return {"validation": np.linalg.norm(values - truth) / np.linalg.norm(truth)}


def sine_image() -> Problem:
    """Sitzmann and colleagues' sine network, scored on pixels that it has not seen."""
    frequency, widths = 30, (2, 64, 64, 64, 3)
    crop = load_sample_image("flower.jpg")[20:404, 120:504] / 255
    pixels = crop.reshape(128, 3, 128, 3, 3).mean(axis=(1, 3)).reshape(-1, 3)

    def init(rng: np.random.Generator) -> Params:
        def layer(inputs: int, outputs: int) -> Params:
            bound = 1 / inputs if inputs == 2 else np.sqrt(6 / inputs) / frequency
            weights = rng.uniform(-bound, bound, (inputs + 1, outputs))
            return {"w": weights[:-1], "b": weights[-1]}

        return list(itertools.starmap(layer, itertools.pairwise(widths)))

    def apply(params: Params, x: jax.Array) -> jax.Array:
        for layer in params[:-1]:
            x = jnp.sin(frequency * (x @ layer["w"] + layer["b"]))
        return x @ params[-1]["w"] + params[-1]["b"]

    problem = supervised((grid(128), pixels), Model(init, apply), 2048, squared)
    return dataclasses.replace(problem, replicas=3)


def helmholtz() -> Problem:
    """Δu + u = f on a square, with u = 0 on its edge and a known solution."""
    model, waves = mlp(2, 32, 32, 32, 1, activation=jnp.tanh), np.pi * np.array([1, 2])

    def solution(x: jax.Array) -> jax.Array:
        return jnp.sin(waves[0] * x[:, 0]) * jnp.sin(waves[1] * x[:, 1])

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> Batch:
        inside, other = rng.uniform(-1, 1, (2, *shape, 2)).astype(np.float32)
        return inside, other / np.abs(other).max(axis=-1, keepdims=True)

    def loss(params: Params, batch: Batch) -> jax.Array:
        inside, edge = batch

        def u(x: jax.Array) -> jax.Array:
            return model.apply(params, x)[:, 0]

        def second_derivative(axis: int) -> jax.Array:
            along = (jnp.zeros_like(inside).at[:, axis].set(1),)
            return jax.jvp(lambda x: jax.jvp(u, (x,), along)[1], (inside,), along)[1]

        source = (1 - np.sum(waves**2)) * solution(inside)
        residual = second_derivative(0) + second_derivative(1) + u(inside) - source
        return jnp.mean(residual**2) + 100 * jnp.mean(u(edge) ** 2)

    def evaluate(params: Params) -> Figures:
        points = grid(64)
        return relative_error(model.apply(params, points)[:, 0], solution(points))

    return Problem(model.start, draw, loss, evaluate, replicas=4)
