"""Trains real models with vcftrl and its rivals, and rewrites the docs' tables.

    python -m benchmarks.quality [--quick | --report | --only STAGE ...]

Every finished run is saved, so an interrupted pass resumes, and after a change only
what it touches is run again.
"""

import argparse
import sys
from collections.abc import Callable

from tqdm import tqdm

from benchmarks.quality import large_plan, plan, quick, report, scores, timing
from benchmarks.quality.datasets import MissingDataError
from benchmarks.quality.measure import job_digest, measure
from benchmarks.quality.runs import Figures, Key, Runs
from benchmarks.quality.training import CACHE, keep_compiled_programs
from benchmarks.quality.workloads import DESIGN, SET_ASIDE


def small_tasks() -> None:
    """Measures the jobs that the saved results lack, or have from other code."""
    saved, runs = scores.load(plan.RESULTS), Runs(CACHE / "small.jsonl", may_train=True)
    jobs = {(job.label, job.task.name, job.method): job for job in plan.full()}
    for key, job in tqdm(jobs.items(), disable=None):
        digest = job_digest(job)
        if saved.get(key, {}).get("digest") != digest:
            saved[key] = {**measure(job, runs), "digest": digest}
            scores.save({key: saved[key] for key in jobs if key in saved}, plan.RESULTS)


def _log(key: Key, figures: Figures) -> None:
    knob = f"{key.knob:.3g}" if isinstance(key.knob, float) else key.knob
    # No loss is shown, so that the workloads set aside stay unseen.
    print(
        f"{key.task}: {key.method} ({knob}), {key.setting.steps} steps, "
        f"seed {key.seed}, {figures['seconds']:.0f} s",
        flush=True,
    )


def _large(stage: Callable, *arguments: object) -> Callable[[], None]:
    return lambda: stage(
        large_plan.protocol(Runs(large_plan.RUNS, True, _log)), *arguments
    )


# The most telling first, since the whole pass takes hours.
STAGES = {
    "first-seed": _large(large_plan.first_seed),
    "small": small_tasks,
    "ablations": _large(large_plan.ablations),
    "seeds": _large(large_plan.further_seeds),
    "shorter": _large(large_plan.shorter_runs),
    "set-aside": _large(large_plan.set_aside),
    "timing": _large(timing.measure, DESIGN + SET_ASIDE, large_plan.METHODS),
}
# Never part of a plain pass, which is repeated while an optimizer is being designed.
ON_REQUEST = {"confirm": _large(large_plan.set_aside, large_plan.OURS)}


def main() -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    stages = STAGES | ON_REQUEST
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a short check, for CI")
    mode.add_argument("--report", action="store_true", help="only rewrite the docs")
    mode.add_argument(
        "--only",
        nargs="+",
        choices=stages,
        default=STAGES,
        help="run these stages; confirm runs vcftrl on the workloads set aside",
    )
    arguments = parser.parse_args()
    if arguments.quick:
        sys.exit("\n".join(quick.faults()) or 0)
    if not arguments.report:
        keep_compiled_programs()
        try:
            for stage in arguments.only:
                stages[stage]()
        except MissingDataError as error:
            sys.exit(str(error))
    report.rewrite()


if __name__ == "__main__":
    main()
