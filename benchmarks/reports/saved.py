"""Ratios from the saved runs. Each function may raise `NotRunError`."""

import functools
from collections.abc import Callable

import numpy as np

from benchmarks.harness import plan, rivals
from benchmarks.harness.method import Method
from benchmarks.harness.protocol import Protocol
from benchmarks.harness.runs import Runs
from benchmarks.harness.workload import Workload


class _Finished(Protocol):
    """With no run to come, a search always ends at the same knobs."""

    knobs = functools.cache(Protocol.knobs)


@functools.cache
def bench(workload: Workload) -> Protocol:
    """Reads its file once."""
    return _Finished(Runs(workload), plan.tier_of(workload).tuning_seeds)


def with_commits(make: Callable[[], str]) -> str:
    """Makes a table, and says below it which commits made the runs of ours in it."""
    every = [bench(workload).runs.commits_read for workload in plan.WORKLOADS.values()]
    for commits in every:
        commits.clear()
    table, read = make(), sorted(set().union(*every))
    made_by = f"commit{'s' * (len(read) > 1)} {', '.join(read)}"
    return f"{table}\n\nOur runs are from {made_by}." if read else table


def seeds(workload: Workload, method: Method, figure: str = "") -> np.ndarray:
    """Each seed's score, or another figure."""
    runs = (bench(workload).run(method, s) for s in range(plan.tier_of(workload).seeds))
    return np.array([figures[figure or workload.score] for figures in runs])


def ratio(workload: Workload, method: Method, rival: Method, figure: str = "") -> float:
    """The median over seeds of the method's score divided by the rival's."""
    return np.median(seeds(workload, method, figure) / seeds(workload, rival, figure))


def best_rival(workload: Workload) -> Method:
    """The tuned rival with the lowest median score."""
    return min(rivals.TUNED, key=lambda method: np.median(seeds(workload, method)))


def to_best(workload: Workload, method: Method) -> float:
    """Is `ratio` to `best_rival`."""
    return ratio(workload, method, best_rival(workload))
