"""The paper's regularizer, and with it the formula for the iterates."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _leaves, _summation
from vcftrl._numerics._arguments import as_real, check_choice, check_positive
from vcftrl._numerics._blocks import Blocks, PerBlock
from vcftrl._numerics._leaves import Tree
from vcftrl._round import Round

_INITIAL_S_SQUARED = 4


class LinearithmicState(NamedTuple):
    """The sums that define the regularizer, for each block."""

    squared_sum: PerBlock  # S² − 4: from 0, small terms keep their digits
    q: PerBlock
    gain: PerBlock | None  # c in x − x_0 = c θ; not worth a buffer per coordinate
    log_initial_scale: jax.Array
    log_ceiling: jax.Array  # where ε ψ* stops growing, short of overflow
    saturated: jax.Array

    @property
    def blocks(self) -> Blocks:
        """The block mode that made this state."""
        if self.gain is None:
            return "coordinate"
        return "leaf" if self.gain.ndim else "global"

    def describe(self, theta: Tree) -> tuple[jax.Array, PerBlock, jax.Array]:
        """Returns ‖x − x_0‖, each block's c, and whether the ceiling was ever met."""
        gain = gains(_blocks.norms(self.blocks, theta), self)
        offset = _blocks.multiply(self.blocks, gain, theta)
        return _blocks.total_norm(offset), gain, self.saturated


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linearithmic:
    """The regularizer whose conjugate is ε ψ*(‖θ‖, S, Q) on each block."""

    initial_scale: ArrayLike
    blocks: Blocks = dataclasses.field(metadata={"static": True})

    @classmethod
    def checked(cls, initial_scale: ArrayLike, blocks: Blocks) -> "Linearithmic":
        """Builds one from a user's arguments, or raises."""
        check_positive("initial_scale", initial_scale)
        check_choice("blocks", blocks, _blocks.CHOICES)
        return cls(initial_scale, blocks)

    def init(self, theta: Tree) -> LinearithmicState:
        """Returns the state with S² = 4 and Q = 0."""
        dtype = _leaves.working_dtype(theta)
        is_cached = self.blocks != "coordinate"
        return LinearithmicState(
            squared_sum=_blocks.zeros(self.blocks, theta),
            q=_blocks.zeros(self.blocks, theta),
            gain=_blocks.zeros(self.blocks, theta) if is_cached else None,
            log_initial_scale=jnp.log(as_real(self.initial_scale, dtype)),
            log_ceiling=_log_ceiling(_leaves.largest_finite(theta), theta),
            saturated=jnp.zeros((), bool),
        )

    def update(self, state: LinearithmicState, ell: Tree) -> LinearithmicState:
        """Returns the state after the rescaled gradient `ell`."""
        norms = _blocks.norms(self.blocks, ell)
        return self._observe(state, norms, _summation.first_phase())

    def conjugate_gradient(self, theta: Tree, state: LinearithmicState) -> Tree:
        """Returns x − x_0."""
        gain = gains(_blocks.norms(self.blocks, theta), state)
        return _blocks.multiply(self.blocks, gain, theta)

    def follow(
        self, state: LinearithmicState, round_: Round
    ) -> tuple[Tree, LinearithmicState]:
        """Returns the change in `conjugate_gradient` over a round, and the state.

        It uses c'θ' − cθ = (c' − c) θ' − c ℓ. The right side subtracts no large
        offsets, and does not read the old θ, which can then be overwritten in place.
        """
        blocks, theta = self.blocks, round_.theta
        old_gain = state.gain
        if old_gain is None:
            old_gain = gains(_blocks.norms(blocks, round_.old_theta), state)

        state = self._observe(state, round_.ell_norms, round_.phase)._replace(
            log_ceiling=_log_ceiling(round_.largest_finite, theta)
        )
        theta_norms = _blocks.norms(blocks, theta)
        gain = gains(theta_norms, state)
        gain = jax.tree.map(jax.lax.select, round_.skipped, old_gain, gain)

        growth = jax.tree.map(jnp.subtract, gain, old_gain)
        move = jax.tree.map(
            jnp.subtract,
            _blocks.multiply(blocks, growth, theta),
            _blocks.multiply(blocks, old_gain, round_.ell),
        )
        at_ceiling = jax.tree.map(
            lambda log: log >= state.log_ceiling.astype(log.dtype),
            _log_potentials(theta_norms, state),
        )
        return move, state._replace(
            gain=None if state.gain is None else gain,
            saturated=state.saturated | _blocks.any_of(at_ceiling),
        )

    def _observe(
        self, state: LinearithmicState, ell_norms: PerBlock, phase: jax.Array
    ) -> LinearithmicState:
        def add_to_s(total: jax.Array, norm: jax.Array) -> jax.Array:
            return _summation.add(total, norm * norm, phase)

        def add_to_q(q: jax.Array, norm: jax.Array, total: jax.Array) -> jax.Array:
            return _summation.add(q, norm * norm / (_INITIAL_S_SQUARED + total), phase)

        squared_sum = jax.tree.map(add_to_s, state.squared_sum, ell_norms)
        scale = as_real(self.initial_scale, state.log_initial_scale.dtype)
        return state._replace(
            squared_sum=squared_sum,
            q=jax.tree.map(add_to_q, state.q, ell_norms, squared_sum),
            log_initial_scale=jnp.log(scale),
        )


def gains(theta_norms: PerBlock, state: LinearithmicState) -> PerBlock:
    """Returns c for each block, where x − x_0 = β ε ψ* = c θ."""

    def gain(log_potential: jax.Array, norm: jax.Array, total: jax.Array) -> jax.Array:
        ceiling = state.log_ceiling.astype(norm.dtype)
        potential = jnp.exp(jnp.minimum(log_potential, ceiling))
        return potential / _beta_divisor(norm, total)

    logs = _log_potentials(theta_norms, state)
    return jax.tree.map(gain, logs, theta_norms, state.squared_sum)


def _log_potentials(theta_norms: PerBlock, state: LinearithmicState) -> PerBlock:
    """Returns ln(ε ψ*) = ln ε + ⟨θ, β⟩ − ‖β‖² S² − Q for each block."""

    def log_potential(norm: jax.Array, total: jax.Array, q: jax.Array) -> jax.Array:
        beta = norm / _beta_divisor(norm, total)
        exponent = beta * (norm - beta * (_INITIAL_S_SQUARED + total)) - q
        return state.log_initial_scale.astype(norm.dtype) + exponent

    return jax.tree.map(log_potential, theta_norms, state.squared_sum, state.q)


def _beta_divisor(theta_norm: jax.Array, squared_sum: jax.Array) -> jax.Array:
    """Returns θ/β, one expression for both of the paper's branches."""
    return 2 * jnp.maximum(_INITIAL_S_SQUARED + squared_sum, theta_norm)


def _log_ceiling(largest_finite: float, theta: Tree) -> jax.Array:
    # Offsets then stay within a quarter of the range, and their differences fit.
    return jnp.asarray(math.log(largest_finite / 2), _leaves.working_dtype(theta))
