"""A pass over workloads, in one process for each core."""

import functools
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.harness import commits, plan
from benchmarks.harness.runs import Key, Runs
from benchmarks.harness.training import keep_compiled_programs
from benchmarks.harness.workload import Figures, UnavailableError


def measure(name: str, stages: Sequence[str], refreshes: bool = False) -> None:
    """Takes one workload through the stages, or says why it cannot."""

    def log(key: Key, figures: Figures) -> None:
        # No score is shown, so that the workloads set aside stay unseen.
        print(
            f"{name}: {key.family}, rate {key.knobs.rate:.3g}, weight decay "
            f"{key.knobs.weight_decay:g}, {key.setting.steps} steps, seed {key.seed}, "
            f"{figures['seconds']:.1f} s",
            flush=True,
        )

    runs = Runs(plan.WORKLOADS[name], may_train=True, on_run=log, refreshes=refreshes)
    bench = plan.protocol(runs)
    try:
        for stage in stages:
            (plan.STAGES | plan.ON_REQUEST)[stage](bench)
    except UnavailableError as error:
        print(f"{name} is skipped: {error}", flush=True)


def _start_worker(cores: Any) -> None:
    # XLA sizes its thread pool by this, and small products gain nothing from two cores.
    if (core := cores.get()) is not None:
        os.sched_setaffinity(0, {core})
    keep_compiled_programs()
    commits.as_imported()


def run(
    stages: Sequence[str],
    names: Sequence[str],
    jobs: int | None = None,
    refreshes: bool = False,
) -> None:
    """Measures the named tiers and workloads. No two processes share a workload."""
    chosen = [each.name for each in plan.named(names)]
    # LAPACK starts its threads on import, before a worker can be pinned.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    can_pin = hasattr(os, "sched_getaffinity")
    cores = sorted(os.sched_getaffinity(0)) if can_pin else [None]
    jobs, context = jobs or len(cores), multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    for index in range(jobs):
        queue.put(cores[index % len(cores)])
    of_workload = functools.partial(measure, stages=stages, refreshes=refreshes)
    with ProcessPoolExecutor(jobs, context, _start_worker, (queue,)) as pool:
        list(pool.map(of_workload, chosen))
