"""Test functions whose minimizer lies at a chosen distance from the start.

Each has minimum 0 and is written in terms of x − x*, so its value is its gap and
loses no digits however far away x* is.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vcftrl.experiments import _arguments
from vcftrl.experiments._problem import Problem

# h + a sin h rises everywhere if a < 1, and has local minima if a > 1.
_TERRACE_AMPLITUDE = 0.9
_MOAT_AMPLITUDE = 3.0


def pseudo_huber(
    distance: float = 10.0, dimension: int = 10, noise_std: float = 1.0
) -> Problem:
    r"""A convex bowl: $h(x) = \sqrt{1 + \|x - x^*\|^2} - 1$.

    The start is the origin and $x^*$ lies along $(1, 2, \dots, d)$. The noise adds
    $\pm\sigma/\sqrt d$ to each coordinate of the gradient, so it has mean zero and
    norm $\sigma$. Hence $G = 1 + \sigma$, and $L = 1$.

    Args:
        distance: $D = \|x^* - x_0\|$.
        dimension: $d$.
        noise_std: $\sigma$; 0 gives exact gradients.

    Returns:
        The problem, with all its constants.

    Examples:
        >>> problem = pseudo_huber(distance=1e6, noise_std=0.5)
        >>> problem.grad_bound, round(problem.distance)
        (1.5, 1000000)
    """
    return _place(
        Partial(_bowl), distance, dimension, noise_std, slope=1.0, smoothness=1.0
    )


def terraces(
    distance: float = 10.0, dimension: int = 2, noise_std: float = 1.0
) -> Problem:
    r"""Coherent but not convex: $h + 0.9 \sin h$, with the $h$ of `pseudo_huber`.

    Steep rings alternate with nearly flat ones, and all slope towards $x^*$. The
    arguments and the noise are those of `pseudo_huber`; $G = 1.9 + \sigma$.

    Examples:
        >>> terraces(noise_std=0.0).grad_bound
        1.9
    """
    return _rippled(_TERRACE_AMPLITUDE, distance, dimension, noise_std)


def cauchy(
    distance: float = 10.0, dimension: int = 2, noise_std: float = 1.0
) -> Problem:
    r"""Coherent but not even quasi-convex: $\sum_i \ln(1 + (x_i - x^*_i)^2)$.

    From two dimensions up its sublevel sets are stars with arms along the axes. The
    slope fades as $1/\|x - x^*\|$, so a distant minimizer takes very many steps. The
    arguments and the noise are those of `pseudo_huber`; $G = \sqrt d + \sigma$.

    Examples:
        >>> cauchy(dimension=4).grad_bound
        3.0
    """
    slope = math.sqrt(_arguments.whole_number("dimension", dimension))
    return _place(
        Partial(_star), distance, dimension, noise_std, slope=slope, smoothness=2.0
    )


def moats(
    distance: float = 10.0, dimension: int = 2, noise_std: float = 1.0
) -> Problem:
    r"""Not coherent: $h + 3 \sin h$, with the $h$ of `pseudo_huber`.

    Rings of local minima surround the one global minimizer, so Theorem 2 does not
    apply. The arguments and the noise are those of `pseudo_huber`; $G = 4 + \sigma$.

    Examples:
        >>> moats().grad_bound
        5.0
    """
    return _rippled(_MOAT_AMPLITUDE, distance, dimension, noise_std)


def _bowl(offset: jax.Array) -> jax.Array:
    """√(1 + ‖offset‖²) − 1, in a form that stays accurate near 0."""
    squared = jnp.sum(offset**2)
    return squared / (1 + jnp.sqrt(1 + squared))


def _star(offset: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log1p(offset**2))


def _ripples(amplitude: float, offset: jax.Array) -> jax.Array:
    height = _bowl(offset)
    return height + amplitude * jnp.sin(height)


def _rippled(
    amplitude: float, distance: float, dimension: int, noise_std: float
) -> Problem:
    # The Hessian is (1 + a cos h) ∇²h − a sin h ∇h ∇hᵀ, and ‖∇h‖, ‖∇²h‖ ≤ 1.
    return _place(
        Partial(_ripples, amplitude),
        distance,
        dimension,
        noise_std,
        slope=1 + amplitude,
        smoothness=1 + math.sqrt(2) * amplitude,
    )


def _place(
    shape: Partial,
    distance: float,
    dimension: int,
    noise_std: float,
    *,
    slope: float,
    smoothness: float,
) -> Problem:
    """The problem of minimizing `shape(x − x*)`, whose gradient is at most `slope`."""
    distance = _arguments.non_negative("distance", distance)
    dimension = _arguments.whole_number("dimension", dimension)
    noise_std = _arguments.non_negative("noise_std", noise_std)
    _arguments.check_memory(f"dimension={dimension:,}", 32 * dimension)
    limits = jnp.finfo(jnp.result_type(float))
    if distance > (farthest := math.sqrt(limits.max) / 10):
        raise ValueError(
            f"distance must be at most {farthest:.1e}, for its square to fit in "
            f"{limits.dtype}, got {distance:g}."
        )
    # Off the diagonal, so that no symmetry keeps a path on a straight line.
    direction = np.arange(1.0, dimension + 1)
    minimizer = jnp.asarray(direction * (distance / np.linalg.norm(direction)))
    objective = Partial(_shifted, shape, minimizer)
    return Problem(
        objective,
        Partial(_noisy_gradient, objective, noise_std / math.sqrt(dimension)),
        np.zeros(dimension),
        minimizer=minimizer,
        grad_bound=slope + noise_std,
        smoothness=smoothness,
        noise_std=noise_std,
    )


def _shifted(shape: Partial, minimizer: jax.Array, x: jax.Array) -> jax.Array:
    return shape(x - minimizer)


def _noisy_gradient(
    objective: Callable[[jax.Array], jax.Array],
    amplitude: float,
    x: jax.Array,
    key: jax.Array,
) -> jax.Array:
    # One random word gives 32 signs. jax.random.rademacher spends a word on each, which
    # would cost more than all the rest of a step.
    words = jax.random.bits(key, (-(-x.size // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None]).ravel()[: x.size] & 1
    return jax.grad(objective)(x) + amplitude * (1 - 2 * bits.astype(x.dtype))
