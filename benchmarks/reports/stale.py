"""Lists what the published tables lack, or have from older code. It trains nothing."""

import collections
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import commits, plan, rivals
from benchmarks.harness.runs import NotRunError, Runs
from benchmarks.reports import pages, saved

# Each rival at one rate, its tuned form, and where that form's best rates are taken.
_FIXED_RATES = (
    (rivals.FIXED_MUON, rivals.MUON, plan.DESIGN),
    (rivals.FIXED_SCHEDULE_FREE, rivals.SCHEDULE_FREE, plan.SCHEDULE_FREE_GRIDS),
)


def of_runs() -> Iterator[str]:
    """Takes every workload through every stage, on its saved runs alone."""
    found = collections.defaultdict(list)
    for workload in plan.WORKLOADS.values():
        for name, stage in (
            plan.STAGES | {"confirm": plan.ON_REQUEST["confirm"]}
        ).items():
            runs = Runs(workload)
            try:
                stage(plan.protocol(runs))
            except NotRunError:
                found[f"{name} lacks runs"].append(workload.name)
            if any(map(commits.is_outdated, runs.commits_read)):
                found[f"{name} has runs of older code"].append(workload.name)
    for fault, names in sorted(found.items()):
        yield f"Stage {fault} on: {' '.join(names)}"


def of_fixed_rates() -> Iterator[str]:
    """A rival's one rate must be the median of its best ones."""
    for fixed, tuned, over in _FIXED_RATES:
        try:
            median = np.median([saved.bench(each).knobs(tuned).rate for each in over])
        except NotRunError:
            continue  # `of_runs` says so
        if not np.isclose(median, fixed.knobs.rate):
            yield f"{fixed.name} is not at its median best rate, {median:.3g}"


def findings() -> Iterator[str]:
    """Yields a line for each."""
    yield from of_runs()
    yield from of_fixed_rates()
    for page in pages.outdated():
        yield f"{page.name} differs from the saved runs: run with --report"
