"""What `run`, `sweep` and `compare` return, and how it is saved and loaded."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from vcftrl import Diagnostics
from vcftrl.experiments import _archive, _landscape, _tables
from vcftrl.experiments._problem import Problem

_Key = TypeVar("_Key")
_CONSTANTS = "start", "minimizer", "grad_bound", "smoothness", "noise_std"


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    r"""The record of one kind of iterate, as NumPy arrays with a row for each seed.

    Once a seed has diverged its scores are `inf`, so it weighs on every mean and
    quantile.

    Attributes:
        objective: $F$, with a column for each recorded step.
        gap: $F - F^*$, likewise. `None` if the problem has no `minimizer` or `gap`.
        distance: The distance to the minimizer, likewise. `None` without one.
        final: The iterate at the last step: a pytree like the start, seeds first.
        path: With `keep_path`, the iterate at every recorded step: seeds first, then
            steps. Otherwise `None`.
        held_out: The held-out loss at every recorded step, if the problem has one.
    """

    objective: np.ndarray
    gap: np.ndarray | None
    distance: np.ndarray | None
    final: Any
    path: Any
    held_out: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    r"""The runs of one optimizer on one problem.

    Attributes:
        problem: The problem that was run.
        steps: The recorded step counts $T$, ascending.
        last: $x_T$, where the $T$-th gradient is taken. $x_1$ is the start.
        average: The mean of $x_1, \dots, x_T$.
        diverged: For each seed, whether an iterate, or the objective at a recorded
            step, was ever NaN or infinite.
        diagnostics: `vcftrl.diagnostics` at the end, with an entry for each seed in
            each field. `None` unless the optimizer holds exactly one of this package's.
    """

    problem: Problem
    steps: np.ndarray
    last: Trace
    average: Trace
    diverged: np.ndarray
    diagnostics: Diagnostics | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one `.npz` file for `load`. If that fails, an earlier file stays."""
        _archive.write(path, {"result": _as_tree(self)})

    def __repr__(self) -> str:
        events = ""
        if (report := self.diagnostics) is not None:
            events = (
                f"; of {report.step.sum():,} updates, {report.clipped_steps.sum():,} "
                f"clipped and {report.skipped_steps.sum():,} skipped"
            )
        return (
            f"<Result of {self.diverged.size:,} seeds ({self.diverged.sum():,} "
            f"diverged) at {self.steps.size:,} steps up to {self.steps[-1]:,}{events}>"
        )


class _Results(Mapping[_Key, Result]):
    """Results on one problem, which print as a table."""

    def __init__(self, results: Mapping[_Key, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, key: _Key) -> Result:
        return self._results[key]

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> Any:
        """Returns the table as a pandas frame. `last_interval` is the ± of `last`."""
        return self._table().frame()

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> _tables.Table:
        rows = {key: _tables.row(result) for key, result in self.items()}
        return _tables.Table("value", rows, self._caption())

    def _caption(self) -> str:
        first = next(iter(self.values()))
        return (
            f"The {'objective' if first.last.gap is None else 'gap'} at step "
            f"{first.steps[-1]:,}: means of {first.diverged.size:,} seeds, ± a 95% "
            "interval."
        )

    def _trees(self) -> dict[_Key, Any]:
        return {key: _as_tree(result) for key, result in self.items()}


class Sweep(_Results[float]):
    """A mapping from each value to its `Result`. It prints as a table."""

    @property
    def best(self) -> float:
        """The value whose last iterate has the least mean final objective."""
        return min(self, key=lambda value: _tables.final_loss(self[value]).mean())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one `.npz` file for `load`. If that fails, an earlier file stays."""
        _archive.write(path, {"sweep": self._trees()})


class Comparison(_Results[str]):
    """A mapping from each optimizer's name to its `Result`. It prints as a table.

    The intervals are Student's, for the mean over seeds. A mean that includes a
    diverged seed is `inf`, and has none.

    Attributes:
        sweeps: For each optimizer that was tuned, its runs on the tuning seeds.
    """

    def __init__(
        self, results: Mapping[str, Result], sweeps: Mapping[str, Sweep]
    ) -> None:
        super().__init__(results)
        self.sweeps = dict(sweeps)

    @property
    def rates(self) -> dict[str, float]:
        """The rate of each optimizer that was tuned."""
        return {name: sweep.best for name, sweep in self.sweeps.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one `.npz` file for `load`. If that fails, an earlier file stays."""
        sweeps = {name: sweep._trees() for name, sweep in self.sweeps.items()}
        _archive.write(path, {"comparison": [self._trees(), sweeps]})

    def _table(self) -> _tables.Table:
        rates, caption = self.rates, self._caption()
        rows = {
            name: ({"rate": rates.get(name, np.nan)} if rates else {}) | _tables.row(x)
            for name, x in self.items()
        }
        for name, tried in self.sweeps.items():
            if tried.best in (min(tried), max(tried)):
                caption += (
                    f" The rate of {_tables.printable(name)} is at its grid's edge."
                )
        return _tables.Table("optimizer", rows, caption)


def load(path: str | os.PathLike[str]) -> Result | Sweep | Comparison:
    """Reads what `save` wrote, and runs no code from the file.

    It prints and plots as it did. Its problem has the start, the minimizer and the
    constants, but no functions. Parameters of a class of your own come back as dicts.

    Raises:
        ValueError: If the file is damaged, of another kind or from a later release.
    """

    def results(trees: Any) -> dict[Any, Result]:
        return {key: _from_tree(tree) for key, tree in trees.items()}

    saved = _archive.read(path)
    try:
        ((kind, contents),) = saved.items()
        if kind == "comparison":
            sweeps = {name: Sweep(results(x)) for name, x in contents[1].items()}
            return Comparison(results(contents[0]), sweeps)
        return Sweep(results(contents)) if kind == "sweep" else _from_tree(contents)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise _archive.unreadable(path) from None


def _as_tree(result: Result) -> dict[str, Any]:
    report = result.diagnostics
    return {
        "problem": {name: getattr(result.problem, name) for name in _CONSTANTS},
        "start_gap": _landscape.start_gap(result),
        "contours": _landscape.contours(result),
        "steps": result.steps,
        "last": vars(result.last),
        "average": vars(result.average),
        "diverged": result.diverged,
        "diagnostics": None if report is None else report._asdict(),
    }


def _from_tree(tree: Any) -> Result:
    unsaved = _landscape.Unsaved(tree["start_gap"], tree["contours"])
    return Result(
        Problem(unsaved, unsaved, **tree["problem"]),
        tree["steps"],
        Trace(**tree["last"]),
        Trace(**tree["average"]),
        tree["diverged"],
        tree["diagnostics"] and Diagnostics(**tree["diagnostics"]),
    )
