"""Makes a small task: a problem with an L2 term, which is scored on training loss."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.method import Family, Knobs
from benchmarks.harness.training import fit
from benchmarks.harness.workload import Batch, Figures, Params, Problem, Setting
from benchmarks.workloads import optima
from benchmarks.workloads.supervised import (
    Examples,
    Loss,
    Model,
    absolute,
    cross_entropy,
    sampler,
    split,
)

_PRETRAINING = Family("", lambda *_: optax.adam(3e-3)), Knobs(), Setting(2000, 32)


def regularized(
    examples: Examples,
    model: Model,
    loss: Loss = cross_entropy,
    *,
    l2: float = 0.0,
    pretrain_on: Callable[[], Examples] | None = None,
    batch_divisor: int = 1,
) -> Problem:
    """A fifth of the examples become the test set.

    Args:
        examples: Inputs and targets.
        model: What is trained.
        loss: The loss of each example.
        l2: The training loss includes `l2 / 2` times the squared norm of the matrices,
            so that it stays away from 0 and ratios of it mean something.
        pretrain_on: Examples on which Adam first trains the model, for fine-tuning.
        batch_divisor: Shrinks the batch, where each example is a whole sequence.
    """
    train, test = split(examples, len(examples[0]) // 5)

    def objective(params: Params, batch: Batch) -> jax.Array:
        value = loss(model.apply(params, batch[0]), batch[1]).mean()
        matrices = [leaf for leaf in jax.tree.leaves(params) if l2 and leaf.ndim > 1]
        return value + l2 / 2 * sum(jnp.sum(matrix**2) for matrix in matrices)

    @jax.jit
    def figures(params: Params, train: Batch, test: Batch) -> Figures:
        on_test = loss(model.apply(params, test[0]), test[1]).mean()
        return {"train": objective(params, train), "test": on_test}

    def draw(rng: np.random.Generator, shape: Any) -> Examples:
        return sampler(train)(rng, (shape[0], shape[1] // batch_divisor))

    def optimum() -> float:
        if loss is absolute:
            return optima.least_deviation(*train)
        return optima.newton(objective, model.start(0), train)

    problem = Problem(
        model.start,
        draw,
        objective,
        lambda params: figures(params, train, test),
        optimum=optimum,
    )
    if pretrain_on is None:
        return problem
    source = dataclasses.replace(problem, draw=sampler(pretrain_on()))
    pretrained = functools.cache(lambda seed: fit(source, *_PRETRAINING, seed)[0][0])
    return dataclasses.replace(problem, init=pretrained)
