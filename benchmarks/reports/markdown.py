"""Lays out tables, and puts them in their pages."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from benchmarks.harness.method import Method
from benchmarks.harness.runs import NotRunError
from benchmarks.harness.scores import WORST_RATIO

MISSING = "–"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lays one out."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lays out a table that is too large for a page."""
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def records(rows: Sequence[dict[str, Any]]) -> str:
    """Lays out rows that name their columns. Numbers get four digits."""

    def text(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    header = list(dict.fromkeys(name for row in rows for name in row))
    return table(header, ([text(row.get(name, "")) for name in header] for row in rows))


def ratio(value: float) -> str:
    """Keeps the digits that mean something."""
    if not value < WORST_RATIO:
        return f">{WORST_RATIO}"
    return f"{value:.{2 if value < 10 else 0}f}"


def label(method: Method) -> str:
    """Ours stand out."""
    is_recipe = method.family.is_ours and method.knobs is not None
    return f"**`{method.name}`**" if is_recipe else method.name


def cell(text: Callable[..., str], *arguments: object) -> str:
    """A dash until every run behind the text is finished."""
    try:
        return text(*arguments)
    except NotRunError:
        return MISSING


def filled(page: str, tables: dict[str, str]) -> str:
    """Brings each `<!-- table: NAME -->` block up to date."""
    return re.sub(
        r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{tables[match[2]]}\n\n{match[3]}",
        page,
        flags=re.DOTALL,
    )
