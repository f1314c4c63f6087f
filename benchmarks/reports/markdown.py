"""Lays out tables, and puts them in their pages."""

import re
from collections.abc import Callable, Iterable, Sequence

from benchmarks.harness.method import Method
from benchmarks.harness.recipes import OURS
from benchmarks.harness.runs import NotRunError
from benchmarks.harness.scores import WORST_RATIO

MISSING = "–"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lays one out."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def ratio(value: float) -> str:
    """Keeps the digits that mean something."""
    if not value < WORST_RATIO:
        return f">{WORST_RATIO}"
    return f"{value:.{2 if value < 10 else 0}f}"


def label(method: Method) -> str:
    """Ours stand out."""
    return f"**`{method.name}`**" if method in OURS else method.name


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
