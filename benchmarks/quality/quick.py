"""A short check of both suites, for CI. It needs no Debian data and writes nothing."""

import dataclasses

from benchmarks.quality import large_plan, plan, report, scores, tables
from benchmarks.quality.measure import measure
from benchmarks.quality.runs import Runs
from benchmarks.quality.tasks import Setting
from benchmarks.quality.workloads import WORKLOADS


def _small_tasks() -> dict[str, bool]:
    jobs, runs = list(plan.quick()), Runs(None, may_train=True)
    results = {(j.label, j.task.name, j.method): measure(j, runs) for j in jobs}
    tasks = list(dict.fromkeys(job.task for job in jobs))
    ratios = {
        job.method: scores.ratios(results, plan.MAIN, tasks, job.method) for job in jobs
    }
    rows = [
        [method, *(f"{value:.2f}" for value in (*values, scores.score(values)))]
        for method, values in ratios.items()
    ]
    print(tables.markdown(["method", *(task.name for task in tasks), "score"], rows))
    return {
        "auto(total_steps) scores above 1": scores.score(ratios[plan.AUTO]) <= 1,
        "auto(total_steps) has a task above 1.25": ratios[plan.AUTO].max() <= 1.25,
        **{
            f"{method} scores above 1.1": scores.score(ratios[method]) <= 1.1
            for method in (plan.OPEN_ENDED, plan.AUTO_MUON, plan.AROUND_ADAM)
        },
    }


def _large_workload() -> dict[str, bool]:
    task = dataclasses.replace(
        WORKLOADS["mlp-flights"], setting=Setting(200, 64), held_out=4096
    )
    names = large_plan.REFERENCE, "AdamW at 0.001", plan.AUTO, plan.AUTO_MUON
    bench = dataclasses.replace(
        large_plan.protocol(Runs(None, may_train=True)), design=[task]
    )
    tuned, usual, auto, muon = (bench.loss(task, name) for name in names)
    print(f"\n{task.name}, {task.setting.steps} steps of batch {task.setting.batch}")
    rows = [[name, f"{bench.loss(task, name) / tuned:.2f}"] for name in names]
    print(tables.markdown(["method", "validation loss"], rows))
    return {
        f"auto(total_steps) loses to {names[1]} on {task.name}": auto < usual,
        f"auto_muon(total_steps) loses to {names[0]} on {task.name}": muon < tuned,
    }


def faults() -> list[str]:
    """Runs a few cheap tasks and one shortened workload, and returns what is wrong."""
    checks = _small_tasks() | _large_workload()
    return [fault for fault, passed in checks.items() if not passed] + [
        f"{page} differs from the saved results: run with --report"
        for page in report.outdated()
    ]
