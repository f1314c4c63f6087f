"""Optax schedules with values in [0, 1]. Any other Optax schedule works as well."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments

__all__ = ["polynomial"]


def polynomial(alpha: ArrayLike = 0.55) -> optax.Schedule:
    r"""The paper's schedule $a_t = t^{-\alpha}$, with $t = 1$ at count 0.

    `vcftrl.vcftrl` uses it by default. Call it yourself to weight an average with it,
    to give SGD the same rates, or to evaluate `vcftrl.theory.sharp_bound`.

    Args:
        alpha: The exponent, in (1/2, 1].

    Examples:
        >>> import jax.numpy as jnp, vcftrl
        >>> print(vcftrl.schedules.polynomial(1.0)(jnp.array([0, 1, 3])))
        [1.   0.5  0.25]
    """
    _arguments.check_alpha(alpha)

    def schedule(count: ArrayLike) -> jax.Array:
        count = jnp.asarray(count)
        if not jnp.issubdtype(count.dtype, jnp.floating):
            count = count.astype(float)
        return (count + 1) ** -_arguments.as_real(alpha, count.dtype)

    return schedule
