"""Many seeds of one optimizer on one problem."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

import vcftrl
from vcftrl.experiments import _arguments, _programs
from vcftrl.experiments._extras import import_extra
from vcftrl.experiments._mapping import mesh_of, replicate
from vcftrl.experiments._problem import Problem
from vcftrl.experiments._programs import Measurement
from vcftrl.experiments._results import Result, Trace

# The loop returns to Python for the progress bar, for Ctrl-C, and to hand over records.
_MOST_PAUSES, _LEAST_STEPS_TO_PAUSE = 24, 1024
_STOPS_IN_A_CALL = 128
_COPIES_IN_A_RUN = 6  # of the parameters, at least: with the average, and in a step
_BYTES_IN_A_RECORD = 32
_SECONDS_BEFORE_BAR = 2.0


def run(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    steps: int,
    *,
    seeds: int = 100,
    seed: int = 0,
    records: int | ArrayLike = 50,
    weights: optax.Schedule | None = None,
    keep_path: bool = False,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Result:
    r"""Runs many seeds of an optimizer at once, spread over this machine's devices.

    Steps are counted as in the theorems: $x_1$ is the start, and step $T$ records
    $x_T$ and the mean of $x_1, \dots, x_T$. Memory does not grow with `steps`.

    One compiled program takes the steps and records them. Later calls with the same
    optimizer object, problem functions and shapes reuse it, whatever `steps`, `seed`
    and `records` are. The latest 32 programs are kept. A run that cannot fit in memory
    is refused before it starts.

    Args:
        problem: What to minimize.
        optimizer: Any Optax optimizer. One that asks for `value`, `grad` or
            `value_fn` gets the exact objective and the stochastic gradient. If the
            problem has a projection, it is wrapped in `vcftrl.constrained`.
        steps: The last $T$.
        seeds: The number of independent runs.
        seed: Selects the noise. The key for run $i$ at step $t$ depends only on `seed`,
            $i$ and $t$: not on the optimizer, the devices or the number of runs.
        records: At most how many log-spaced steps to record, or the steps
            themselves, ascending. The last step is always recorded.
        weights: A schedule that weights the average, as in `vcftrl.track_average`.
            By default the average is uniform.
        keep_path: Whether to keep the iterates at all recorded steps.
        devices: The devices to share the seeds among, by default all local ones.
        progress: Whether to show a progress bar, which needs tqdm. By default one
            appears on a terminal after two seconds, if tqdm is installed.

    Returns:
        The records of every seed, diverged ones included.

    Examples:
        >>> import vcftrl
        >>> from vcftrl.experiments import pseudo_huber
        >>> problem = pseudo_huber(distance=100.0)
        >>> result = run(problem, vcftrl.vcftrl(problem.grad_bound), 5000, records=4)
        >>> result.steps, result.last.gap.shape
        (array([   1,   17,  292, 5000]), (100, 4))
        >>> bool(result.last.distance[:, -1].max() < 1)
        True
    """
    _arguments.check_optimizer("optimizer", optimizer)
    options = Options(seeds, seed, records, weights, keep_path, devices, progress)
    return results(problem, optimizer, None, steps, (), options)[0]


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `run`, which `sweep` and `compare` pass on."""

    seeds: int = 100
    seed: int = 0
    records: Any = 50
    weights: optax.Schedule | None = None
    keep_path: bool = False
    devices: Sequence[jax.Device] | None = None
    progress: bool | None = None

    def checked(self, problem: Problem, steps: int, values: int) -> Options:
        """Returns them with whole numbers and the recorded steps, or raises."""
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}.")
        if self.weights is not None and not callable(self.weights):
            raise TypeError(
                "weights must be None or a function of the count, such as vcftrl."
                f"schedules.polynomial(0.55), got {type(self.weights).__name__}."
            )
        steps = _arguments.whole_number("steps", steps)
        seeds = _arguments.whole_number("seeds", self.seeds)
        count = np.size(self.records)
        if np.ndim(self.records) == 0:
            count = min(_arguments.whole_number("records", self.records), steps)
        point = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.start))
        record = _BYTES_IN_A_RECORD + 2 * point * bool(self.keep_path)
        _arguments.check_memory(
            f"{values * seeds:,} runs of {optax.tree.size(problem.start):,} parameters "
            f"with {count:,} records",
            values * seeds * (_COPIES_IN_A_RUN * point + count * record),
        )
        return dataclasses.replace(
            self,
            seeds=seeds,
            seed=_arguments.whole_number("seed", self.seed, least=0),
            records=_recorded_steps(self.records, steps),
        )


