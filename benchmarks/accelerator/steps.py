"""A donated step on transformers' trees: its time, memory and compile time."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accelerator import clock
from benchmarks.accelerator.clock import Row
from benchmarks.accelerator.sizes import Sizes
from benchmarks.speed.optimizers import ON_TRANSFORMERS, OPTIMIZERS, start_of, step_of
from benchmarks.speed.steps import transformer

# Even, and whole turns of `auto_kron`'s factors. Two rounds pass its dear first steps.
_CALLS, _WARM_UP_ROUNDS = 16, 2


def lowerings(sizes: Sizes) -> dict[tuple[str, int, str], Any]:
    """For each optimizer and width, what lowers its start and what lowers its step."""

    def lower(name: str, width: int, which: str) -> jax.stages.Lowered:
        shapes = transformer(width, sizes.layers, sizes.vocabulary)
        like = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
        optimizer = OPTIMIZERS[name]()
        if which == "start":
            return jax.jit(start_of(optimizer)).lower(like)
        carry = jax.eval_shape(start_of(optimizer), like)
        return jax.jit(step_of(optimizer), donate_argnums=0).lower(carry, like)

    keys = (
        (name, width, which)
        for which in ("start", "step")
        for name in ON_TRANSFORMERS
        for width in sizes.widths
    )
    return {key: functools.partial(lower, *key) for key in keys}


def _measure(start: Any, step: Any, gradients: list[Any], rounds: int) -> Row:
    carry = start(gradients[0])

    def advance() -> Any:
        nonlocal carry
        for grads in gradients * (_CALLS // len(gradients)):
            carry = step(carry, grads)
        return carry

    for _ in range(_WARM_UP_ROUNDS):
        jax.block_until_ready(advance())
    times, memory = clock.milliseconds(advance, rounds, _CALLS), step.memory_analysis()
    # A device's own peak cannot be reset, so this is what XLA allots for the step.
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes
    peak = held - memory.alias_size_in_bytes + memory.temp_size_in_bytes
    is_finite = all(jnp.isfinite(leaf).all() for leaf in carry[0])
    return times | {"peak MB": peak / 1e6, "passed": is_finite}


def measure(sizes: Sizes) -> Iterator[Row]:
    """Only one optimizer's state is on the device at a time."""
    programs, rng = clock.compiled(lowerings(sizes)), np.random.default_rng(0)
    for width in sizes.widths:
        shapes = transformer(width, sizes.layers, sizes.vocabulary)
        grads = [rng.standard_normal(shape, np.float32) for shape in shapes]
        # Alternating signs keep every optimizer in its ordinary range.
        gradients = jax.device_put([grads, [-leaf for leaf in grads]])
        for name in ON_TRANSFORMERS:
            start, step = (programs[name, width, each] for each in ("start", "step"))
            figures = _measure(start.value, step.value, gradients, sizes.rounds)
            yield {
                "width": width,
                "optimizer": name,
                "compile, s": step.seconds,
            } | figures
