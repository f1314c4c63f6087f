"""Turns what a step measures in each leaf into the learner's evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vcftrl._step_size._learner import Evidence

KINDS = 4  # vectors are the last

_LONGEST_STEP = 0.5  # of the offset; a longer one is being undone or refused
_SHORTEST_STEP = 0.5  # of the offset, over the number of steps so far
_PROBE_SHARE = 1 / 32  # of a leaf's typical entry, which spans an 8-bit grid
_LEAST_PROBE = 3e-3  # for parameters that start near 0
_LARGEST_PROBE = 0.03  # once some have moved


class Measures(NamedTuple):
    """Vectors with an entry for each leaf. Updates are those at step size 1."""

    slopes: jax.Array  # ⟨g, x − x_0⟩
    squared_offsets: jax.Array
    squared_weights: jax.Array  # where the step size stopped rising
    update_norms: jax.Array
    step_sizes: jax.Array  # the latest
    reaches: jax.Array  # the updates' norms, had weight decay cancelled none of them
    start_sizes: jax.Array  # the root mean square of x_0
    last_bits: jax.Array  # the norm of a change of x by one last bit
    is_refused: jax.Array
    was_sent: jax.Array  # whether the latest update was not 0


def weigh(
    kinds: jax.Array, leaves: Measures, walk: jax.Array, done: jax.Array
) -> Evidence:
    """Sums over each kind, and over the tree. Leaves with no slope have no say."""
    # Weights that are large, or on a grid, look stuck until a step spans their gaps.
    probe = jnp.maximum(_PROBE_SHARE * jnp.max(leaves.start_sizes), _LEAST_PROBE)
    step_size = jnp.min(leaves.step_sizes)
    is_probing = step_size < jnp.minimum(probe, _LARGEST_PROBE)
    is_stuck = jnp.all(leaves.squared_offsets == 0) & jnp.any(leaves.was_sent)
    # A refused leaf cannot ask for larger steps, but it can still warn against them.
    is_heard = jnp.where(
        leaves.is_refused & ~is_probing, leaves.slopes > 0, leaves.slopes != 0
    )

    groups = np.arange(KINDS + 1, dtype=np.int8)[:, None]
    is_member = (groups == kinds[None]) | (groups == KINDS)
    terms = jnp.stack(
        [
            leaves.slopes,
            leaves.squared_offsets,
            jnp.square(2 * leaves.last_bits),  # an offset that rounding may hide
            leaves.squared_weights,
            jnp.square(leaves.update_norms),
            jnp.square(leaves.step_sizes * leaves.update_norms),
            jnp.square(leaves.step_sizes * leaves.reaches),
        ]
    )
    counts = (is_member & is_heard[None])[None]
    slopes, offsets, hidden, weights, updates, steps, reaches = jnp.sum(
        jnp.where(counts, terms[:, None], 0), axis=2
    )

    # Biases start at 0 and norms at 1, and embeddings would outweigh all else. So
    # vectors and the whole tree take their scale from the first kind that is heard.
    log_walks = jnp.log(walk) + (_log(updates) - _log(weights)) / 2
    is_first = np.arange(KINDS + 1, dtype=np.int32) == jax.lax.argmax(
        slopes != 0, 0, jnp.int32
    )
    borrowed = jnp.sum(jnp.where(is_first, log_walks, 0))

    return Evidence(
        slopes=jnp.where(jnp.isfinite(slopes), slopes, 0),
        log_walks=jnp.where(groups[:, 0] < KINDS - 1, log_walks, borrowed),
        is_stalled=steps * done * done < _SHORTEST_STEP**2 * offsets,
        may_rise=is_probing | (reaches < _LONGEST_STEP**2 * (offsets + hidden)),
        must_rise=is_stuck & (step_size < probe),
    )


def of_leaves(kinds: jax.Array, values: jax.Array) -> jax.Array:
    """Returns for each leaf its kind's value. A gather would need a sharding."""
    is_member = np.arange(len(values), dtype=np.int8)[:, None] == kinds[None]
    return jnp.sum(jnp.where(is_member, values[:, None], 0), axis=0)


def _log(values: jax.Array) -> jax.Array:
    limits = jnp.finfo(values.dtype)
    return jnp.log(jnp.clip(values, np.sqrt(limits.tiny), limits.max))
