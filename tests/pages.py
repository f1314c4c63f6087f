"""Runs the Python blocks of a Markdown page, and scripts."""

import ast
import re
import subprocess
import sys
from pathlib import Path

from tests import compiler
from tests.packages import need

ROOT = Path(__file__).parent.parent


def sections(page):
    """The Python blocks under each second-level heading, and under "" before any."""
    parts = re.split(r"^## (.*)$", page.read_text(encoding="utf-8"), flags=re.M)
    return {
        heading: re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        for heading, text in zip(["", *parts[1::2]], parts[::2], strict=True)
    }


def python_blocks(page, heading=None):
    """All of them, or those of the introduction and one section."""
    found = sections(page)
    return [
        x for name in (found if heading is None else ("", heading)) for x in found[name]
    ]


def run_page(page, heading=None):
    """Runs the blocks in order, and returns the names that they defined."""
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page, heading):
        for statement in ast.parse(block).body:
            for name in _frameworks(statement):
                need(name)
        exec(compile(block, str(page), "exec"), namespace)
    return namespace


def run_python(code):
    """Returns the output of code in a fresh process that has imported `runpy`."""
    command = [sys.executable, "-W", "error", "-c", f"import runpy; {code}"]
    options = {"env": compiler.of_a_child_with_long_runs(), "cwd": ROOT, "text": True}
    done = subprocess.run(command, capture_output=True, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def _frameworks(statement):
    if isinstance(statement, ast.Import):
        return [alias.name for alias in statement.names]
    if getattr(statement, "module", None) == "flax":  # whose parts break one by one
        return [f"flax.{alias.name}" for alias in statement.names]
    return []
