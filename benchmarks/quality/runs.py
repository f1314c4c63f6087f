"""Finished runs, kept one to a line so that an interrupted pass resumes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.quality.rivals import Method
from benchmarks.quality.tasks import Setting, Task
from benchmarks.quality.training import run_digest, train

Figures = dict[str, float]


class NotRunError(LookupError):
    """A run is needed that the file lacks, and training is not allowed."""


class Key(NamedTuple):
    """What tells one run from another."""

    task: str
    method: str
    knob: Any
    setting: Setting
    seed: int


def _freeze(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def write_atomically(path: Path, text: str) -> None:
    """Leaves the old contents or the new, whenever the process is stopped."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)


class Runs:
    """Looks runs up, and makes those that are missing if it may.

    Args:
        path: The file, or None to keep nothing.
        may_train: If false, saved runs are trusted as they are, so that reports need
            no data and survive any change to the optimizers. If true, a method's runs
            on a task are dropped once either of the two behaves differently.
        on_run: Called after each new run.
    """

    def __init__(
        self,
        path: Path | None,
        may_train: bool = False,
        on_run: Callable[[Key, Figures], None] = lambda *_: None,
    ) -> None:
        self._path, self._may_train, self._on_run = path, may_train, on_run
        self._rows: dict[Key, tuple[str, Figures]] = {}
        text = path.read_text(encoding="utf-8") if path and path.exists() else ""
        # JSON has no infinity, so the file has null.
        for line in text.replace("null", "Infinity").splitlines():
            *key, digest, figures = json.loads(line)
            self._rows[Key(*map(_freeze, key))] = digest, figures

    def get(
        self,
        task: Task,
        name: str,
        method: Method,
        knob: Any,
        setting: Setting,
        seed: int,
    ) -> Figures:
        """Returns the figures of one run, or raises `NotRunError`."""
        self._drop_stale(task, name, method)
        key = Key(task.name, name, knob, setting, seed)
        if key not in self._rows:
            if not self._may_train:
                raise NotRunError(key)
            figures = train(task, method.family, knob, setting, seed)
            self._rows[key] = self._digest(task, method), figures
            self._save()
            self._on_run(key, figures)
        return self._rows[key][1]

    def grid(self, task: Task, name: str, method: Method) -> dict[Any, float]:
        """The loss at every knob that has been tried at full length on seed 0."""
        self._drop_stale(task, name, method)
        return {
            key.knob: figures[task.figure]
            for key, (_, figures) in self._rows.items()
            if key == (task.name, name, key.knob, task.setting, 0)
        }

    def _digest(self, task: Task, method: Method) -> str:
        # A digest costs a compilation, and only runs from a file can be stale.
        return run_digest(task, method) if self._path else ""

    def _drop_stale(self, task: Task, name: str, method: Method) -> None:
        if self._may_train:
            current = self._digest(task, method)
            for key, (digest, _) in list(self._rows.items()):
                if key[:2] == (task.name, name) and digest != current:
                    del self._rows[key]

    def _save(self) -> None:
        if self._path is not None:
            text = "".join(
                json.dumps([*key, *self._rows[key]]) + "\n"
                for key in sorted(self._rows, key=lambda key: key[:2])
            )
            write_atomically(self._path, text.replace("Infinity", "null"))
