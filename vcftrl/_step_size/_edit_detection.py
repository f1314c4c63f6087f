"""Tells, from a few norms of each leaf, what became of the updates that we gave.

A leaf starts out *summing*: its offset from the start is the sum of our own moves,
which loses no small step to rounding. While those moves are applied as they are,
x − offset stays the start. Once its norm shows otherwise the leaf is *anchored* for
good: the start is stored, and the offset is x − start.

That is not yet enough where a move is refused, as by a clip or at a constraint. Going
farther would then help for ever, but a larger step size does not get there. So an
anchored leaf is *blocked* while it gains too little of the distance that it asks for.
A leaf that has never moved is *frozen*, and counts for nothing from its first step on,
exactly as if its gradients had been zeroed ahead of the optimizer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks
from vcftrl._numerics._leaves import Tree

# A frozen leaf's sum stands still. A due leaf is anchored at the next reading.
SUMMING, FROZEN, DUE, ANCHORED = range(4)
_UNKNOWN = -1  # in place of a norm

_NORM_ERROR = 1e-5  # relative, of a long float32 sum
_HEAD_START = 10  # our steps outgrow a steady outside drift by this before anchoring
_LEAST_SHARE = 0.25  # of the best share so far, below which a leaf is blocked
_CLEAR_ADVANCE = 1 / 64  # of the offset: the share of a smaller step is mostly noise
_PROBE_SHARE = 1 / 32  # of a leaf's typical entry, which spans an 8-bit grid
_LEAST_PROBE = 3e-3  # for a leaf that starts near 0
_WINDOW_PARTS = 16  # the averages span about one such part of the steps so far


class WatchState(NamedTuple):
    """Vectors with an entry for each leaf."""

    mode: jax.Array
    start_norm: jax.Array  # ‖x_0‖
    first_norm: jax.Array  # ‖x‖ when first seen, summed as later ones will be
    first_checksum: jax.Array
    last_gauge: jax.Array
    rounding: jax.Array  # about how far rounding has taken x from the sum of the moves
    least_drift: jax.Array  # the smallest change of the gauge in a step, while summing
    asked: jax.Array  # the average growth of ‖x − x_0‖ that our moves would give
    granted: jax.Array  # and the average that was seen
    best_share: jax.Array  # of what was asked; a steady rescaling blocks nothing


class Reading(NamedTuple):
    """What one step measures, as vectors with an entry for each leaf."""

    gauge: jax.Array  # ‖x − anchor‖: ‖x_0‖ while summing, and then ‖x − x_0‖
    norm: jax.Array  # ‖x‖
    resolution: jax.Array  # the machine epsilon of the leaf's own dtype
    root_size: jax.Array  # √n, for n coordinates
    step_size: jax.Array  # η
    factor: jax.Array  # on η in the latest step; a scalar
    push: jax.Array  # ⟨the latest move, x − x_0⟩, where anchored

    @property
    def last_bit(self) -> jax.Array:
        """About the norm of a change of every coordinate by one last bit."""
        return self.resolution * self.norm


def init(zeros: jax.Array) -> WatchState:
    """Returns the state of leaves that have not been seen."""
    unknown = zeros + _UNKNOWN
    return WatchState(
        mode=jnp.full_like(zeros, SUMMING, jnp.int8),
        start_norm=unknown,
        first_norm=unknown,
        first_checksum=jnp.zeros_like(zeros, jnp.uint32),
        last_gauge=unknown,
        rounding=zeros,
        least_drift=unknown,
        asked=zeros,
        granted=zeros,
        best_share=zeros,
    )


def forget(state: WatchState, leaves: jax.Array) -> WatchState:
    """Returns the state with the flagged leaves as if they had not been seen."""
    fresh = init(jnp.zeros_like(state.asked))
    return jax.tree.map(lambda new, old: jnp.where(leaves, new, old), fresh, state)


def update(
    state: WatchState,
    reading: Reading,
    slopes: jax.Array,
    points: Tree,
    done: jax.Array,
) -> tuple[WatchState, jax.Array, jax.Array]:
    """Returns the next state, the slopes that count, and which leaves fall short."""
    reading = jax.lax.stop_gradient(reading)
    is_believed = state.mode >= DUE
    is_pushed = jnp.isfinite(slopes) & (slopes != 0)
    state, frozen = _find_frozen(state, reading, is_pushed, points)
    summing = _check_start(state, reading, frozen)
    anchored, is_short, blocked = _compare_growth(state, reading, done)
    # A norm that overflowed, or the NaN that follows, is evidence of nothing.
    is_measured = jnp.isfinite(reading.gauge + reading.norm + reading.push)
    state = jax.tree.map(
        lambda a, s, old: jnp.where(is_measured, jnp.where(is_believed, a, s), old),
        anchored,
        summing,
        state,
    )
    state = state._replace(mode=jnp.where(is_believed, ANCHORED, state.mode))
    is_short = jnp.where(is_believed, is_short | ~is_measured, frozen)
    blocked = is_believed & (blocked | ~is_measured)
    return state, _heard(slopes, reading, frozen, blocked), is_short


def _heard(
    slopes: jax.Array, reading: Reading, frozen: jax.Array, blocked: jax.Array
) -> jax.Array:
    """Drops the slopes that would raise the step size in vain."""
    # A blocked leaf cannot ask for larger steps, but it can still warn against them.
    heard = jnp.where(frozen | (blocked & (slopes < 0)), 0, slopes)
    # Weights on a grid look frozen until a step spans it. So while no leaf is heard,
    # the step size may grow to a size that is still small.
    probe = jnp.maximum(_PROBE_SHARE * reading.norm / reading.root_size, _LEAST_PROBE)
    is_probing = jnp.all(heard == 0) & (reading.step_size < probe)
    return jnp.where(is_probing, slopes, heard)


def _find_frozen(
    state: WatchState, reading: Reading, is_pushed: jax.Array, points: Tree
) -> tuple[WatchState, jax.Array]:
    """Returns which pushed leaves are still bit for bit as they were first seen."""
    is_first = state.start_norm == _UNKNOWN
    reach = reading.factor * reading.step_size * reading.root_size
    should_move = (state.mode == SUMMING) & is_pushed & (reach > 4 * reading.last_bit)
    is_suspect = should_move | (state.mode == FROZEN)
    is_suspect &= reading.norm == state.first_norm
    # The norm is not proof, since the first moves often change none of its digits.
    checksum = _blocks.checksums(points, jnp.any(is_first | is_suspect))
    is_finite = jnp.isfinite(reading.norm)
    state = state._replace(
        first_norm=jnp.where(is_first & is_finite, reading.norm, state.first_norm),
        first_checksum=jnp.where(is_first, checksum, state.first_checksum),
    )
    return state, is_suspect & (checksum == state.first_checksum)


def _check_start(state: WatchState, reading: Reading, frozen: jax.Array) -> WatchState:
    """Marks a summing leaf as due once x − offset is no longer the start."""
    gauge, root_size = reading.gauge, reading.root_size
    is_first = state.start_norm == _UNKNOWN
    start_norm = jnp.where(is_first, gauge, state.start_norm)
    drift = jnp.abs(gauge - state.last_gauge)
    least_drift = jnp.where(
        state.least_drift == _UNKNOWN, drift, jnp.minimum(state.least_drift, drift)
    )

    # Rounding errors add up as a random walk, and little of that is along the start.
    rounding = _blocks.hypot(state.rounding, reading.last_bit / 4)
    wander = rounding + 2 * reading.last_bit
    tolerance = 3 * wander / root_size + _NORM_ERROR * start_norm
    tolerance += _blocks.hypot(start_norm, wander) - start_norm
    is_edited = jnp.abs(gauge - start_norm) > tolerance
    # An offset that was mostly outside drift, such as a weight decay of the user's
    # own, would say nothing about our steps, and they would stay at their first size.
    is_ready = reading.step_size * root_size >= _HEAD_START * least_drift
    mode = jnp.where(is_edited & is_ready, DUE, SUMMING)
    return state._replace(
        mode=jnp.where(frozen, FROZEN, mode).astype(state.mode.dtype),
        start_norm=start_norm,
        last_gauge=gauge,
        rounding=rounding,
        least_drift=jnp.where(is_first, _UNKNOWN, least_drift),
    )


def _compare_growth(
    state: WatchState, reading: Reading, done: jax.Array
) -> tuple[WatchState, jax.Array, jax.Array]:
    """Returns an anchored leaf's state, whether it falls short, and if that blocks."""
    distance = reading.gauge
    is_comparable = (state.mode == ANCHORED) & (distance > 0)
    asks = jnp.where(is_comparable, reading.push, 0) / jnp.where(
        is_comparable, distance, 1
    )
    gains = jnp.where(is_comparable, distance - state.last_gauge, 0)
    mixing = _WINDOW_PARTS / (done + _WINDOW_PARTS)
    asked = state.asked + mixing * (asks - state.asked)
    granted = state.granted + mixing * (gains - state.granted)
    is_clear = asked > _CLEAR_ADVANCE * distance
    share = jnp.where(is_clear, granted, 0) / jnp.where(is_clear, asked, 1)
    best_share = jnp.clip(share, state.best_share, 1)

    # A move too small to register is not refused, and a larger step size would help.
    # That is no excuse where the decay made it small.
    smallest = reading.last_bit + _NORM_ERROR * distance
    is_visible = jnp.abs(asks) > jnp.minimum(reading.factor, 1) * smallest
    is_short = jnp.sign(asked) * granted <= _LEAST_SHARE * best_share * jnp.abs(asked)
    state = state._replace(
        last_gauge=distance, asked=asked, granted=granted, best_share=best_share
    )
    is_short &= asks != 0
    return state, is_short, is_short & is_visible
