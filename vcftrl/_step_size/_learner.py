"""Learns a step size for each kind of leaf from the loss's slopes.

Every vector here has an entry for each kind, and a last one for the whole tree. Each
entry turns its slope ⟨g, x − x_0⟩ into a vote, which is the gradient for its own copy
of Algorithm 1. A negative vote asks for larger steps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _summation
from vcftrl._step_size import _bets

FIRST_SIZE = 1e-5
SMALLEST_SIZE = 1e-12
LARGEST_SIZE = 1e12  # the squares of the offsets that it leads to fit in float32
SPREAD = 10  # a kind's step size is from one to this many times the whole tree's

# Chosen on the benchmark's design workloads.
_SLOPE_WINDOW = 20
_SLOPE_CLIP = 10  # times the usual slope, beyond which one is a spike
_VOTE_WINDOW = 10
_VOTE_CLIP = 2
_MOST_CARRIED = 0.25  # for each step so far
_FAINT_SLOPE = 0.05  # of the largest usual one; in the rise, a fainter one counts less
_USUAL_WALK = 0.5  # of the weights' norm
_OPTIMISM = 0.35  # for each factor of e by which the walk falls short of that
_LEAST_OPTIMISM, _MOST_OPTIMISM = -0.5, 0.7
# A norm that comes from the rise is at first too small, and must not end a noisy one.
_LEAST_OPTIMISM_BY_RISE = -0.15
_HOLD = 1.0  # at which a vote that is always 1 changes nothing
_TRUST = 500  # steps, after which the most fades as 1/√t
_LARGEST_GAIN = 0.15  # the first is otherwise 1/√T
_LATE_GAIN = 0.75  # divided by the number of rounds that voted for less


class LearnerState(NamedTuple):
    """The bets, and what each remembers of its slopes."""

    bets: _bets.BetsState
    usual_slopes: jax.Array  # a running mean of their absolute values
    largest_slopes: jax.Array  # the largest such mean
    mean_votes: jax.Array  # a running mean too
    carried_votes: jax.Array  # what later slopes have yet to cancel of positive spikes
    rounds_for_less: jax.Array  # in which that mean was above the optimism

    @property
    def step(self) -> jax.Array:
        """The number of updates so far."""
        return self.bets.bettors.step

    @property
    def is_rising(self) -> jax.Array:
        """Whether the whole tree has yet to vote for smaller steps."""
        return self.rounds_for_less[-1] == 0


class Evidence(NamedTuple):
    """What one step has measured. An entry whose slope is 0 sits the round out."""

    slopes: jax.Array
    # The length of a random walk of the whole run at step size 1, over the weights'.
    log_walks: jax.Array
    rise_shares: jax.Array  # from 0 to 1: how far the weights' norm rests on the rise
    is_stalled: jax.Array  # the steps are tiny beside the offset
    has_moved: jax.Array  # by more than a few last bits, whose slope says nothing
    may_rise: jax.Array  # the steps are not too long for the offset
    must_rise: jax.Array  # whatever the slope, because the steps do not yet register


def init(like: jax.Array) -> LearnerState:
    """Returns the state before the first round, shaped like a vector of slopes."""
    zeros = jnp.zeros_like(like)
    return LearnerState(
        bets=_bets.init(zeros + 1),
        usual_slopes=zeros,
        largest_slopes=zeros,
        mean_votes=zeros - 1,
        carried_votes=zeros,
        rounds_for_less=jnp.zeros_like(zeros, jnp.int32),
    )


def resumed(sizes: jax.Array, step: jax.Array, rounds: jax.Array) -> LearnerState:
    """Returns a state with these step sizes for the kinds, as near as it can hold."""
    logs = jnp.log(jnp.clip(sizes, SMALLEST_SIZE, LARGEST_SIZE) / FIRST_SIZE)
    whole = jnp.maximum(jnp.min(logs), jnp.max(logs) - math.log(SPREAD)) / 4
    bets = _bets.init(jnp.exp(jnp.append(logs / 2 - whole, whole)))
    bettors = bets.bettors._replace(ftrl=bets.bettors.ftrl._replace(count=step))
    fresh = init(bets.iterates)
    return fresh._replace(
        bets=bets._replace(bettors=bettors),
        mean_votes=jnp.zeros_like(bets.iterates),
        rounds_for_less=fresh.rounds_for_less + rounds,
    )


def update(
    state: LearnerState,
    evidence: Evidence,
    horizon: jax.Array,
    pace: jax.Array,
    cap: jax.Array,
) -> LearnerState:
    """Plays one round of a run of `horizon` steps. `pace` scales its gain."""
    is_heard = evidence.slopes != 0
    magnitudes, usual = jnp.abs(evidence.slopes), state.usual_slopes
    usual = jnp.where(usual == 0, magnitudes, usual)
    usual += (jnp.minimum(magnitudes, _SLOPE_CLIP * usual) - usual) / _SLOPE_WINDOW
    votes = evidence.slopes / jnp.where(is_heard, usual, 1)
    done, rounds = state.step.astype(votes.dtype), state.rounds_for_less
    votes, carried = _clipped(votes, state.carried_votes, done)
    means = state.mean_votes + (votes - state.mean_votes) / _VOTE_WINDOW

    # Slopes turn positive below the best step size, and are often too noisy to tell.
    logs, excess = _log_bets(state, cap)
    shortfall = math.log(_USUAL_WALK / FIRST_SIZE) - 4 * logs - evidence.log_walks
    most = _MOST_OPTIMISM * jax.lax.rsqrt(1 + done / _TRUST)
    leniency = evidence.rise_shares * (_LEAST_OPTIMISM_BY_RISE - _LEAST_OPTIMISM)
    optimism = jnp.maximum(_OPTIMISM * shortfall, _LEAST_OPTIMISM + leniency)
    optimism = jnp.minimum(optimism, jnp.where((carried > 0) & (rounds > 0), 0, most))
    # A slope that is always positive speaks of past steps, which no fall will undo. If
    # today's are too short to undo them either, it calls for longer ones.
    hold = _HOLD * (1 + evidence.is_stalled.astype(votes.dtype) - optimism)
    votes -= optimism + hold * jnp.square(jnp.clip(means, 0, 1))
    # While all labels so far are fitted, slopes fade and never turn to end the rise.
    largest = jnp.maximum(state.largest_slopes, usual)
    is_faint = (rounds == 0) & (magnitudes < _FAINT_SLOPE * largest)
    votes *= jnp.where(is_faint, magnitudes, 1) / jnp.where(
        is_faint, _FAINT_SLOPE * largest, 1
    )
    votes = jnp.where(evidence.may_rise, votes, jnp.abs(votes))
    votes = jnp.where(evidence.must_rise, -_VOTE_CLIP, jnp.where(is_heard, votes, 0))

    first_gain = jnp.minimum(jax.lax.rsqrt(horizon), _LARGEST_GAIN)
    gains = pace / (1 / first_gain + rounds.astype(votes.dtype) / _LATE_GAIN)
    is_for_less = evidence.has_moved & (means > optimism) & ~evidence.is_stalled
    excess = jnp.where(jnp.any(is_heard), excess, 0)
    return LearnerState(
        bets=_bets.update(state.bets, gains * votes, excess),
        usual_slopes=jnp.where(is_heard, usual, state.usual_slopes),
        largest_slopes=largest,
        mean_votes=jnp.where(is_heard, means, state.mean_votes),
        carried_votes=carried,
        rounds_for_less=_summation.count_if(is_heard & is_for_less, rounds),
    )


def _clipped(
    votes: jax.Array, carried: jax.Array, done: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Clips the votes, and sets a positive spike against later negative slopes.

    With rare labels, many small slopes are negative and a few large ones balance them.
    A clip alone would hear only the many, and the step size would grow without end.
    """
    cancelled = jnp.clip(-votes, 0, carried)
    carried += jnp.maximum(votes - _SLOPE_CLIP, 0) - cancelled
    votes = jnp.clip(votes + cancelled, -_VOTE_CLIP, _VOTE_CLIP)
    return votes, jnp.minimum(carried, _MOST_CARRIED * done)


def step_sizes(state: LearnerState, cap: jax.Array) -> jax.Array:
    """Returns the square of each bet's product with the whole tree's, in units."""
    logs, _ = _log_bets(state, cap)
    return FIRST_SIZE * jnp.exp(2 * (logs + logs[-1]))


def _log_bets(state: LearnerState, cap: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the logs of the bets within their limits, and how far each is beyond."""
    logs = jnp.log(state.bets.iterates)
    highest = jnp.log(jnp.minimum(cap, LARGEST_SIZE) / FIRST_SIZE) / 4
    lowest = math.log(SMALLEST_SIZE / FIRST_SIZE) / 4
    whole = jnp.minimum(jnp.maximum(logs[-1], lowest), highest)
    above = jnp.minimum(
        jnp.log(jnp.full_like(whole, SPREAD)) / 2, 2 * (highest - whole)
    )
    limited = jnp.clip(logs, whole, whole + above)
    return limited, logs - limited
