"""Says whether the radius should grow or shrink, and whether its rise is over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl._numerics import _blocks
from vcftrl._numerics._gradients import quotient
from vcftrl._step_size._reading import Reading

OUTLIER = 10  # times a running mean
LEAST_GROWTH = 0.003  # of the start, below which a slope is noise and a step is safe
FIRST_STEPS = 200  # in which a first rise is over

# Chosen on the benchmark's design workloads.
_WINDOW = 20  # steps, of the means of slopes
_SLOPE_CLIP = 2.0  # times the usual slope
_TURN = -0.2  # the mean slope, over the usual one, from which the rise is over
_STEEP = -0.35  # and below which it begins again
_RETURN = 0.01  # the share of the turns that is then forgotten in a step
_SHOCK = 1.5  # the mean slope above which the problem has changed
_SLACK = 0.2  # the pull on a radius that is not used
_BIAS = 0.3  # in place of the prior, if there is no kernel
_USUAL_GROWTH = 0.47  # ln(‖o‖ / ‖x_0‖) of a kernel in a run
_PROVEN_GROWTH = 1.1  # in the first rise, which shows that the start was too small
_LARGE_GROWTH = 3.2  # the least to expect then
_FEW_TURNS = 2.0  # within which a rise is unbroken
_PRIOR = 0.3  # the pull towards the expected growth


class SlopesState(NamedTuple):
    """Scalars."""

    usual_slope: jax.Array  # a running mean of |s|
    mean_slope: jax.Array  # and of s over that
    steep_growth: jax.Array  # the kernels' largest in the first rise
    turns: jax.Array  # steps in which it has not called for a larger radius
    shock_step: jax.Array  # the latest with a shock, or 0


def init(zero: jax.Array) -> SlopesState:
    """Returns the state at the start of a rise."""
    return SlopesState(zero, zero - 1, zero, zero, zero)


def update(
    state: SlopesState,
    reading: Reading,
    slack: jax.Array,
    is_blocked: jax.Array,
    fall: jax.Array,
    t: jax.Array,
) -> tuple[SlopesState, jax.Array]:
    """Returns the gradient for ln R, where `slack` is ln(R / ‖o‖).

    `fall` is how many times faster R may shrink than grow.
    """
    size = jnp.abs(reading.slope)
    usual = jnp.where(state.usual_slope == 0, size, state.usual_slope)
    change = jnp.minimum(size, OUTLIER * usual) - usual
    # It falls slowly, so that the faint slopes of fitted data have little say.
    slow_window = _WINDOW + (t - state.shock_step) / OUTLIER
    usual += change / jnp.where(change > 0, _WINDOW, slow_window)
    slope = _within(_SLOPE_CLIP, quotient(reading.slope, usual))
    # Weighted as R takes it. Otherwise noise could hold R still under a steep mean.
    weighted = jnp.where(slope > 0, fall * slope, slope)
    mean = state.mean_slope + (weighted - state.mean_slope) * 2 / _WINDOW

    # A slope stays steep at a constraint too, where our moves are not granted.
    is_steep = (mean < _STEEP) & ~is_blocked
    has_grown = ~reading.has_kernels | (jnp.exp(reading.growth) > LEAST_GROWTH)
    is_over = (mean > _TURN) | (is_blocked & (reading.gained <= 0))
    has_turned = (has_grown & is_over).astype(mean.dtype)
    turns = jnp.where(is_steep, (1 - _RETURN) * state.turns, state.turns + has_turned)

    # What was learned of the old problem would keep the rate low on the new one.
    # Some turns stay, or a brief run of bad batches would bring ruinous steps.
    is_shock = (mean > _SHOCK * fall) & (t > FIRST_STEPS)
    turns = jnp.where(is_shock, jnp.minimum(turns, FIRST_STEPS), turns)
    shock_step = jnp.where(is_shock, t, state.shock_step)

    # Once slopes have levelled off, growth may only be fitting the data more sharply.
    is_first_rise = is_steep & (turns < _FEW_TURNS) & (t < FIRST_STEPS)
    growth = jnp.where(is_first_rise, reading.growth, 0)
    growth = jnp.maximum(state.steep_growth, growth)
    large = jnp.maximum(growth, _LARGE_GROWTH)
    expected = jnp.full_like(growth, _USUAL_GROWTH)
    expected = jnp.where(growth > _PROVEN_GROWTH, large, expected)
    prior = _within(0.5, _PRIOR * (expected - reading.growth - slack))
    prior = jnp.where(reading.has_kernels, prior, jnp.full_like(prior, _BIAS))

    # An update that heads back already needs no smaller ball, and may have to pass x_0.
    inward = quotient(jnp.minimum(reading.outward, 0), _blocks.root(reading.offset))
    held = quotient(inward * inward, reading.update) * jnp.maximum(slope, 0)
    push = slope - held + _SLACK * slack - prior
    new = SlopesState(usual, mean, growth, turns, shock_step)
    return optax.tree.where(size > 0, new, state), jnp.where(size > 0, push, 0)


def _within(limit: float, x: jax.Array) -> jax.Array:
    """`jnp.clip` would put its limits into the program as float64."""
    return jnp.minimum(jnp.maximum(x, -limit), limit)
