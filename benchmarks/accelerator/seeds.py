"""Whole runs of many seeds: under `jit(vmap(scan))`, and in the package's runner."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from benchmarks.accelerator import clock, jobs
from benchmarks.accelerator.clock import Row
from benchmarks.accelerator.sizes import Sizes
from benchmarks.speed.optimizers import ON_MANY_SEEDS, OPTIMIZERS
from benchmarks.speed.pairs import many_runs, random_targets
from benchmarks.speed.runner import runner
from vcftrl.experiments import pseudo_huber

_IN_THE_RUNNER = "SGD", "Adam", "vcftrl"


def _rows(run: Callable[[], Any], first_call: Future, rounds: int) -> Iterator[Row]:
    ends, seconds = first_call.result()
    times = clock.milliseconds([clock.timed(run).seconds for _ in range(rounds)])
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(ends))
    yield times | {"first call beside others, s": seconds, "passed": is_finite}


def measure(sizes: Sizes) -> Iterator[Row]:
    """Each seed has 20 parameters. A first call, which compiles, is timed apart."""
    runs: dict[tuple[str, int, str], Any] = {}
    problem, steps = pseudo_huber(distance=100.0, dimension=20), sizes.seed_steps
    for seeds in sizes.seeds:
        for name in ON_MANY_SEEDS:
            program = many_runs(OPTIMIZERS[name](), steps)
            runs["scan", seeds, name] = functools.partial(
                program, random_targets(seeds)
            )
        for name in _IN_THE_RUNNER:
            runs["runner", seeds, name] = runner(
                problem, OPTIMIZERS[name](), steps, seeds
            )
    timed = {key: functools.partial(clock.timed, run) for key, run in runs.items()}
    for key, first_call in jobs.together(timed).items():
        label = dict(zip(("loop", "seeds", "optimizer"), key, strict=True))
        yield from jobs.guarded(label, _rows(runs[key], first_call, sizes.rounds))
