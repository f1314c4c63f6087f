"""A donated step on transformers' trees: its time, memory and compile time."""

import functools
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accelerator import clock, jobs
from benchmarks.accelerator.clock import Row
from benchmarks.accelerator.sizes import Sizes
from benchmarks.speed.optimizers import ON_TRANSFORMERS, OPTIMIZERS, start_of, step_of
from benchmarks.speed.steps import transformer

# Whole turns of `auto_kron`'s factors. Two rounds pass its dear first steps.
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


@functools.partial(jax.jit, donate_argnums=0)
def _negated(grads: list[jax.Array]) -> list[jax.Array]:
    return [-leaf for leaf in grads]


def _rows(start: Future, step: Future, drawn: Any, rounds: int) -> Iterator[Row]:
    """All steps read one buffer, since a new address makes a GPU record its graph."""
    (program, compiling), grads = step.result(), [jnp.array(leaf) for leaf in drawn]
    carry, seconds = start.result().value(grads), []

    def advance() -> Any:
        nonlocal carry
        for _ in range(_CALLS):
            carry = program(carry, grads)
        return carry

    for _ in range(_WARM_UP_ROUNDS + rounds):
        # Changing signs keep every optimizer in its ordinary range.
        grads = jax.block_until_ready(_negated(grads))
        seconds.append(clock.timed(advance).seconds / _CALLS)
    # A device's own peak cannot be reset, so this is what XLA allots for the step.
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes
    peak = held - memory.alias_size_in_bytes + memory.temp_size_in_bytes
    yield clock.milliseconds(seconds[_WARM_UP_ROUNDS:]) | {
        "peak MB": peak / 1e6,
        jobs.SHARED_COMPILE: compiling,
        "passed": all(jnp.isfinite(leaf).all() for leaf in carry[0]),
    }


def measure(sizes: Sizes) -> Iterator[Row]:
    """Only one optimizer's state is on the device at a time."""
    programs, rng = jobs.compiled(lowerings(sizes)), np.random.default_rng(0)
    for width in sizes.widths:
        shapes = transformer(width, sizes.layers, sizes.vocabulary)
        drawn = jax.device_put([rng.standard_normal(s, np.float32) for s in shapes])
        for name in ON_TRANSFORMERS:
            start, step = (programs[name, width, each] for each in ("start", "step"))
            rows = _rows(start, step, drawn, sizes.rounds)
            yield from jobs.guarded({"width": width, "optimizer": name}, rows)
