"""A search for points that show a function is not variationally coherent."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from vcftrl.experiments import _arguments

_BATCH_SIZE = 256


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
    key = jax.random.key(_arguments.whole_number("seed", seed, least=0))

    def flat_objective(x: jax.Array) -> jax.Array:
        return _arguments.scalar_output("objective", objective(unravel(x)))

    def draw(index: jax.Array) -> jax.Array:
        direction_key, length_key = jax.random.split(jax.random.fold_in(key, index))
        direction = _unit(jax.random.normal(direction_key, center.shape))
        u = jax.random.uniform(length_key)
        length = jnp.where(index % 2, near + u * (far - near), near * (far / near) ** u)
        return center + (length * direction).astype(center.dtype)

    def probe(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = draw(index)
        cosine = jnp.sum(_unit(jax.grad(flat_objective)(x)) * _unit(x - center))
        return cosine, jnp.any(x != center)

    probed = jax.lax.map(probe, jnp.arange(samples), batch_size=_BATCH_SIZE)
    cosines, moved = map(np.asarray, probed)
    if not moved.any():
        raise ValueError(
            f"radius={radius} is too small: in {center.dtype} every sample rounds to "
            "the minimizer."
        )
    # A point that rounds to x* tests nothing. NaN sorts last, behind real violations.
    cosines = np.where(moved, cosines.astype(np.float64), np.inf)
    violating = np.flatnonzero(~(cosines > 0))
    if violating.size == 0:
        return CoherenceReport(None, float(cosines.min()), int(moved.sum()))
    worst = violating[np.argsort(cosines[violating])[0]]
    violation = unravel(jax.jit(draw)(worst))
    return CoherenceReport(violation, float(cosines[worst]), int(moved.sum()))


def _unit(vector: jax.Array) -> jax.Array:
    """The vector's direction, without squaring a tiny or huge entry; 0 stays 0."""
    largest = jnp.max(jnp.abs(vector))
    scaled = vector / jnp.where(largest == 0, 1, largest)
    return scaled / jnp.maximum(jnp.linalg.norm(scaled), 1)
