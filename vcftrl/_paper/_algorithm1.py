"""Algorithm 1, line by line. No other file has its formulas."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _gradients, _leaves, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._blocks import Blocks, PerBlock
from vcftrl._numerics._gradients import Gradient, Move
from vcftrl._numerics._leaves import Tree


class LinearithmicState(NamedTuple):
    """All that Algorithm 1 keeps beside θ. Each block runs an instance of its own."""

    squared_sum: PerBlock  # S² − 4: from 0, small terms keep their digits
    q: PerBlock
    gain: PerBlock | None  # c in x − x_0 = c θ; not worth a buffer per coordinate
    log_initial_scale: jax.Array  # ln ε; the paper has ε = 1
    log_ceiling: jax.Array  # where the exponential stops growing, short of overflow
    saturated: jax.Array

    @property
    def blocks(self) -> Blocks:
        """The block mode that made this state."""
        if self.gain is None:
            return "coordinate"
        return "leaf" if self.gain.ndim else "global"

    def gains(self, theta_norms: PerBlock) -> PerBlock:
        """Returns each block's c, given its ‖θ‖."""
        gain = functools.partial(_gain, self.log_initial_scale, self.log_ceiling)
        return jax.tree.map(gain, theta_norms, self.squared_sum, self.q)

    def describe(self, theta: Tree) -> tuple[jax.Array, PerBlock, jax.Array]:
        """Returns ‖x − x_0‖, each block's c, and whether the ceiling was ever met."""
        c = self.gains(_blocks.norms(self.blocks, theta))
        offset = _blocks.multiply(self.blocks, c, theta)
        return _blocks.total_norm(offset), c, self.saturated


def init(blocks: Blocks, theta: Tree, epsilon: ArrayLike) -> LinearithmicState:
    """Returns S² = 4 and Q = 0, to go with θ = 0."""
    zeros = functools.partial(_blocks.zeros, blocks, theta)
    return LinearithmicState(
        squared_sum=zeros(),
        q=zeros(),
        gain=None if blocks == "coordinate" else zeros(),
        **_scale_and_ceiling(epsilon, _leaves.largest_finite(theta), theta),
        saturated=jnp.zeros((), bool),
    )


def step(
    theta: Tree,
    state: LinearithmicState,
    eta: PerBlock,
    g: Gradient,
    *,
    epsilon: ArrayLike,
    largest_finite: float,
    phase: jax.Array,
) -> tuple[Move, Tree, LinearithmicState]:
    """One round of Algorithm 1. Returns x_{t+1} − x_t, θ_t and the rest of the state.

    `add` is +, with rounding errors that cancel over a long run. In a block that `g`
    marks as skipped, ℓ is 0.
    """
    blocks, each = state.blocks, jax.tree.map
    add = functools.partial(_summation.add, phase=phase)
    add_quotient = functools.partial(_summation.add_share, phase=phase)
    skipped, (old_c, g) = g.skipped, _latest_gains(theta, state, g)
    state = state._replace(**_scale_and_ceiling(epsilon, largest_finite, theta))

    # ℓ ← η g
    ell, ell_norm = _gradients.rescale(blocks, eta, g)
    # S² ← S² + ‖ℓ‖², where S² is 4 + s
    s = each(lambda s, norm: add(s, norm**2), state.squared_sum, ell_norm)
    # Q ← Q + ‖ℓ‖² / S²
    q = each(lambda q, norm, s: add_quotient(q, norm**2, 4 + s), state.q, ell_norm, s)
    # θ ← θ − ℓ
    theta = each(lambda theta, ell: add(theta, -ell), theta, ell)
    # x ← x_0 + c θ, where c is `_gain` below
    state, theta_norm = state._replace(squared_sum=s, q=q), _blocks.norms(blocks, theta)
    c = each(jax.lax.select, skipped, old_c, state.gains(theta_norm))

    # The move c θ − c_old θ_old. This form subtracts no large offsets, and does not
    # read the old θ, which can then be overwritten in place.
    growth = each(jnp.subtract, c, old_c)
    times = functools.partial(_blocks.multiply, blocks)
    move = each(jnp.subtract, times(growth, theta), times(old_c, ell))
    terms = growth, theta_norm, old_c, ell_norm
    lengths = each(lambda a, theta, c, ell: abs(a) * theta + c * ell, *terms)
    state = state._replace(
        gain=None if state.gain is None else c,
        saturated=state.saturated | _is_at_ceiling(old_c, theta_norm, state),
    )
    return Move(move, lengths), theta, state


def _gain(
    log_epsilon: jax.Array,
    log_ceiling: jax.Array,
    theta_norm: jax.Array,
    s: jax.Array,
    q: jax.Array,
) -> jax.Array:
    """Returns c in the paper's two branches for the iterate x = x_0 + c θ.

    if ‖θ‖ ≤ S²:   c = ε / (2 S²)  · exp(‖θ‖² / (4 S²) − Q)
    if ‖θ‖ > S²:   c = ε / (2 ‖θ‖) · exp(‖θ‖ / 2 − S² / 4 − Q)
    """
    s_squared, dtype = 4 + s, theta_norm.dtype
    exponent = jnp.where(
        theta_norm <= s_squared,
        theta_norm**2 / (4 * s_squared) - q,
        theta_norm / 2 - s_squared / 4 - q,
    )
    scaled = jnp.minimum(
        exponent + log_epsilon.astype(dtype), log_ceiling.astype(dtype)
    )
    return jnp.exp(scaled) / (2 * jnp.maximum(s_squared, theta_norm))


def _latest_gains(
    theta: Tree, state: LinearithmicState, g: Gradient
) -> tuple[PerBlock, Gradient]:
    """Returns c as the last round left it, and the same `g`."""
    if state.gain is not None:
        return state.gain, g
    c = state.gains(_blocks.norms(state.blocks, theta))
    # No c is negative. But XLA overwrites θ, S² and Q without copying them first only
    # if their new values depend on what was read from the old.
    return c, g._replace(skipped=jax.tree.map(lambda x, c: x | (c < 0), g.skipped, c))


def _is_at_ceiling(c: PerBlock, norms: PerBlock, state: LinearithmicState) -> jax.Array:
    """It takes the last round's c, since XLA would store a new one read twice."""

    def is_held(c: jax.Array, norm: jax.Array, s: jax.Array) -> jax.Array:
        ceiling = jnp.exp(state.log_ceiling.astype(c.dtype))
        return c * jnp.maximum(4 + s, norm) > 0.4 * ceiling

    return _blocks.any_of(jax.tree.map(is_held, c, norms, state.squared_sum))


def _scale_and_ceiling(
    epsilon: ArrayLike, largest_finite: float, theta: Tree
) -> dict[str, jax.Array]:
    dtype = _leaves.working_dtype(theta)
    return {
        "log_initial_scale": jnp.log(as_real(epsilon, dtype)),
        # Offsets then stay within a quarter of the range, and their differences fit.
        "log_ceiling": jnp.asarray(math.log(largest_finite / 2), dtype),
    }
