"""Runs a job on a small task over its seeds."""

import functools

import numpy as np

from benchmarks.quality.optima import optimum
from benchmarks.quality.plan import METHODS, OPTIMUM, Job
from benchmarks.quality.rivals import Result, best_rate
from benchmarks.quality.runs import Runs
from benchmarks.quality.training import run_digest, task_digest


def measure(job: Job, runs: Runs) -> Result:
    """Runs every seed, at every rate of the grid if the method is tuned."""
    if job.method == OPTIMUM:
        return {"train": [float(f"{optimum(job.task):.7g}")]}
    task, setting, method = job.task, job.setting, METHODS[job.method]

    @functools.cache
    def run(knob: object) -> Result:
        seeds = range(job.seeds)
        rows = [runs.get(task, job.method, method, knob, setting, s) for s in seeds]
        return {key: [row[key] for row in rows] for key in rows[0] if key != "seconds"}

    if method.knob is not None:
        return run(method.knob)
    is_cheap = not task.slow and job.is_short
    rate = best_rate(
        lambda rate: np.median(run(rate)["train"]),
        method.first_rate,
        margin=5 if is_cheap else 2,
    )
    return {**run(rate), "rate": float(f"{rate:.3g}")}


def job_digest(job: Job) -> str:
    """Changes with the behaviour of the job's task and of its optimizer."""
    if job.method == OPTIMUM:
        return task_digest(job.task)
    return run_digest(job.task, METHODS[job.method])
