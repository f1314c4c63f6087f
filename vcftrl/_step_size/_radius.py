"""Learns the radius R of a ball around the start, and steps by a share of it.

The split of an offset into a length and a direction is Cutkosky and Orabona's (2018).
The update of ln R is adapted from the outer branch of Algorithm 1, in which the log of
the iterate moves by a normalized gradient. The manual's page on the learner has the
formulas.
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
_GAIN = 3.0  # on ln R, times that share
_RISE = 0.03  # the most of it that counts upwards; faster, a rise outruns a momentum
_SAFE_GROWTH = -2.0  # below which a rise has no such limit
_ROOM = 7.0  # times the offset, beyond which a larger ball is of no use
_WINDOW_PARTS = 16  # the usual update spans about one such part of the steps so far
_LAST_BITS = 4  # of the start, within which a move may be lost to rounding


class RadiusState(NamedTuple):
    """Scalars."""

    radius: jax.Array  # R, or 0 to go on from `rate`
    rate: jax.Array  # η of the latest step, before decay
    usual_update: jax.Array  # U², a running mean of ‖u‖²
    slopes: _push.SlopesState


def init(zero: jax.Array) -> RadiusState:
    """Returns the state before the first step."""
    return RadiusState(zero, zero + FIRST_STEP, zero, _push.init(zero))


def update(
    state: RadiusState,
    reading: Reading,
    t: jax.Array,
    horizon: jax.Array,
    decay: jax.Array,
    peak: jax.Array,
    cap: jax.Array,
) -> tuple[RadiusState, jax.Array]:
    """Takes step `t` of `horizon`, whose `decay` has been `peak` at most.

    It also returns the share c for the move (1 − c) d η u − c o.
    """
    distance = _blocks.root(reading.offset)
    probing, has_moved = _probing(reading, t)
    turns = jnp.where(has_moved, state.slopes.turns, 0)
    share, rise = _shares(reading, turns, t, horizon)

    # A larger ball cannot help moves that are being turned round.
    is_followed = has_moved & (reading.stretch > -0.5)
    radius = state.radius * jnp.sqrt(reading.joined)
    radius = jnp.maximum(radius, jnp.where(is_followed, distance, 0))
    usual = state.usual_update * reading.joined
    usual += (reading.update - usual) * _WINDOW_PARTS / (t - 1 + _WINDOW_PARTS)
    length = _blocks.root(jnp.maximum(usual, reading.update / _push.OUTLIER))

    # A new ball is fitted to the last rate, and has room for this step at that rate.
    is_new, last = state.radius == 0, state.rate * peak / share
    fitted = last * _blocks.root(reading.update)
    fitted = jnp.maximum(fitted, radius + share * fitted)
    radius = jnp.where(is_new, fitted, radius)
    length = jnp.where(is_new, quotient(radius, last), length)

    is_blocked = has_moved & (radius > _ROOM * distance)
    slack = jnp.log(jnp.maximum(quotient(radius, distance), 1))
    slopes = state.slopes._replace(turns=turns)
    slopes, push = _push.update(slopes, reading, slack, is_blocked, share / rise, t)
    gain = jnp.where(push > 0, share, jnp.where(is_blocked, 0, rise))
    gain = jnp.where(is_new, 0, _GAIN * gain * quotient(decay, peak))
    radius = jnp.minimum(radius * jnp.exp(-gain * push), LARGEST_RADIUS)

    wanted = jnp.where(has_moved, share * quotient(radius, length), probing)
    wanted = quotient(wanted, peak)
    cut = jnp.where(is_followed, _cut(reading, decay * wanted, radius), 0)
    fastest = jnp.where(is_blocked & (turns > 0), state.rate, 2 * state.rate)
    cap = jnp.where(t > 1, jnp.minimum(cap, fastest), cap)
    rate = jnp.minimum(wanted / jnp.maximum(reading.stretch, 1), cap)
    new = RadiusState(jnp.where(has_moved, radius, 0), rate, length * length, slopes)
    return new, cut * quotient(rate, wanted)


def _shares(
    reading: Reading, turns: jax.Array, t: jax.Array, horizon: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the share of R that a step spans, and the share at which R may grow."""
    unit = jax.lax.rsqrt(horizon)
    late = jnp.where(reading.has_kernels, _SHARE * unit, _SHARE_WITHOUT_KERNELS * unit)
    share = jnp.maximum(jnp.minimum(1 / (1 + turns), _EARLY_SHARE), late)
    rise = jnp.minimum(share, jnp.maximum(unit, _RISE))
    rise = jnp.where(reading.growth < _SAFE_GROWTH, share, rise)
    # Long steps do lasting harm to a new network, as they do without a warm-up.
    is_new = reading.has_kernels & (t < _push.FIRST_STEPS)
    return jnp.where(is_new, rise, share), rise


def _probing(reading: Reading, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the rate up to which lost steps may grow, and whether ours register."""
    distance, bits = _blocks.root(reading.offset), _LAST_BITS * reading.last_bit
    length = _blocks.root(reading.update)
    per_entry = quotient(jnp.ones_like(t), reading.unit)
    later = jnp.maximum(quotient(bits, length), _push.LEAST_GROWTH * per_entry)
    rate = jnp.where(t > 1, later, FIRST_STEP * per_entry)
    # Rounding loses part of a move, and a grid of the user's loses all of it.
    granted = jnp.abs(reading.stretch)
    is_lost = (distance <= bits) & (granted < 0.25)
    is_lost |= (distance <= later * length) & (granted < 0.01)
    return rate, (distance > 0) & ~is_lost


def _cut(reading: Reading, rate: jax.Array, radius: jax.Array) -> jax.Array:
    """Returns the share of o + rate u that lies outside the ball."""
    end = reading.offset + rate * (2 * reading.outward + rate * reading.update)
    end = _blocks.root(jnp.maximum(end, 0))
    return quotient(jnp.maximum(end - radius, 0), end)
