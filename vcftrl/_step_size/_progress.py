"""Compares how ‖x − x_0‖² changes in each leaf with how our moves asked it to.

Where a move is refused, as by a clip or at a constraint, going farther would help for
ever, but a larger step size does not get there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks

_SHORT_SHARE = 1 / 4  # of what was asked
_REFUSED_SHARE = 1 / 8  # of the best share so far
_WINDOW_PARTS = 16  # the sums span about one such part of the steps so far
_SUM_ERROR = 1e-4  # relative; well above that of a long float32 sum


class ProgressState(NamedTuple):
    """Vectors with an entry for each leaf."""

    squared_offsets: jax.Array  # before the latest move
    last_asked: jax.Array  # the change in them, if that move is applied as it is
    # Fading sums of such changes, and of those that were seen. In the net sums noise
    # cancels, and in the gross ones each change counts in the sense that was asked.
    net_asked: jax.Array
    net_granted: jax.Array
    gross_asked: jax.Array
    gross_granted: jax.Array
    best_share: jax.Array  # of what was asked, so that a steady rescaling is no refusal

    def distance(self) -> jax.Array:
        """Returns ‖x − x_0‖, if the latest move was applied as it is."""
        squares = jnp.sum(self.squared_offsets + self.last_asked)
        return _blocks.root(jnp.maximum(squares, 0))

    def is_frozen(self) -> jax.Array:
        """Returns for each leaf whether it is still at its start, despite our moves."""
        return (self.gross_asked > 0) & (self.squared_offsets == 0)


class Verdict(NamedTuple):
    """What has become of each leaf's recent moves."""

    is_short: jax.Array  # far short of what was asked
    is_refused: jax.Array  # sent outward in vain
    stretch: jax.Array  # the factor, of at least 1, by which they were lengthened


def init(zeros: jax.Array) -> ProgressState:
    """Returns the state of leaves that have not moved."""
    return ProgressState(*[zeros] * len(ProgressState._fields))


def forget(state: ProgressState, leaves: jax.Array) -> ProgressState:
    """Returns the state with the flagged leaves as if they had not moved."""
    return jax.tree.map(lambda x: jnp.where(leaves, 0, x), state)


def update(
    state: ProgressState,
    squared_offsets: jax.Array,
    last_bits: jax.Array,
    done: jax.Array,
) -> tuple[ProgressState, Verdict]:
    """Reads the offsets. `last_bits` are the norms of a change by one last bit."""
    asked, seen = state.last_asked, squared_offsets - state.squared_offsets
    fading = done / (done + _WINDOW_PARTS)
    net_asked = fading * state.net_asked + asked
    net_granted = fading * state.net_granted + seen
    gross_asked = fading * state.gross_asked + jnp.abs(asked)
    gross_granted = fading * state.gross_granted + jnp.sign(asked) * seen

    doubt = jnp.square(last_bits) / (done + 1) + _SUM_ERROR * squared_offsets
    # Small moves in half precision are issued as whole bits, which adds to each square.
    surely = gross_granted - doubt - jnp.square(last_bits) * (done / _WINDOW_PARTS + 1)
    is_asked = gross_asked > 0
    share = jnp.where(is_asked, surely, 0) / jnp.where(is_asked, gross_asked, 1)
    best_share = jnp.clip(share, state.best_share, 1)
    least = _REFUSED_SHARE * best_share * net_asked
    sums = net_asked, net_granted, gross_asked, gross_granted
    return ProgressState(squared_offsets, asked, *sums, best_share), Verdict(
        is_short=gross_granted + doubt < _SHORT_SHARE * gross_asked,
        is_refused=(net_asked > doubt) & (net_granted + doubt < least),
        stretch=jnp.maximum(share, 1),
    )
