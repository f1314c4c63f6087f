"""Finished runs, in a file for each workload, so that an interrupted pass resumes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import fingerprints
from benchmarks.harness.method import Family, Knobs
from benchmarks.harness.training import train
from benchmarks.harness.workload import Figures, Setting, Workload

RESULTS = Path(__file__).parents[1] / "results"


class NotRunError(LookupError):
    """A result is needed that the file lacks, and training is not allowed."""


class Key(NamedTuple):
    """What tells one run of a workload from another."""

    family: str
    knobs: Knobs
    setting: Setting
    seed: int


class Runs:
    """Looks up one workload's runs, and makes those that are missing if it may.

    The file's first line has `facts`: fingerprints, and whatever else is known of the
    workload. Each other line is a `Key` and its figures.

    Args:
        workload: Names the file.
        folder: Holds the file, or is None to keep nothing.
        may_train: If false, saved runs are trusted as they are, so that reports need
            no data and survive any change to the optimizers. If true, runs are dropped
            once their workload or their optimizer behaves differently.
        on_run: Called after each new run.
    """

    def __init__(
        self,
        workload: Workload,
        folder: Path | None = RESULTS,
        may_train: bool = False,
        on_run: Callable[[Key, Figures], None] = lambda *_: None,
    ) -> None:
        self.workload, self._may_train, self._on_run = workload, may_train, on_run
        self._path = folder and folder / f"{workload.name}.jsonl"
        self.facts: dict[str, Any] = {"families": {}}
        self._rows: dict[Key, Figures] = {}
        if self._path and self._path.exists():
            # JSON has no infinity, so the file has null.
            text = self._path.read_text("utf-8").replace("null", "Infinity")
            self.facts, *rows = map(json.loads, text.splitlines())
            for family, (rate, decay, switches), setting, seed, figures in rows:
                knobs = Knobs(rate, decay, tuple(switches))
                self._rows[Key(family, knobs, Setting(*setting), seed)] = figures

    def get(self, family: Family, knobs: Knobs, setting: Setting, seed: int) -> Figures:
        """Returns the figures of one run, or raises `NotRunError`."""
        self._drop_stale(family)
        key = Key(family.name, knobs, setting, seed)
        if key not in self._rows:
            self._check_may_train(key)
            self._rows[key] = train(self.workload.problem, family, *key[1:])
            self._save()
            self._on_run(key, self._rows[key])
        return self._rows[key]

    def tried(self, family: Family) -> list[Knobs]:
        """The knobs with which seed 0 has been run at full length."""
        self._drop_stale(family)
        full = family.name, self.workload.setting, 0
        return [k.knobs for k in self._rows if (k.family, k.setting, k.seed) == full]

    def fact(self, name: str, measure: Callable[[], Any]) -> Any:
        """Returns something that is measured once, and again after runs are dropped."""
        if name not in self.facts:
            self._check_may_train(name)
            self.facts[name] = measure()
            self._save()
        return self.facts[name]

    def is_current(self) -> bool:
        """Whether the workload still behaves as it did for the saved runs."""
        current = fingerprints.of_workload(self.workload)
        return fingerprints.matches(self.facts.get("workload"), current)

    def _check_may_train(self, missing: object) -> None:
        if not self._may_train:
            raise NotRunError(self.workload.name, missing)

    def _drop_stale(self, family: Family) -> None:
        if not (self._may_train and self._path):
            return
        if not self.is_current():
            self._drop(list(self._rows), "the workload")
            current = fingerprints.of_workload(self.workload)
            self.facts = {"workload": current, "families": {}}
        families, current = self.facts["families"], fingerprints.of_family(family)
        if not fingerprints.matches(families.get(family.name), current):
            if family.name in families:
                self.facts = {key: self.facts[key] for key in ("workload", "families")}
            families[family.name] = current
            self._drop([k for k in self._rows if k.family == family.name], family.name)

    def _drop(self, keys: list[Key], changed: str) -> None:
        if keys:
            print(f"{self.workload.name}: {changed} changed; {len(keys)} runs dropped")
        for key in keys:
            del self._rows[key]

    def _save(self) -> None:
        if self._path:
            rows = [[*key, self._rows[key]] for key in sorted(self._rows)]
            text = "".join(f"{json.dumps(line)}\n" for line in (self.facts, *rows))
            # A process that is stopped leaves the old contents or the new.
            partial = self._path.with_suffix(".partial")
            partial.write_text(text.replace("Infinity", "null"), "utf-8")
            partial.replace(self._path)
