"""Runs over a list of values, and optimizers side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

from vcftrl.experiments import _arguments, _runner, _tables
from vcftrl.experiments._problem import Problem
from vcftrl.experiments._results import Comparison, Result, Sweep

_FIRST_GRID = np.arange(-10, 5)  # half-decades, from 1e-5 to 100
_MOST_WIDENINGS = 3
_TUNING_SEEDS = 5


def sweep(
    problem: Problem,
    make_optimizer: Callable[[Any], optax.GradientTransformation],
    values: ArrayLike,
    steps: int,
    **options: Any,
) -> Sweep:
    """Runs an optimizer at several values of one number, in one compiled program.

    Args:
        problem: What to minimize.
        make_optimizer: A function from a value, which is traced, to an optimizer.
        values: Different numbers. Each meets the same seeds.
        steps: The last $T$.
        **options: Those of `run`.

    Returns:
        A mapping from each value to its `Result`.

    Examples:
        >>> from vcftrl.experiments import pseudo_huber
        >>> results = sweep(pseudo_huber(), optax.sgd, [1e-3, 0.1], 500, seeds=4)
        >>> bool(results[0.1].last.gap[:, -1].max() < results[1e-3].last.gap.min())
        True
    """
    return _sweep(problem, make_optimizer, values, steps, (), options)


def compare(
    problem: Problem, optimizers: Mapping[str, Any], steps: int, **options: Any
) -> Comparison:
    """Runs optimizers on the same seeds, and tunes those that have a rate.

    A rate is chosen for the last iterate's mean final objective, on five seeds that no
    result is reported on. The grid is 15 half-decades from 1e-5 to 100. While the best
    is at an edge, 15 more are added there, at most three times.

    Args:
        problem: What to minimize.
        optimizers: By name, an Optax optimizer, or a function from a rate to one.
        steps: The last $T$.
        **options: Those of `run`.

    Returns:
        A mapping from each name to its `Result`, which prints as a table.

    Examples:
        >>> import vcftrl
        >>> from vcftrl.experiments import pseudo_huber
        >>> optimizers = {"ours": vcftrl.parameter_free(500), "SGD": optax.sgd}
        >>> comparison = compare(pseudo_huber(), optimizers, 500, seeds=4)
        >>> print(f"{comparison.rates['SGD']:.2g}")
        0.032
    """
    if not isinstance(optimizers, Mapping) or not optimizers:
        raise TypeError(
            "optimizers must be a non-empty dict from names to optimizers or functions "
            f"of a rate, got {_arguments.brief(optimizers)}."
        )
    for name, optimizer in optimizers.items():
        if not isinstance(name, str):
            raise TypeError(f"A name must be text, got {_arguments.brief(name)}.")
        if not _is_function(optimizer):
            _arguments.check_optimizer(f"optimizers[{name!r}]", optimizer)
    _runner.Options(**options).checked(problem, steps, 1)

    results, sweeps = {}, {}
    for name, optimizer in optimizers.items():
        if _is_function(optimizer):
            sweeps[name] = _tuned(problem, optimizer, steps, options)
            rates = [sweeps[name].best]
            (results[name],) = sweep(
                problem, optimizer, rates, steps, **options
            ).values()
        else:
            results[name] = _runner.run(problem, optimizer, steps, **options)
    return Comparison(results, sweeps)


def _is_function(optimizer: Any) -> bool:
    return callable(optimizer) and not hasattr(optimizer, "update")


def _tuned(problem: Problem, make: Callable, steps: int, options: Any) -> Sweep:
    options = options | {"seeds": _TUNING_SEEDS, "records": 1, "keep_path": False}
    found: dict[float, Result] = {}
    grid = _FIRST_GRID
    for _ in range(_MOST_WIDENINGS + 1):
        rates = [float(f"{10 ** (step / 2):.3g}") for step in grid]
        found |= _sweep(problem, make, rates, steps, (1,), options)
        tried = Sweep(dict(sorted(found.items())))
        losses = [_tables.final_loss(x).mean() for x in tried.values()]
        if tried.best not in (min(tried), max(tried)) or _is_flat(losses):
            break
        grid = grid + (len(grid) if tried.best == max(tried) else -len(grid))
    return tried


def _is_flat(losses: list[float]) -> bool:
    return np.isfinite(losses[0]) and len(set(losses)) == 1


def _sweep(
    problem: Problem, make: Any, values: Any, steps: int, stream: Any, options: Any
) -> Sweep:
    if not _is_function(make):
        raise TypeError(
            "make_optimizer must be a function from a value to an optimizer, such as "
            f"optax.sgd, got {_arguments.brief(make)}."
        )
    _arguments.finite_array("values", values, ndim=1)
    values = np.asarray(values)
    if len(set(values.tolist())) < len(values):
        raise ValueError(
            f"values must differ, got {_arguments.brief(values.tolist())}."
        )
    options = _runner.Options(**options)
    results = _runner.results(problem, make, values, steps, stream, options)
    return Sweep(dict(zip(values.tolist(), results, strict=True)))
