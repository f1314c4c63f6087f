"""Whole runs of many seeds: under `jit(vmap(scan))`, and in the package's runner."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.accelerator import clock
from benchmarks.accelerator.clock import Row
from benchmarks.accelerator.sizes import Sizes
from benchmarks.speed.optimizers import ON_MANY_SEEDS, OPTIMIZERS
from benchmarks.speed.pairs import many_runs, random_targets
from benchmarks.speed.runner import runner
from vcftrl.experiments import pseudo_huber

_IN_THE_RUNNER = "SGD", "Adam", "vcftrl"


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
    for (loop, seeds, name), (ends, seconds) in clock.together(runs).items():
        row = {
            "loop": loop,
            "seeds": seeds,
            "optimizer": name,
            "first call, s": seconds,
        }
        times = clock.milliseconds(runs[loop, seeds, name], sizes.rounds)
        is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(ends))
        yield row | times | {"passed": is_finite}
