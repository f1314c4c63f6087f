"""Runs a part's jobs side by side, so that one's failure costs only its own rows."""

import functools
import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from benchmarks.accelerator.clock import Row, Timed, timed

Name = TypeVar("Name")

THREADS = max((os.cpu_count() or 1) // 2, 1)
# Such a time is longer than a user's, who compiles one program with the machine idle.
SHARED_COMPILE = "compile beside others, s"


def together(
    jobs: Mapping[Name, Callable[[], Any]], threads: int = THREADS
) -> dict[Name, Future]:
    """Returns when all have ended. A job's error is raised by its future's `result`.

    One after another, a GPU's compilations would take longer than all measurements.
    The slowest are listed last, and so start first.
    """
    with ThreadPoolExecutor(threads) as pool:
        futures = {name: pool.submit(jobs[name]) for name in reversed([*jobs])}
    return {name: futures[name] for name in jobs}


def compiled(lowerings: Mapping[Name, Callable[[], Any]]) -> dict[Name, Future]:
    """Returns each program, with the seconds of its tracing and compilation."""

    def lower(name: Name) -> Timed:
        jax.clear_caches()  # or a recipe would reuse another's traces
        return timed(lowerings[name])

    def finish(lowering: Future) -> Timed:
        lowered, tracing = lowering.result()
        program, compiling = timed(lowered.compile)
        return Timed(program, tracing + compiling)

    traced = together({name: functools.partial(lower, name) for name in lowerings}, 1)
    return together({name: functools.partial(finish, traced[name]) for name in traced})


def guarded(label: Row, rows: Iterator[Row]) -> Iterator[Row]:
    """Puts `label` before each row, and ends with a failed row if `rows` raises."""
    try:
        for row in rows:
            yield label | row
    except Exception as error:
        traceback.print_exc()
        yield label | {"error": type(error).__name__, "passed": False}
