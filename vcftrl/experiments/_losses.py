"""Convex losses of one real number, each with a slope of at most 1."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Loss(NamedTuple):
    """An elementwise loss. `xp` is NumPy, to solve in float64, or `jax.numpy`."""

    value: Callable[[ModuleType, Any], Any]
    slope: Callable[[ModuleType, Any], Any]
    # value(z + change) − value(z), accurate for a small change.
    increase: Callable[[jax.Array, jax.Array], jax.Array]
    curvature: float  # the largest second derivative


def _softplus_increase(z: jax.Array, change: jax.Array) -> jax.Array:
    near = jnp.log1p(jax.nn.sigmoid(z) * jnp.expm1(jnp.clip(change, -1, 1)))
    far = jax.nn.softplus(z + change) - jax.nn.softplus(z)
    return jnp.where(jnp.abs(change) < 1, near, far)


def _pseudo_huber_increase(z: jax.Array, change: jax.Array) -> jax.Array:
    return change * ((2 * z + change) / (jnp.hypot(1, z + change) + jnp.hypot(1, z)))


# Named, and not lambdas, so that a problem can be pickled.
def _softplus(xp: ModuleType, z: Any) -> Any:
    return xp.logaddexp(0, z)


def _sigmoid(xp: ModuleType, z: Any) -> Any:
    return xp.exp(-xp.logaddexp(0, -z))


def _pseudo_huber(xp: ModuleType, z: Any) -> Any:
    return z * (z / (1 + xp.hypot(1, z)))


def _pseudo_huber_slope(xp: ModuleType, z: Any) -> Any:
    return z / xp.hypot(1, z)


SOFTPLUS = Loss(_softplus, _sigmoid, _softplus_increase, curvature=0.25)
PSEUDO_HUBER = Loss(_pseudo_huber, _pseudo_huber_slope, _pseudo_huber_increase, 1.0)
