"""A search for points that show a function is not variationally coherent."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from vcftrl.experiments import _arguments

_BATCH_SIZE = 250


@dataclasses.dataclass(frozen=True, eq=False)
class CoherenceReport:
    r"""What `check_coherence` found. Print it for a sentence that says so.

    Attributes:
        violation: The worst violating point, or `None` if none was found.
        cosine: The smallest cosine seen between $\nabla F(x)$ and $x - x^*$. It is 0
            for a zero gradient, and NaN for one that is not finite.
        samples: The number of points tested.
    """

    violation: Any
    cosine: float
    samples: int

    def __str__(self) -> str:
        if self.violation is None:
            return (
                f"No violation found at {self.samples:,} points (smallest cosine "
                f"{self.cosine:.3g}). This does not prove coherence."
            )
        where = jax.tree.map(np.asarray, self.violation)
        if math.isnan(self.cosine):
            return f"The gradient is not finite at {where}."
        if self.cosine == 0:
            return (
                f"Not coherent, unless the gradient underflowed: at {where} the slope "
                "towards the minimizer is zero."
            )
        return (
            f"Not coherent: at {where} descent leads away from the minimizer "
            f"(cosine {self.cosine:.3g})."
        )


def check_coherence(
    objective: Callable[[Any], jax.Array],
    minimizer: Any,
    *,
    radius: float,
    min_radius: float | None = None,
    samples: int = 10_000,
    seed: int = 0,
) -> CoherenceReport:
    r"""Samples points around a minimizer in search of one that breaks coherence.

    Theorem 2 needs $\langle\nabla F(x), x - x^*\rangle > 0$ at every $x \ne x^*$.
    Directions are drawn uniformly. Half of the distances are uniform and half
    log-uniform, to cover both the far field and every small scale. Sampling can
    refute coherence but not prove it, and misses more as the dimension grows.

    Args:
        objective: $F$, differentiable by `jax.grad`.
        minimizer: $x^*$, a pytree of floating-point arrays.
        radius: The largest distance from $x^*$ to try.
        min_radius: The smallest, by default `radius / 1000`. Keep it well above the
            error in `minimizer`, or that error will show as a violation.
        samples: The number of points to draw.
        seed: Selects the points.

    Returns:
        A report whose `violation` is a point, or `None` if none was found.

    Examples:
        >>> def wavy(x):
        ...     return x**2 + 10 * jnp.sin(x) ** 2
        >>> check_coherence(wavy, 0.0, radius=1.0).violation is None
        True
        >>> x = check_coherence(wavy, 0.0, radius=10.0).violation
        >>> bool(x * jax.grad(wavy)(x) < 0)
        True

    References:
        Orabona and Pál (2021), Definition 1.
    """
    center, unravel = ravel_pytree(_arguments.point("minimizer", minimizer))
    far = _arguments.positive("radius", radius)
    near = far / 1000
    if min_radius is not None:
        near = _arguments.positive("min_radius", min_radius)
    if near > far:
        raise ValueError(f"min_radius must not exceed radius, got {near} > {far}.")
    samples = _arguments.whole_number("samples", samples)
    random = np.random.default_rng(_arguments.whole_number("seed", seed, least=0))

    def flat_objective(x: jax.Array) -> jax.Array:
        return _arguments.scalar_output("objective", objective(unravel(x)))

    gradients = jax.jit(jax.vmap(jax.grad(flat_objective)))
    origin = np.asarray(center, np.float64)
    candidates, tested = [], 0
    for done in range(0, samples, _BATCH_SIZE):
        offsets = _draw(
            random, min(_BATCH_SIZE, samples - done), origin.size, near, far
        )
        points = (origin + offsets).astype(center.dtype)
        offsets = points.astype(np.float64) - origin
        # A point that rounds to x* tests nothing.
        moved = offsets.any(axis=1)
        tested += int(moved.sum())
        cosines = np.sum(_unit(gradients(points)) * _unit(offsets), axis=1)
        cosines[~moved] = np.inf
        worst = _worst(cosines)
        candidates.append((cosines[worst], points[worst].copy()))
    if tested == 0:
        raise ValueError(
            f"radius={radius} is too small: in {center.dtype} every sample rounds to "
            "the minimizer."
        )
    cosine, point = candidates[_worst(np.array([pair[0] for pair in candidates]))]
    violation = None if cosine > 0 else unravel(jnp.asarray(point))
    return CoherenceReport(violation, float(cosine), tested)


def _draw(
    random: np.random.Generator, count: int, dimension: int, near: float, far: float
) -> np.ndarray:
    lengths = random.uniform(near, far, count)
    lengths[::2] = near * (far / near) ** random.random(lengths[::2].size)
    return lengths[:, None] * _unit(random.normal(size=(count, dimension)))


def _worst(cosines: np.ndarray) -> int:
    """A clear violation ranks before a NaN, and a NaN before a pass."""
    return int(np.argmin(np.where(np.isnan(cosines), np.finfo(float).tiny, cosines)))


def _unit(rows: Any) -> np.ndarray:
    """Each row's direction, without squaring a tiny or huge entry; 0 stays 0."""
    rows = np.asarray(rows, np.float64)
    lengths = np.hypot.reduce(rows, axis=1, keepdims=True, initial=0.0)
    with np.errstate(invalid="ignore"):
        return rows / np.where(lengths == 0, 1, lengths)
