"""A search for points that show a function is not variationally coherent."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from vcftrl.experiments import _arguments

_BATCH_SIZE = 250
_SEARCHES, _SEARCH_ROUNDS = 10, 100


@dataclasses.dataclass(frozen=True, eq=False)
class CoherenceReport:
    r"""What `check_coherence` found. Print it for a sentence that says so.

    Attributes:
        violation: The worst violating point, or `None` if none was found.
        cosine: The smallest cosine seen between $\nabla F(x)$ and $x - x^*$. It is 0
            for a zero gradient, and NaN for one that is not finite.
        samples: The number of drawn points that were tested.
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
    log-uniform, to cover both the far field and every small scale. If those pass, it
    tries the origin, where symmetric problems are stationary, and searches locally
    from the worst samples. It can refute coherence but not prove it.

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

    def probe(offsets: np.ndarray) -> _Probes:
        points = (origin + offsets).astype(center.dtype)
        offsets, slopes = points.astype(np.float64) - origin, _unit(gradients(points))
        cosines = np.sum(slopes * _unit(offsets), axis=1)
        # A point that rounds to x* tests nothing.
        return _Probes(np.where(offsets.any(axis=1), cosines, np.inf), offsets, slopes)

    worst, tested = None, 0
    for done in range(0, samples, _BATCH_SIZE):
        count = min(_BATCH_SIZE, samples - done)
        found = probe(_draw(random, count, origin.size, near, far))
        tested += int(np.sum(found.cosines != np.inf))
        worst = found.worst_with(worst)
    if worst is None or tested == 0:
        raise ValueError(
            f"radius={radius} is too small: in {center.dtype} every sample rounds to "
            "the minimizer."
        )
    if worst.cosines[0] > 0 and near <= np.linalg.norm(origin) <= far:
        worst = probe(-origin[None]).worst_with(worst)
    for _ in range(_SEARCH_ROUNDS):
        if worst.cosines[0] > 0:
            worst = probe(_neighbours(random, worst, near, far)).worst_with(worst)
    cosine, point = (
        worst.cosines[0],
        jnp.asarray(origin + worst.offsets[0], center.dtype),
    )
    return CoherenceReport(
        None if cosine > 0 else unravel(point), float(cosine), tested
    )


class _Probes(NamedTuple):
    """A row for each point."""

    cosines: np.ndarray
    offsets: np.ndarray  # from the minimizer
    slopes: np.ndarray  # the gradients' directions

    def worst_with(self, others: _Probes | None) -> _Probes:
        """A clear violation ranks before a NaN, and a NaN before a pass."""
        both = (
            [*map(np.concatenate, zip(self, others, strict=True))] if others else self
        )
        ranks = np.where(np.isnan(both[0]), np.finfo(float).tiny, both[0])
        return _Probes(*(x[np.argsort(ranks, kind="stable")[:_SEARCHES]] for x in both))


def _neighbours(
    random: np.random.Generator, probes: _Probes, near: float, far: float
) -> np.ndarray:
    """Half are downhill, towards any other stationary point, and half at random."""
    chosen = random.integers(len(probes.offsets), size=_BATCH_SIZE)
    offsets, moves = probes.offsets[chosen], -probes.slopes[chosen]
    moves[::2] = _unit(random.normal(size=moves[::2].shape))
    shares = 10 ** random.uniform(-2.5, 0, (_BATCH_SIZE, 1))
    offsets += shares * np.linalg.norm(offsets, axis=1, keepdims=True) * moves
    return np.linalg.norm(offsets, axis=1, keepdims=True).clip(near, far) * _unit(
        offsets
    )


def _draw(
    random: np.random.Generator, count: int, dimension: int, near: float, far: float
) -> np.ndarray:
    lengths = random.uniform(near, far, count)
    lengths[::2] = near * (far / near) ** random.random(lengths[::2].size)
    return lengths[:, None] * _unit(random.normal(size=(count, dimension)))


def _unit(rows: Any) -> np.ndarray:
    """Each row's direction, without squaring a tiny or huge entry; 0 stays 0."""
    rows = np.asarray(rows, np.float64)
    lengths = np.hypot.reduce(rows, axis=1, keepdims=True, initial=0.0)
    with np.errstate(invalid="ignore"):
        return rows / np.where(lengths == 0, 1, lengths)
