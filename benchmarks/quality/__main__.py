"""Trains real models with `vcftrl.auto` and its rivals, and rewrites the docs' tables.

    python -m benchmarks.quality [--quick | --report]

Finished runs are kept in .quality_cache/, so after a change only what it touches is
run again.
"""

import argparse
import sys
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.quality import plan, profiles, scores, tables
from benchmarks.quality.measure import cached, measure

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".quality_cache"
RESULTS = Path(__file__).with_name("results.json")
PAGES = [ROOT / "docs" / "auto.md", ROOT / "docs" / "benchmark.md"]


def run_everything() -> None:
    """Measures whatever the cache lacks, and saves the results."""
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "programs"))
    results = {
        (job.label, job.task.name, job.method): cached(job, CACHE)
        for job in tqdm(list(plan.full()), disable=None)
    }
    scores.save(results, RESULTS)


def report() -> None:
    """Rewrites the tables and the picture from the saved results."""
    results = scores.load(RESULTS)
    made = tables.every_table(results)
    for page in PAGES:
        page.write_text(tables.filled(page, made), encoding="utf-8")
    profiles.plot(results, ROOT / "docs" / "images" / "performance-profile.png")
    for group in ("design", "set-aside"):
        print(f"\nThe {group} tasks\n\n{made[f'{group}-summary']}")


def quick() -> list[str]:
    """Runs a few cheap tasks afresh, and returns what is wrong. It writes nothing."""
    jobs = list(plan.quick())
    results = {(job.label, job.task.name, job.method): measure(job) for job in jobs}
    tasks = list(dict.fromkeys(job.task for job in jobs))
    ratios = {
        job.method: scores.ratios(results, plan.MAIN, tasks, job.method) for job in jobs
    }
    rows = [
        [method, *(f"{value:.2f}" for value in (*values, scores.score(values)))]
        for method, values in ratios.items()
    ]
    print(tables.markdown(["method", *(task.name for task in tasks), "score"], rows))

    made = tables.every_table(scores.load(RESULTS))
    checks = {
        "auto(total_steps) scores above 1": scores.score(ratios[plan.AUTO]) <= 1,
        "auto(total_steps) has a task above 1.25": ratios[plan.AUTO].max() <= 1.25,
        "auto() scores above 1.1": scores.score(ratios[plan.OPEN_ENDED]) <= 1.1,
        "the docs' tables differ from results.json: run with --report": all(
            tables.filled(page, made) == page.read_text(encoding="utf-8")
            for page in PAGES
        ),
    }
    return [fault for fault, passed in checks.items() if not passed]


def main() -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="check auto on four tasks")
    mode.add_argument("--report", action="store_true", help="only rewrite the docs")
    arguments = parser.parse_args()
    if arguments.quick:
        sys.exit("\n".join(quick()) or 0)
    if not arguments.report:
        run_everything()
    report()


if __name__ == "__main__":
    main()
