"""Brings the manual and the full tables up to date with the saved runs."""

from pathlib import Path

from benchmarks.reports import fits, markdown, picture, tables

_ROOT = Path(__file__).parents[2]
_FULL_TABLES = _ROOT / "benchmarks" / "results" / "tables"


def texts() -> dict[Path, str]:
    """What each page and each CSV file should hold."""
    made = tables.every_table() | fits.every_table()
    pages = [_ROOT / "README.md", *_ROOT.glob("docs/*.md")]
    full = tables.full_tables()
    return {page: markdown.filled(page.read_text("utf-8"), made) for page in pages} | {
        _FULL_TABLES / f"{name}.csv": text for name, text in full.items()
    }


def outdated() -> dict[Path, str]:
    """The files that hold something else, with their right text."""
    return {
        path: text
        for path, text in texts().items()
        if not path.exists() or text != path.read_text("utf-8")
    }


def rewrite() -> None:
    """Rewrites those files and the picture."""
    _FULL_TABLES.mkdir(exist_ok=True)
    for path, text in outdated().items():
        path.write_text(text, "utf-8")
        print(f"Rewrote {path.relative_to(_ROOT)}")
    picture.draw(_ROOT / "docs" / "images" / "workloads.png")
