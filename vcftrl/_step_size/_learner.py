"""Learns step sizes with Algorithm 1: slopes in, step sizes out.

A leaf's slope is ⟨g, x − x_0⟩, which is negative while going farther would lower the
loss. One-dimensional copies of Algorithm 1 take slopes for their gradients, one for
each leaf and one for the whole tree. Their iterates are bets on the step size.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree
from vcftrl._paper._algorithm1 import vcftrl

# Chosen on the benchmark's small design tasks.
_INITIAL_SCALE = 1e-4  # the bettors' ε
FIRST_RATE = 1e-5
_TOLERATED_LAG = 100  # a leaf is slowed once its bet is this far below the tree's
_STRONGEST_BRAKE = 10

# Its product with any gradient that is not skipped fits in float32.
LARGEST_RATE = 1e18

# A number for the whole tree, and a vector for the leaves.
Bets: TypeAlias = tuple[jax.Array, jax.Array]


class LearnerState(NamedTuple):
    """The copies of Algorithm 1, their iterates, and the largest of those so far."""

    bettors: Any
    bets: Bets
    best_bets: Bets

    @property
    def step(self) -> jax.Array:
        """The number of updates so far."""
        return self.bettors.step


def _bettors(pace: ArrayLike) -> optax.GradientTransformation:
    return vcftrl(
        None, schedule=pace, blocks="coordinate", initial_scale=_INITIAL_SCALE
    )


def init(like: Tree) -> LearnerState:
    """Returns the state for the leaves of `like`."""
    bets = _blocks.zeros("global", like), _blocks.zeros("leaf", like)
    return LearnerState(
        _bettors(1.0).init(bets), bets, optax.tree.full_like(bets, FIRST_RATE)
    )


def update(
    state: LearnerState, slopes: jax.Array, pace: jax.Array, cap: ArrayLike | None
) -> LearnerState:
    """Plays one round on a vector of the leaves' slopes. `pace` is the paper's a_t."""
    shown = jnp.sum(slopes), slopes
    if cap is not None:
        cap = as_real(cap, slopes.dtype)
        # A bet that went on growing behind the cap would leap if the cap were raised.
        shown = jax.tree.map(
            lambda slope, bet: jnp.where(bet >= cap, jnp.maximum(slope, 0), slope),
            shown,
            state.bets,
        )
    raises, bettors = _bettors(pace).update(shown, state.bettors)
    bets: Any = optax.apply_updates(state.bets, raises)
    best_bets = jax.tree.map(jnp.maximum, state.best_bets, bets)
    if cap is not None:
        best_bets = jax.tree.map(lambda bet: jnp.minimum(bet, cap), best_bets)
    return LearnerState(bettors, bets, best_bets)


def step_sizes(state: LearnerState) -> jax.Array:
    """Returns a vector with each leaf's η: the whole tree's, with the leaf's brake."""
    whole, leaves = state.best_bets
    whole = jnp.minimum(whole, LARGEST_RATE)
    return whole / jnp.clip(whole / (_TOLERATED_LAG * leaves), 1, _STRONGEST_BRAKE)


def overflowed(state: LearnerState) -> jax.Array:
    """Returns whether a slope or a bet has outgrown the floats."""
    # The bettors skip a round only when the slope that they are shown overflows.
    skipped = state.bettors.report().skipped_steps > 0
    return skipped | (_blocks.largest(state.best_bets) >= LARGEST_RATE)
