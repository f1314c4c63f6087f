"""Brings the manual up to date with the saved runs."""

from pathlib import Path

from benchmarks.reports import markdown, picture, tables

_ROOT = Path(__file__).parents[2]


def outdated(made: dict[str, str]) -> dict[Path, str]:
    """The pages whose tables differ from those made, with their right text."""
    pages = [_ROOT / "README.md", *_ROOT.glob("docs/*.md")]
    texts = {page: page.read_text("utf-8") for page in pages}
    right = {page: markdown.filled(text, made) for page, text in texts.items()}
    return {page: text for page, text in right.items() if text != texts[page]}


def rewrite() -> None:
    """Rewrites those pages and the picture, and prints the main table."""
    made = tables.every_table()
    for page, text in outdated(made).items():
        page.write_text(text, "utf-8")
    picture.draw(_ROOT / "docs" / "images" / "workloads.png")
    print(made["headline"])
