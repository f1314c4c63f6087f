"""One run. For a given seed, every method gets the same weights and draws."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.harness.method import Family, Knobs
from benchmarks.harness.workload import (
    Batch,
    Figures,
    PackagedProblem,
    Params,
    Problem,
    Setting,
)

CACHE = Path(__file__).parents[2] / ".benchmark_cache"

# The most steps in a compiled call, so that runs of every length share one compilation.
CHUNK = 100


def keep_compiled_programs() -> None:
    """Spares later processes the compilations of this one."""
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _jit_over_replicas(replicas: int, function: Callable, *axes: int | None) -> Any:
    # A `vmap` over one would still turn every `cond` into a `select`.
    return jax.jit(jax.vmap(function, axes) if replicas > 1 else function)


@functools.lru_cache(maxsize=64)
def _compile(problem: Problem, family: Family) -> tuple[Callable, Callable, Callable]:
    def init(params: Params, steps: jax.Array, knobs: Knobs) -> Any:
        state = family.build(steps, knobs).init(params)
        return params, state, problem.environment.start(params)

    def step(carry: Any, drawn: Batch, steps: Any, knobs: Knobs, scale: Any) -> Any:
        params, state, world = carry
        world, batch = problem.environment.collect(world, params, drawn)
        grads = jax.grad(lambda p: scale * problem.loss(p, batch))(params)
        updates, state = family.build(steps, knobs).update(grads, state, params)
        return optax.apply_updates(params, updates), state, world

    def looped(carry: Any, chunk: Batch, count: jax.Array, *fixed: Any) -> Any:
        return jax.lax.fori_loop(
            0, count, lambda i, carry: step(carry, _at(chunk, i), *fixed), carry
        )

    def finish(carry: Any) -> tuple[Params, Figures]:
        params, state, _ = carry
        return family.final_params(state, params), family.extras(state)

    compiled = functools.partial(_jit_over_replicas, problem.replicas)
    single = compiled(step, 0, 0, None, None, None)

    def stepwise(carry: Any, chunk: Batch, count: int, *fixed: Any) -> Any:
        for index in range(count):
            carry = single(carry, _at(chunk, index), *fixed)
        return carry

    loop = stepwise if problem.stepwise else compiled(looped, 0, 0, *[None] * 4)
    return compiled(init, 0, None, None), loop, compiled(finish, 0)


def _at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *trees) if trees[1:] else trees[0]


def _fit_in_our_loop(
    problem: Problem, family: Family, knobs: Knobs, setting: Setting, seeds: range
) -> tuple[Params, Figures]:
    init, advance, finish = _compile(problem, family)
    rngs = [np.random.default_rng([each, 1]) for each in seeds]

    def draw() -> Batch:
        return _stacked([problem.draw(rng, (CHUNK, setting.batch)) for rng in rngs])

    start = _stacked([problem.init(each) for each in seeds])
    # A weak type in a fresh state would cost a second compilation.
    carry = jax.device_put(jax.device_get(init(start, setting.steps, knobs)))
    chunk, fixed = draw(), (setting.steps, knobs, setting.loss_scale)
    # A step that is thrown away compiles before the clock starts.
    jax.block_until_ready(advance(carry, chunk, 1, *fixed))
    began = time.process_time()
    for done in range(0, setting.steps, CHUNK):
        chunk = draw() if done else chunk
        carry = advance(carry, chunk, min(CHUNK, setting.steps - done), *fixed)
        if np.isnan(jax.tree.leaves(carry[0])[0]).all():
            break
    seconds = time.process_time() - began
    params, extras = finish(carry)
    return params, {"seconds": seconds, **extras}


@functools.lru_cache(maxsize=64)
def _compile_packaged(
    problem: PackagedProblem, family: Family, setting: Setting
) -> Any:
    def run(seed: jax.Array, knobs: Knobs) -> tuple[Params, Figures]:
        optimizer = family.build(setting.steps, knobs)
        params, state = problem.train(optimizer, jax.random.key(seed), setting)
        return family.final_params(state, params), family.extras(state)

    return _jit_over_replicas(problem.replicas, run, 0, None)


def _fit_in_their_loop(
    problem: PackagedProblem,
    family: Family,
    knobs: Knobs,
    setting: Setting,
    seeds: range,
) -> tuple[Params, Figures]:
    arguments = _stacked(list(seeds)), knobs
    run = _compile_packaged(problem, family, setting).lower(*arguments).compile()
    began = time.process_time()
    params, extras = jax.block_until_ready(run(*arguments))
    return params, {"seconds": time.process_time() - began, **extras}


def fit(
    problem: Problem | PackagedProblem,
    family: Family,
    knobs: Knobs,
    setting: Setting,
    seed: int,
) -> tuple[list[Params], Figures]:
    """Returns each replica's parameters, and the family's extras with CPU seconds."""
    loop = _fit_in_our_loop if isinstance(problem, Problem) else _fit_in_their_loop
    seeds = range(seed * problem.replicas, (seed + 1) * problem.replicas)
    params, figures = loop(problem, family, knobs, setting, seeds)
    ends = [_at(params, i) for i in range(len(seeds))] if seeds[1:] else [params]
    return ends, figures


def train(
    problem: Problem | PackagedProblem,
    family: Family,
    knobs: Knobs,
    setting: Setting,
    seed: int,
) -> Figures:
    """Returns the problem's figures with those of `fit`, and `inf` if not finite."""
    ends, figures = fit(problem, family, knobs, setting, seed)
    figures = _stacked([problem.evaluate(params) for params in ends]) | figures
    means = {name: float(problem.average(values)) for name, values in figures.items()}
    return {
        name: float(f"{mean:.5g}") if math.isfinite(mean) else math.inf
        for name, mean in means.items()
    }
