"""Trains one task with one method. Every method sees the same batches."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.quality.datasets import Pair
from benchmarks.quality.models import Params
from benchmarks.quality.tasks import Task

# Steps to a compiled call, so that runs of every length share one compilation.
CHUNK = 100


class Setting(NamedTuple):
    """How long a run is, and how its gradients are made."""

    steps: int = 3000
    batch: int = 32
    loss_scale: float = 1.0


@dataclasses.dataclass(frozen=True)
class Family:
    """Optimizers that share a compilation.

    Attributes:
        build: Makes one from the number of steps and a knob, both traced.
        final_params: Picks the parameters to score from the state and last iterate.
    """

    build: Callable[[jax.Array, Any], optax.GradientTransformation]
    final_params: Callable[[optax.OptState, Params], Params] = lambda _, last: last


_PRETRAINING = Family(lambda steps, rate: optax.adam(rate))


@functools.lru_cache(maxsize=64)
def _compile(task: Task, family: Family) -> tuple[Callable, Callable]:
    def init(params: Params, steps: jax.Array, knob: Any) -> optax.OptState:
        return family.build(steps, knob).init(params)

    def advance(
        carry: Any, data: Pair, rows: jax.Array, steps: jax.Array, knob: Any, scale: Any
    ) -> Any:
        optimizer = family.build(steps, knob)

        def step(carry: Any, batch_rows: jax.Array) -> tuple[Any, None]:
            params, state = carry
            batch = tuple(array[batch_rows] for array in data)
            grads = jax.grad(lambda p: scale * task.objective(p, batch))(params)
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, carry, rows)[0]

    return jax.jit(init), jax.jit(advance)


def _fit(
    task: Task,
    family: Family,
    knob: Any,
    setting: Setting,
    params: Params,
    data: Pair,
    seed: int,
) -> Params:
    if setting.steps % CHUNK:
        raise ValueError(f"steps must be a multiple of {CHUNK}, got {setting.steps}")
    init, advance = _compile(task, family)
    rng = np.random.default_rng([seed, 1])
    # A weak type in a fresh state would cost a second compilation.
    state = jax.device_put(jax.device_get(init(params, setting.steps, knob)))
    carry = params, state
    shape = CHUNK, setting.batch // task.batch_divisor
    for _ in range(setting.steps // CHUNK):
        rows = rng.integers(len(data[0]), size=shape, dtype=np.int32)
        carry = advance(carry, data, rows, setting.steps, knob, setting.loss_scale)
        if np.isnan(jax.tree.leaves(carry[0])[0]).any():
            break
    params, state = carry
    return family.final_params(state, params)


@functools.cache
def _start(task: Task, seed: int) -> Params:
    params = jax.tree.map(jnp.asarray, task.model.init(np.random.default_rng(seed)))
    if task.pretrain_on is None:
        return params
    data = tuple(map(jnp.asarray, task.pretrain_on()))
    return _fit(task, _PRETRAINING, 3e-3, Setting(steps=2000), params, data, seed)


@functools.cache
def _evaluator(task: Task) -> Callable:
    return jax.jit(task.evaluate)


def _evaluate(task: Task, params: Params) -> dict[str, float]:
    figures = _evaluator(task)(params, *task.splits)
    return {
        name: float(f"{value:.5g}") if math.isfinite(value) else math.inf
        for name, value in figures.items()
    }


def train(
    task: Task, family: Family, knob: Any, setting: Setting, seed: int
) -> dict[str, float]:
    """Returns the task's figures after one run; a non-finite loss becomes `inf`."""
    params = _start(task, seed)
    return _evaluate(
        task, _fit(task, family, knob, setting, params, task.splits[0], seed)
    )