def results(
    problem: Problem,
    optimizer: Any,
    values: np.ndarray | None,
    steps: int,
    stream: tuple[int, ...],
    options: Options,
) -> list[Result]:
    """Returns one result, or one for each value if `optimizer` is a function of it.

    Each `stream` has seeds of its own.
    """
    count = 1 if values is None else len(values)
    options = options.checked(problem, steps, count)
    seeds, recorded = options.seeds, options.records
    mesh = mesh_of(options.devices, count * seeds)
    optimizer = optimizer if values is None else _programs.ByIdentity(optimizer)
    setup = _programs.Setup(optimizer, options.weights, mesh, bool(options.keep_path))
    oracle = replicate(_programs.Oracle.of(problem), mesh)
    # Devices need equal shares, so a few runs are made twice.
    runs = np.arange(count * seeds + -count * seeds % mesh.size) % (count * seeds)
    keys = _programs.seed_keys(options.seed, seeds, stream)[runs % seeds]
    per_run = keys, None if values is None else values[runs // seeds]

    begin, advance = _programs.compiled(setup, per_run, oracle)
    state, at_start = begin(per_run, oracle)
    if not np.isfinite(at_start := np.asarray(at_start)).all():
        raise ValueError(
            f"The objective at the start is {at_start[~np.isfinite(at_start)][0]} in "
            f"{at_start.dtype}. Check the data, choose another start, or switch on "
            "jax_enable_x64 if it overflows."
        )
    history = []
    with _progress_bar(recorded[-1], options.progress) as report:
        for leg in _legs(recorded, options.keep_path):
            state, records = advance(state, oracle, leg)
            history.append(_columns(records, leg.is_recorded))
            report(leg.stops[leg.used - 1])
    records = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *history)
    whole = jax.device_get((records, _programs.iterates(state), _diagnostics(state)))
    parts = (_rows(whole, slice(i * seeds, (i + 1) * seeds)) for i in range(count))
    return [_result(problem, recorded, *part) for part in parts]


def _recorded_steps(records: int | ArrayLike, steps: int) -> np.ndarray:
    if np.ndim(records) == 0:
        count = _arguments.whole_number("records", records)
        if count >= steps:
            return np.arange(1, steps + 1)
        chosen = np.geomspace(steps, 1, count).round()
    else:
        chosen = _arguments.finite_array("records", records, ndim=1)
        within = chosen[0] >= 1 and chosen[-1] <= steps
        if not within or np.any(chosen % 1) or np.any(np.diff(chosen) <= 0):
            raise ValueError(
                f"records must be ascending whole numbers from 1 to steps={steps}, "
                f"got {_arguments.brief(np.asarray(records).tolist())}."
            )
    return np.union1d(chosen, [steps]).astype(np.int64)


def _legs(recorded: np.ndarray, keep_path: bool) -> Iterator[_programs.Leg]:
    """Splits a run into calls, whose arrays all have one length."""
    steps = int(recorded[-1])
    stride = max(-(-steps // _MOST_PAUSES), _LEAST_STEPS_TO_PAUSE)
    pauses = np.arange(stride, steps, stride)
    stops = np.union1d(recorded, pauses)
    # A call holds an iterate for each stop, used or not.
    slots = min(_STOPS_IN_A_CALL, len(stops)) if keep_path else _STOPS_IN_A_CALL
    ends = np.searchsorted(stops, pauses, side="right")
    first, is_recorded = 1, np.isin(stops, recorded)
    for part in np.split(
        np.arange(len(stops)),
        np.union1d(ends, range(slots, len(stops), slots)).astype(int),
    ):
        padding = 0, slots - len(part)
        arrays = (
            np.pad(stops[part], padding).astype(np.int32),
            np.pad(is_recorded[part], padding),
        )
        yield _programs.Leg(np.int32(first), np.int32(len(part)), *arrays)
        first = stops[part[-1]]


def _columns(tree: Any, chosen: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:, chosen], tree)


def _rows(tree: Any, chosen: slice) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf[chosen]), tree)


def _diagnostics(state: _programs.RunState) -> vcftrl.Diagnostics | None:
    try:
        return vcftrl.diagnostics(state.optimizer)
    except ValueError:  # it holds none of our optimizers, or several
        return None


def _result(
    problem: Problem,
    steps: np.ndarray,
    records: Sequence[Measurement],
    finals: Any,
    diagnostics: vcftrl.Diagnostics | None,
) -> Result:
    # The average remembers a non-finite iterate that fell between two records.
    healthy = np.logical_and.accumulate(records[0].finite & records[1].finite, axis=1)

    def scores(values: Any) -> Any:
        if values is None:
            return None
        values = values.astype(np.float64)
        return np.where(healthy & ~np.isnan(values), values, np.inf)

    last, average = (
        Trace(
            scores(x.objective),
            scores(x.gap),
            scores(x.distance),
            final,
            x.params,
            scores(x.held_out),
        )
        for x, final in zip(records, finals, strict=True)
    )
    return Result(problem, steps, last, average, ~healthy[:, -1], diagnostics)


@contextlib.contextmanager
def _progress_bar(steps: int, show: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yields a function to call with each step reached."""
    if not show and importlib.util.find_spec("tqdm") is None:
        yield lambda step: None
        return
    with import_extra("tqdm", "progress=True").tqdm(
        total=int(steps),
        unit="step",
        leave=False,
        disable=None if show is None else not show,
        delay=0 if show else _SECONDS_BEFORE_BAR,
    ) as bar:
        yield lambda step: bar.update(int(step) - bar.n)
