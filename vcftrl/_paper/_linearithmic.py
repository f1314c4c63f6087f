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
from vcftrl._paper._round import Round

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

    def keep(
        self, state: LinearithmicState, theta: Tree, skipped: PerBlock
    ) -> tuple[PerBlock, PerBlock]:
        """Returns each block's c before the round."""
        if state.gain is not None:
            return state.gain, skipped
        gain = gains(_blocks.norms(self.blocks, theta), state)
        # No c is negative. But XLA overwrites θ, S² and Q without copying them first
        # only if their new values depend on what was read from the old.
        return gain, jax.tree.map(lambda flag, c: flag | (c < 0), skipped, gain)

    def follow(
        self, state: LinearithmicState, round_: Round
    ) -> tuple[Tree, LinearithmicState]:
        """Returns the change in `conjugate_gradient` over a round, and the state.

        It uses c'θ' − cθ = (c' − c) θ' − c ℓ. The right side subtracts no large
        offsets, and does not read the old θ, which can then be overwritten in place.
        """
        blocks, theta, old_gain = self.blocks, round_.theta, round_.kept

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
        at_ceiling = _at_ceiling(theta_norms, state)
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
            return _summation.add_share(
                q, norm * norm, _INITIAL_S_SQUARED + total, phase
            )

        squared_sum = jax.tree.map(add_to_s, state.squared_sum, ell_norms)
        scale = as_real(self.initial_scale, state.log_initial_scale.dtype)
        return state._replace(
            squared_sum=squared_sum,
            q=jax.tree.map(add_to_q, state.q, ell_norms, squared_sum),
            log_initial_scale=jnp.log(scale),
        )


def gains(theta_norms: PerBlock, state: LinearithmicState) -> PerBlock:
    """Returns c for each block, where x − x_0 = β ε ψ* = c θ."""

    def gain(norm: jax.Array, total: jax.Array, q: jax.Array) -> jax.Array:
        s_squared = _INITIAL_S_SQUARED + total
        inner, rest = _log_potential(norm, s_squared, q, state)
        log_potential = inner * (inner / (4 * s_squared)) + rest
        ceiling = state.log_ceiling.astype(norm.dtype)
        potential = jnp.exp(jnp.minimum(log_potential, ceiling))
        return potential / (2 * jnp.maximum(s_squared, norm))

    return jax.tree.map(gain, theta_norms, state.squared_sum, state.q)


def _at_ceiling(theta_norms: PerBlock, state: LinearithmicState) -> PerBlock:
    """Returns where `gains` caps the potential, sharing no quotient with it."""

    def reached(norm: jax.Array, total: jax.Array, q: jax.Array) -> jax.Array:
        s_squared = _INITIAL_S_SQUARED + total
        inner, rest = _log_potential(norm, s_squared, q, state)
        room = state.log_ceiling.astype(norm.dtype) - rest
        return inner * (inner * (0.25 / s_squared)) >= room

    return jax.tree.map(reached, theta_norms, state.squared_sum, state.q)


def _log_potential(
    norm: jax.Array, s_squared: jax.Array, q: jax.Array, state: LinearithmicState
) -> tuple[jax.Array, jax.Array]:
    """Returns k = min(‖θ‖, S²) and r, where ln(ε ψ*) = k² / 4S² + r.

    That is ln ε + ⟨θ, β⟩ − ‖β‖² S² − Q in both of the paper's branches. XLA would store
    β, as it does any quotient that is read twice.
    """
    inner = jnp.minimum(norm, s_squared)
    return inner, state.log_initial_scale.astype(norm.dtype) + ((norm - inner) / 2 - q)


def _log_ceiling(largest_finite: float, theta: Tree) -> jax.Array:
    # Offsets then stay within a quarter of the range, and their differences fit.
    return jnp.asarray(math.log(largest_finite / 2), _leaves.working_dtype(theta))
