"""Which commit's optimizers made a run, and whether they have changed since."""

import functools
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
_UNUSED = "experiments", "theory", "_compat", "_paper", "_wrappers", "__main__.py"
# What a run of ours depends on, beside its workload.
_SOURCES = (
    "vcftrl",
    *(f":!vcftrl/{name}" for name in _UNUSED),
    "benchmarks/harness/recipes.py",
    "benchmarks/harness/ablations.py",
)


class UncommittedError(Exception):
    """A run of ours cannot be saved, since no commit has the code that makes it."""


def _git(*arguments: str, check: bool = True) -> subprocess.CompletedProcess[str]:
    command = ["git", *arguments, "--", *_SOURCES]
    return subprocess.run(
        command, cwd=ROOT, check=check, capture_output=True, text=True
    )


@functools.cache
def as_imported() -> tuple[str, str]:
    """The last commit that changed our optimizers, and any changes since.

    A pass calls it first, so that the files may be edited while it runs.
    """
    return _git("log", "-1", "--format=%H").stdout[:7], _git("status", "--short").stdout


def current() -> str:
    """The commit of the optimizers in use. Saving results does not move it."""
    commit, changes = as_imported()
    if changes:
        raise UncommittedError(
            "A saved run of ours names its commit. Commit these changes first, or "
            f"measure them with `trial`:\n{changes}"
        )
    return commit


@functools.cache
def is_outdated(commit: str) -> bool:
    """Whether the optimizers in use differ from that commit's, or git lacks it."""
    latest, changes = as_imported()
    return bool(
        changes or _git("diff", "--quiet", commit, latest, check=False).returncode
    )
