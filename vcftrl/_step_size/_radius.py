"""Learns the radius R of a ball around the start, and steps by a share of it.

The manual's page on the learner has the formulas, and the sources of the ideas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks
from vcftrl._numerics._gradients import quotient
from vcftrl._step_size import _push
from vcftrl._step_size._reading import Reading

FIRST_STEP = 3e-5  # for an entry
LARGEST_RADIUS = 1e12  # whose square fits in float32

# Chosen on the benchmark's design workloads.
_SHARE = 0.4  # of the radius that a step spans, times √T
_SHARE_WITHOUT_KERNELS = 0.17
_EARLY_SHARE = 0.1  # until slopes have turned
_SHORT_RUN = 60  # steps, below which that share is larger, to end the rise in time
_GAIN = 3.0  # on ln R, times that share
_RISE = 0.03  # the most of it that counts upwards; faster, a rise outruns a momentum
_SAFE_GROWTH = -2.0  # below which a rise has no such limit
_ROOM = 7.0  # times the offset, beyond which a larger ball is of no use
_WINDOW_PARTS = 16  # the usual update spans about one such part of the steps so far
_FALL = 3  # and falls no faster than this power of the steps since it last jumped
_LAST_BITS = 4  # of the start, within which a move may be lost to rounding


class BallState(NamedTuple):
    """Scalars."""

    radius: jax.Array  # R, or 0 to go on from `rate`
    rate: jax.Array  # η of the latest step, before decay
    usual_update: jax.Array  # U², a running mean of ‖u‖²
    jump_step: jax.Array  # the latest with a far larger ‖u‖²
    slopes: _push.SlopesState


def init(zero: jax.Array) -> BallState:
    """Returns the state before the first step."""
    return BallState(zero, zero + FIRST_STEP, zero, zero, _push.init(zero))


def update(
    state: BallState,
    reading: Reading,
    t: jax.Array,
    horizon: jax.Array,
    decay: jax.Array,
    cap: jax.Array,
) -> tuple[BallState, jax.Array]:
    """Takes step `t` of `horizon`, and returns c for the move (1 − c) d η u − c o."""
    distance = _blocks.root(reading.offset)
    probing, has_moved = _probing(reading, t)
    turns = jnp.where(has_moved, state.slopes.turns, 0)
    haste = jnp.minimum(jnp.maximum(_SHORT_RUN / horizon, 1), 5)
    early = jnp.minimum(1 / (1 + turns), haste * _EARLY_SHARE)
    share, rise = _shares(reading, early, t, horizon)

    radius = state.radius * jnp.sqrt(reading.joined)
    usual = state.usual_update * reading.joined
    jump = jnp.where(reading.update > _push.OUTLIER * usual, t, state.jump_step)
    change = (reading.update - usual) * _WINDOW_PARTS / (t - 1 + _WINDOW_PARTS)
    # Were it to follow a run that converges, the rate would rise until it is unstable.
    least = -usual * _FALL / (t - jump + _FALL)
    is_level = jnp.abs(state.slopes.mean_slope) <= 0.5
    usual += jnp.where(is_level, jnp.maximum(change, least), change)

    # A new ball is fitted to the last rate, and has room for this step at that rate.
    is_new, last = state.radius == 0, state.rate / share
    fitted = last * _blocks.root(reading.update)
    radius = jnp.where(is_new, jnp.maximum(fitted, distance + share * fitted), radius)
    usual = jnp.maximum(usual, reading.update / _push.OUTLIER)
    usual = jnp.where(is_new, reading.update, usual)
    length = jnp.where(is_new, quotient(radius, last), _blocks.root(usual))
    # If an edit has carried the offset beyond R, the ball is larger and the steps are
    # not. Otherwise one that enlarges or reverses our moves would feed on itself.
    ball = jnp.maximum(radius, distance)

    is_blocked = has_moved & (radius > _ROOM * distance)
    slack = jnp.log(jnp.where(has_moved, quotient(radius, distance), 1))
    slopes = state.slopes._replace(turns=turns)
    slopes, push = _push.update(slopes, reading, slack, is_blocked, share / rise, t)
    # R shrinks without the offset while entries have no gradient. A new task may need
    # them back, and then the whole ball. An edit that reverses our moves must not.
    is_refitted = (slopes.shock_step == t) & (reading.gained <= 0)
    radius = jnp.where(is_refitted, ball, radius)
    gain = jnp.where(push > 0, share, jnp.where(is_blocked, 0, rise))
    growth = jnp.exp(-jnp.where(is_new, 0, _GAIN * gain * decay) * push)
    radius, ball = jnp.minimum(jnp.stack([radius, ball]) * growth, LARGEST_RADIUS)

    wanted = jnp.where(has_moved, share * quotient(radius, length), probing)
    fastest = state.rate * jnp.where(is_blocked & (turns > 0), 1, 1 + haste)
    rate = jnp.minimum(wanted, jnp.where(t > 1, jnp.minimum(cap, fastest), cap))
    # A step that is shorter than the ball allows for gets as much less of the cut.
    full = share * quotient(ball, length)
    cut = jnp.where(has_moved, _cut(reading, decay * full, ball), 0)
    new = BallState(jnp.where(has_moved, radius, 0), rate, usual, jump, slopes)
    return new, cut * quotient(rate, full)


def _shares(
    reading: Reading, early: jax.Array, t: jax.Array, horizon: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the share of R that a step spans, and the share at which R may grow."""
    unit = jax.lax.rsqrt(horizon)
    late = jnp.where(reading.has_kernels, _SHARE * unit, _SHARE_WITHOUT_KERNELS * unit)
    share = jnp.maximum(early, late)
    rise = jnp.minimum(share, jnp.maximum(unit, _RISE))
    rise = jnp.where(reading.growth < _SAFE_GROWTH, share, rise)
    # Long steps do lasting harm to a new network, as they do without a warm-up.
    is_new = reading.has_kernels & (t < _push.FIRST_STEPS)
    return jnp.where(is_new, rise, share), rise


def _probing(reading: Reading, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the rate up to which lost steps may grow, and whether ours register."""
    distance, length = _blocks.root(reading.offset), _blocks.root(reading.update)
    bits = _LAST_BITS * reading.last_bit
    per_entry = quotient(1, reading.unit)
    later = jnp.maximum(quotient(bits, length), _push.LEAST_GROWTH * per_entry)
    rate = jnp.where(t > 1, later, FIRST_STEP * per_entry)
    # Rounding, or a grid of the user's, may lose a whole move.
    is_lost = (reading.gained == 0) & (distance <= later * length)
    return rate, (distance > 0) & ~is_lost


def _cut(reading: Reading, rate: jax.Array, radius: jax.Array) -> jax.Array:
    """Returns the share of o + rate u that lies outside the ball."""
    end = reading.offset + rate * (2 * reading.outward + rate * reading.update)
    end = _blocks.root(jnp.maximum(end, 0))
    return quotient(jnp.maximum(end - radius, 0), end)
