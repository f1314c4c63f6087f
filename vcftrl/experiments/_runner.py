"""Many seeds of one optimizer on one problem."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from vcftrl.experiments import _arguments, _programs
from vcftrl.experiments._extras import import_extra
from vcftrl.experiments._mapping import mesh_of, replicate
from vcftrl.experiments._problem import Problem
from vcftrl.experiments._programs import Measurement
from vcftrl.experiments._results import Result, Trace

# The loop returns to Python this often: for the progress bar, for Ctrl-C, and to keep
# the sums behind the average short. What is left before a record goes step by step.
_STEPS_PER_CALL = 64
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

    Two programs take the steps, 64 at a time and singly. Each is compiled at its first
    use. Later calls with the same optimizer object, problem functions and shapes reuse
    them, whatever `steps`, `seed` and `records` are.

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
    _check_types(problem, optimizer, weights)
    steps = _arguments.whole_number("steps", steps)
    seeds = _arguments.whole_number("seeds", seeds)
    seed = _arguments.whole_number("seed", seed, least=0)
    recorded = _recorded_steps(records, steps)

    mesh = mesh_of(devices, seeds)
    setup = _programs.Setup(optimizer, weights, mesh)
    oracle = replicate(_programs.Oracle.of(problem), mesh)
    # Devices need equal shares, so a few spare seeds run and are then dropped.
    keys = _programs.seed_keys(seed, seeds + -seeds % mesh.size)

    def measure(state: _programs.SeedState, *, keep: bool) -> list[Measurement]:
        pair = _programs.measure(mesh, (state.params, state.average), oracle)
        wanted = [one if keep else one._replace(params=None) for one in pair]
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:seeds], wanted)

    with _progress_bar(steps, progress) as report:
        state = _programs.begin(setup, keys, problem.start, oracle.projection)
        at_start = measure(state, keep=False)[0].objective[0]
        if not np.isfinite(at_start):
            raise ValueError(
                f"The objective at the start is {at_start} in {at_start.dtype}. "
                "Choose another start, or switch on jax_enable_x64 if it overflows."
            )
        history = []
        step = 1
        for target in recorded.tolist():
            while step < target:
                length = _STEPS_PER_CALL if target - step >= _STEPS_PER_CALL else 1
                later = _programs.advance(setup, length, state, oracle, step)
                # One call stays queued, so that the device does not wait for Python.
                jax.block_until_ready(state)
                state, step = later, step + length
                report(step)
            history.append(measure(state, keep=keep_path or step == steps))

    # The average remembers a non-finite iterate that fell between two records.
    finite = np.stack([last.finite & mean.finite for last, mean in history], axis=1)
    healthy = np.logical_and.accumulate(finite, axis=1)
    last, average = (
        _trace(measurements, healthy, keep_path)
        for measurements in zip(*history, strict=True)
    )
    return Result(problem, recorded, last, average, diverged=~healthy[:, -1])


def _check_types(problem: Any, optimizer: Any, weights: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}.")
    # optax.MultiSteps has the two methods without being a GradientTransformation.
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an Optax transformation, such as optax.sgd(0.1), got "
            f"{type(optimizer).__name__}."
        )
    if weights is not None and not callable(weights):
        raise TypeError(
            "weights must be None or a function of the count, such as "
            f"vcftrl.schedules.polynomial(0.55), got {type(weights).__name__}."
        )


def _recorded_steps(records: int | ArrayLike, steps: int) -> np.ndarray:
    if np.ndim(records) == 0:
        count = _arguments.whole_number("records", records)
        chosen = np.geomspace(steps, 1, count).round()
    else:
        chosen = _arguments.finite_array("records", records, ndim=1)
        within = chosen[0] >= 1 and chosen[-1] <= steps
        if not within or np.any(chosen % 1) or np.any(np.diff(chosen) <= 0):
            raise ValueError(
                f"records must be ascending whole numbers from 1 to steps={steps}, "
                f"got {np.asarray(records)}."
            )
    return np.union1d(chosen, [steps]).astype(np.int64)


def _trace(
    measurements: Sequence[Measurement], healthy: np.ndarray, keep_path: bool
) -> Trace:
    def columns(field: str) -> Any:
        values = [getattr(measurement, field) for measurement in measurements]
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *values)

    def scores(field: str) -> Any:
        values = columns(field)
        if values is None:
            return None
        return np.where(healthy, values.astype(np.float64), np.inf)

    return Trace(
        objective=scores("objective"),
        gap=scores("gap"),
        distance=scores("distance"),
        final=jax.tree.map(np.array, measurements[-1].params),
        path=columns("params") if keep_path else None,
    )


@contextlib.contextmanager
def _progress_bar(steps: int, show: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yields a function to call with each step reached."""
    if not show and importlib.util.find_spec("tqdm") is None:
        yield lambda step: None
        return
    with import_extra("tqdm", "progress=True").tqdm(
        total=steps,
        unit="step",
        leave=False,
        disable=None if show is None else not show,
        delay=0 if show else _SECONDS_BEFORE_BAR,
    ) as bar:
        yield lambda step: bar.update(step - bar.n)
