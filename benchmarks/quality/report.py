"""Brings the docs' tables and pictures up to date with the saved results."""

from pathlib import Path

from benchmarks.quality import (
    curves,
    large_plan,
    large_tables,
    plan,
    profiles,
    scores,
    tables,
    timing,
)

DOCS = Path(__file__).parents[2] / "docs"
PAGES = [
    DOCS / name
    for name in ("auto.md", "autotune.md", "benchmark.md", "large-benchmark.md")
] + [DOCS.parent / "README.md"]


def _every_table() -> dict[str, str]:
    small = tables.every_table(scores.load(plan.RESULTS))
    return small | large_tables.every_table(large_plan.protocol(), timing.load())


def outdated() -> list[str]:
    """Names the pages whose tables differ from the saved results."""
    made = _every_table()
    return [
        page.name
        for page in PAGES
        if tables.filled(page, made) != page.read_text(encoding="utf-8")
    ]


def rewrite() -> None:
    """Rewrites the pages and pictures, and prints the main tables."""
    made = _every_table()
    for page in PAGES:
        page.write_text(tables.filled(page, made), encoding="utf-8")
    images = DOCS / "images"
    profiles.plot(scores.load(plan.RESULTS), images / "performance-profile.png")
    curves.plot_headline(large_plan.protocol(), images / "loss-against-rate.png")
    curves.plot_others(large_plan.protocol(), images / "schedule-free-rates.png")
    for group in ("design", "set-aside"):
        print(f"\nThe {group} tasks\n\n{made[f'{group}-summary']}")
    print(f"\nThe large design workloads\n\n{made['large-design-losses']}")
