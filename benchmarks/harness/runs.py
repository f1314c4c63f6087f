"""Finished runs, in a file for each workload, so that an interrupted pass resumes."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import commits
from benchmarks.harness.method import Family, Knobs
from benchmarks.harness.training import train
from benchmarks.harness.workload import Figures, Setting, Workload

RESULTS = Path(__file__).parents[1] / "results"

# The commit that made a run of ours, or the `revision` of a rival.
Stamp = str | int


class NotRunError(LookupError):
    """A result is needed that the file lacks, and training is not allowed."""


class Key(NamedTuple):
    """What tells one run of a workload from another."""

    family: str
    knobs: Knobs
    setting: Setting
    seed: int


class Entry(NamedTuple):
    """A run's figures or a fact, with the stamp of each family that went into it."""

    value: Any
    stamps: dict[str, Stamp]


class Runs:
    """Looks up one workload's runs, and makes those that are missing if it may.

    The file's first line has the workload's `revision`, and the facts by name. Each
    other line is a `Key`, its figures and its stamp. What was made with another
    revision of the workload or of a rival counts as missing.

    Args:
        workload: Names the file.
        folder: Holds the file, or is None to keep nothing.
        may_train: If false, what is missing raises, so that reports need no data.
        on_run: Called after each new run.
        refreshes: Whether a run of ours counts as missing once our code has changed.

    Attributes:
        commits_read: Those of our runs that have been asked for.
    """

    def __init__(
        self,
        workload: Workload,
        folder: Path | None = RESULTS,
        may_train: bool = False,
        on_run: Callable[[Key, Figures], None] = lambda *_: None,
        refreshes: bool = False,
    ) -> None:
        self.workload, self._may_train, self._on_run = workload, may_train, on_run
        self._path = folder and folder / f"{workload.name}.jsonl"
        self._refreshes = refreshes
        self.commits_read: set[str] = set()
        self._entries: dict[Key | str, Entry] = {}
        if self._path and self._path.exists():
            self._load(self._path)

    def get(self, family: Family, knobs: Knobs, setting: Setting, seed: int) -> Figures:
        """Returns the figures of one run, or raises `NotRunError`."""
        key = Key(family.name, knobs, setting, seed)

        def run() -> Figures:
            figures = train(self.workload.problem, family, *key[1:])
            self._on_run(key, figures)
            return figures

        return self.fact(key, run, [family])

    def tried(self, family: Family) -> list[Knobs]:
        """The knobs with which seed 0 has been run at full length."""
        full = family.name, self.workload.setting, 0
        keys = (k for k in self._keys() if (k.family, k.setting, k.seed) == full)
        # A report reads our older runs too, so a refresh must make each of them again.
        return [key.knobs for key in keys if family.is_ours or self._has(key, [family])]

    def fact(
        self, name: Key | str, measure: Callable[[], Any], of: Iterable[Family] = ()
    ) -> Any:
        """Returns something that is measured once, and ages with these families."""
        families = list(of)
        if not self._has(name, families):
            if not self._may_train:
                raise NotRunError(self.workload.name, name)
            stamps = {family.name: _stamp(family) for family in families}
            self._entries[name] = Entry(measure(), stamps)
            self._save()
        value, stamps = self._entries[name]
        self.commits_read |= {stamps[each.name] for each in families if each.is_ours}
        return value

    def _has(self, name: Key | str, families: list[Family]) -> bool:
        def holds(family: Family) -> bool:
            stamp = self._entries[name].stamps.get(family.name)
            if stamp is None or not family.is_ours:
                return stamp == family.revision
            return not (self._refreshes and commits.is_outdated(stamp))

        return name in self._entries and all(map(holds, families))

    def _keys(self) -> list[Key]:
        return [key for key in self._entries if isinstance(key, Key)]

    def _load(self, path: Path) -> None:
        # JSON has no infinity, so the file has null.
        text = path.read_text("utf-8").replace("null", "Infinity")
        head, *rows = map(json.loads, text.splitlines())
        if head["revision"] != self.workload.revision:
            return
        self._entries = {name: Entry(*entry) for name, entry in head["facts"].items()}
        for family, (rate, decay, switches), setting, seed, figures, stamp in rows:
            knobs = Knobs(rate, decay, tuple(switches))
            key = Key(family, knobs, Setting(*setting), seed)
            self._entries[key] = Entry(figures, {family: stamp})

    def _save(self) -> None:
        if not self._path:
            return
        facts = {k: v for k, v in self._entries.items() if isinstance(k, str)}
        lines: list[Any] = [{"revision": self.workload.revision, "facts": facts}]
        for key in sorted(self._keys()):
            figures, stamps = self._entries[key]
            lines.append([*key, figures, stamps[key.family]])
        text = "".join(f"{json.dumps(line)}\n" for line in lines)
        # A process that is stopped leaves the old contents or the new.
        partial = self._path.with_suffix(".partial")
        partial.write_text(text.replace("Infinity", "null"), "utf-8")
        partial.replace(self._path)


def _stamp(family: Family) -> Stamp:
    return commits.current() if family.is_ours else family.revision
