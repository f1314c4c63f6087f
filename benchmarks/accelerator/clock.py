"""Compiles programs side by side, and times them one at a time."""

import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Name = TypeVar("Name")
Row = dict[str, Any]


class Timed(NamedTuple):
    """A result, and the seconds on the wall that it took."""

    value: Any
    seconds: float


def timed(work: Callable[[], Any]) -> Timed:
    """Waits for the device too."""
    began = time.perf_counter()
    value = jax.block_until_ready(work())
    return Timed(value, time.perf_counter() - began)


def together(jobs: Mapping[Name, Callable[[], Any]]) -> dict[Name, Timed]:
    """Runs compilations on a thread for every two cores, the last one first.

    One after another, a GPU's would take longer than all the measurements.
    """
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // 2, 1)) as pool:
        futures = {name: pool.submit(timed, jobs[name]) for name in reversed([*jobs])}
    return {name: futures[name].result() for name in jobs}


def compiled(lowerings: Mapping[Name, Callable[[], Any]]) -> dict[Name, Timed]:
    """Returns each program, with the seconds of its tracing and compilation."""
    lowered = {}
    for name, lower in lowerings.items():
        jax.clear_caches()  # or a recipe would reuse another's traces
        lowered[name] = timed(lower)
    done = together({name: each.value.compile for name, each in lowered.items()})
    return {
        name: Timed(program, seconds + lowered[name].seconds)
        for name, (program, seconds) in done.items()
    }


def milliseconds(work: Callable[[], Any], rounds: int, calls: int = 1) -> Row:
    """The median and the range for one of the `calls` that `work` makes."""
    times = [1e3 * timed(work).seconds / calls for _ in range(rounds)]
    return {"ms": float(np.median(times)), "least": min(times), "most": max(times)}
