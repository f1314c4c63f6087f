"""What plots need of a problem's functions, which a saved result must carry."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from vcftrl.experiments import _programs
from vcftrl.experiments._problem import flatten

if TYPE_CHECKING:
    from vcftrl.experiments._results import Result

_GRID_POINTS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Unsaved:
    """Stands for the functions of a problem that was loaded."""

    start_gap: float
    contours: Any

    def __call__(self, *_: Any) -> NoReturn:
        raise ValueError(
            "A saved result holds no functions. Build its problem again to run it."
        )


def start_gap(result: Result) -> float:
    """The gap before the first step, or NaN if it is unknown."""
    problem = result.problem
    if isinstance(problem.objective, Unsaved):
        return problem.objective.start_gap
    gap = _programs.score(_programs.Oracle.of(problem), problem.start).gap
    return np.nan if gap is None else max(float(gap), 0.0)


def contours(result: Result) -> list[np.ndarray] | None:
    """Two axes and the objective on their grid, if the result has paths in a plane."""
    problem = result.problem
    if isinstance(problem.objective, Unsaved):
        return problem.objective.contours
    start, unravel = ravel_pytree(problem.start)
    if start.size != 2 or result.last.path is None:
        return None
    # Paths that diverged may leave the window.
    paths = flatten(result.last.path, batch_axes=2)[~result.diverged]
    ends = [flatten(x) for x in (problem.start, problem.minimizer) if x is not None]
    shown = np.vstack([*paths, *ends])
    low, high = shown.min(axis=0), shown.max(axis=0)
    half_width = 0.75 * (high - low).max() or 1.0
    xs, ys = (
        np.linspace(-half_width, half_width, _GRID_POINTS) + (low + high)[:, None] / 2
    )
    grid = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2).astype(start.dtype)
    heights = jax.lax.map(
        lambda x: problem.objective(unravel(x)), grid, batch_size=xs.size
    )
    return [xs, ys, np.asarray(heights).reshape(ys.size, xs.size)]
