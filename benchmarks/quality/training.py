"""Trains one task with one method. Every method sees the same batches."""

import functools
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.quality import digests
from benchmarks.quality.datasets import Pair
from benchmarks.quality.family import Family, adamw
from benchmarks.quality.models import Params
from benchmarks.quality.rivals import Method
from benchmarks.quality.tasks import Setting, Task

CACHE = Path(__file__).parents[2] / ".quality_cache"

# The most steps in a compiled call, so that runs of every length share one compilation.
CHUNK = 100

# A family and its rate, for `Task.pretrain_on` and for `Task.source`.
_SMALL_PRETRAINING = Family(lambda steps, rate: optax.adam(rate)), 3e-3
_PRETRAINING = Family(adamw), 3e-3


def keep_compiled_programs() -> None:
    """Spares later processes the compilations of this one."""
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "programs"))


@functools.lru_cache(maxsize=64)
def _compile(task: Task, family: Family) -> tuple[Callable, Callable]:
    def init(params: Params, steps: jax.Array, knob: Any) -> optax.OptState:
        return family.build(steps, knob).init(params)

    def step(
        carry: Any, rows: jax.Array, data: Pair, steps: jax.Array, knob: Any, scale: Any
    ) -> Any:
        params, state = carry
        batch = tuple(array[rows] for array in data)
        grads = jax.grad(lambda p: scale * task.objective(p, batch))(params)
        updates, state = family.build(steps, knob).update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def looped(carry: Any, rows: jax.Array, count: jax.Array, *fixed: Any) -> Any:
        return jax.lax.fori_loop(
            0, count, lambda index, carry: step(carry, rows[index], *fixed), carry
        )

    compiled_step = jax.jit(step)

    def stepwise(carry: Any, rows: np.ndarray, count: int, *fixed: Any) -> Any:
        for batch_rows in rows[:count]:
            carry = compiled_step(carry, batch_rows, *fixed)
        return carry

    return jax.jit(init), stepwise if task.stepwise else jax.jit(looped)


def _fit(
    task: Task,
    family: Family,
    knob: Any,
    setting: Setting,
    params: Params,
    data: Pair,
    seed: int,
) -> tuple[Params, dict[str, Any]]:
    """Returns the parameters to score, and the seconds with the family's extras."""
    init, advance = _compile(task, family)
    rng = np.random.default_rng([seed, 1])
    # A weak type in a fresh state would cost a second compilation.
    state = jax.device_put(jax.device_get(init(params, setting.steps, knob)))
    carry = params, state
    shape = CHUNK, setting.batch // task.batch_divisor
    fixed = data, setting.steps, knob, setting.loss_scale
    # A step that is thrown away compiles before the clock starts.
    jax.block_until_ready(advance(carry, np.zeros(shape, np.int32), 1, *fixed))
    start = time.process_time()
    for done in range(0, setting.steps, CHUNK):
        rows = rng.integers(len(data[0]), size=shape, dtype=np.int32)
        carry = advance(carry, rows, min(CHUNK, setting.steps - done), *fixed)
        if np.isnan(jax.tree.leaves(carry[0])[0]).any():
            break
    params, state = jax.block_until_ready(carry)
    figures = {"seconds": time.process_time() - start, **family.extras(state)}
    return family.final_params(state, params), figures


@functools.cache
def _start(task: Task, seed: int) -> Params:
    params = jax.tree.map(jnp.asarray, task.model.init(np.random.default_rng(seed)))
    if task.pretrain_on is None:
        return params
    data = tuple(map(jnp.asarray, task.pretrain_on()))
    return _fit(task, *_SMALL_PRETRAINING, Setting(steps=2000), params, data, seed)[0]


def _pretrained(source: Task) -> Params:
    """The weights after one run on `source`, which is made once and kept on disk."""
    recipe = digests.of_task(source), source.setting
    path = CACHE / f"{source.name}-{digests.digest(*recipe, _pretraining_digest())}.npz"
    start = _start(source, 0)
    if not path.exists():
        params, _ = _fit(
            source, *_PRETRAINING, source.setting, start, source.splits[0], 0
        )
        CACHE.mkdir(exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, *jax.tree.leaves(params))
        partial.replace(path)
    with np.load(path) as saved:
        leaves = [jnp.asarray(saved[f"arr_{i}"]) for i in range(len(saved))]
    return jax.tree.unflatten(jax.tree.structure(start), leaves)


def _pretraining_digest() -> str:
    return digests.of_optimizer(*_PRETRAINING)


def task_digest(task: Task) -> str:
    """Identifies a task, with any pretraining."""
    if task.source is None:
        return digests.of_task(task)
    return digests.digest(digests.of_task(task), _pretraining_digest())


def run_digest(task: Task, method: Method) -> str:
    """Identifies a task and an optimizer."""
    optimizer = digests.of_optimizer(method.family, method.typical_knob)
    return f"{task_digest(task)}-{optimizer}"


@functools.cache
def _with_weights(task: Task) -> Task:
    return task.starting_from(_pretrained(task.source)) if task.source else task


@functools.cache
def _evaluator(task: Task) -> Callable:
    return jax.jit(task.evaluate)


def seconds_per_step(task: Task, family: Family, knob: Any, steps: int) -> float:
    """Times a run of `steps` on seed 0, and does not evaluate it."""
    task = _with_weights(task)
    setting, start = task.setting._replace(steps=steps), _start(task, 0)
    _, figures = _fit(task, family, knob, setting, start, task.splits[0], 0)
    return figures["seconds"] / steps


def train(
    task: Task, family: Family, knob: Any, setting: Setting, seed: int
) -> dict[str, float]:
    """Returns the figures of one run; any that is not finite becomes `inf`.

    They are the task's losses, the family's extras, and the process's CPU seconds
    without compilation and evaluation.
    """
    task = _with_weights(task)
    start = _start(task, seed)
    params, figures = _fit(task, family, knob, setting, start, task.splits[0], seed)
    return {
        name: float(f"{value:.5g}") if math.isfinite(value) else math.inf
        for name, value in (_evaluator(task)(params, *task.splits) | figures).items()
    }
