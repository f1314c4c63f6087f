"""Step sizes that can come down again, one for each group of leaves.

The whole tree's largest bet is set by one overshoot early in a run. That is too high
where the bet then collapses, and too low where it stays near its peak. So the step
size follows the latest bet part of the way down, and is raised once past the peak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _summation
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size import _learner

# Chosen on five of the benchmark's medium workloads.
_SPREAD = 10  # of a group's step size around the whole tree's
_FALL = 0.3  # the power of the latest bet's share of the largest
_LEAST_SHARE = 0.02
_BOOST = 2.0


class FallingState(NamedTuple):
    """A learner whose leaves are the groups."""

    learner: _learner.LearnerState
    steps_off_peak: jax.Array


def init(groups: int, like: Tree) -> FallingState:
    """Returns the state for some groups of the leaves of `like`."""
    scalars = [_blocks.zeros("global", like)] * groups
    return FallingState(_learner.init(scalars), jnp.zeros((), jnp.int32))


def update(
    state: FallingState, slopes: jax.Array, pace: jax.Array, cap: ArrayLike | None
) -> tuple[FallingState, jax.Array]:
    """Plays one round on the groups' slopes, and returns their step sizes too."""
    learner = _learner.update(state.learner, slopes, pace, cap)
    whole, groups = learner.best_bets
    bet = jnp.maximum(learner.bets[0], _learner.FIRST_RATE)
    off_peak = _summation.count_if(bet < whole, state.steps_off_peak)
    share = jnp.minimum(jnp.maximum(bet / whole, _LEAST_SHARE), 1)
    boost = _BOOST ** (off_peak.astype(bet.dtype) / learner.step.astype(bet.dtype))
    whole = jnp.minimum(whole, _learner.LARGEST_RATE)
    sizes = jnp.clip(groups, whole / _SPREAD, whole * _SPREAD) * share**_FALL * boost
    return FallingState(learner, off_peak), sizes


def has_grown(state: FallingState) -> jax.Array:
    """Returns whether the whole tree's bet has ever been far above the first rate."""
    return state.learner.best_bets[0] > 100 * _learner.FIRST_RATE


def overflowed(state: FallingState) -> jax.Array:
    """Is `_learner.overflowed`, but a group's bet may run away behind its limit."""
    whole, _ = state.learner.best_bets
    return _learner.overflowed(state.learner._replace(best_bets=(whole, whole)))
