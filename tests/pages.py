"""Runs the Python blocks of a Markdown page."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def python_blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_page(page):
    """Runs the blocks in order, and returns the names that they defined."""
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    return namespace
