"""One-dimensional copies of Algorithm 1, whose iterates are positive bets.

They start in the algorithm's outer branch, θ ≥ S². There a gradient ℓ changes the log
of the iterate by −ℓ/2 − ℓ²/4 − ℓ²/S², whatever its size, so no scale is preferred.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _leaves
from vcftrl._paper._algorithm1 import vcftrl

_INITIAL_SCALE = 1e-10  # ε; far enough below any bet for θ to stay in that branch
_ALGORITHM_1 = vcftrl(
    1.0, schedule=1.0, blocks="coordinate", initial_scale=_INITIAL_SCALE
)


class BetsState(NamedTuple):
    """The state of Algorithm 1, and its iterates."""

    bettors: Any
    iterates: jax.Array


def init(bets: jax.Array) -> BetsState:
    """Returns the state whose iterates are `bets`, with S² = 4 and Q = 0."""
    state: Any = _ALGORITHM_1.init(bets)
    theta = 2 * (jnp.log(bets) + math.log(2 / _INITIAL_SCALE)) + 2
    return BetsState(state._replace(ftrl=state.ftrl._replace(theta=theta)), bets)


def update(state: BetsState, gradients: jax.Array, excess: jax.Array) -> BetsState:
    """Plays one round, and draws back any bet whose log is `excess` beyond a limit.

    Otherwise a bet would wind up behind its limit, and answer late when slopes turn.
    """
    # XLA would otherwise work the votes out again for each of the algorithm's sums.
    gradients = _leaves.computed_once(gradients + 2 * excess)
    moves, bettors = _ALGORITHM_1.update(gradients, state.bettors)
    return BetsState(bettors, state.iterates + moves)
