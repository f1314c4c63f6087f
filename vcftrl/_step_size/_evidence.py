"""Turns what a step measures in each leaf into the learner's evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vcftrl._numerics import _blocks
from vcftrl._step_size._learner import Evidence

_VECTORS, _TREE = 3, 4  # the indices of the last kind, and of the whole tree

# Where the start is far too small, only the rise shows how large the weights must be.
_RISE_WEIGHT = 10
_LONG_RISE = 2  # its square over the start's; from twice this it counts in full
_SHORT_RUN = 250  # steps
_LONGEST_STEP = 0.5  # of the offset; a longer one is being undone or refused
_SHORTEST_STEP = 0.5  # of the offset, over the number of steps so far
_FEW_BITS = 0.01  # of the squared offset that rounding may hide
_PROBE_SHARE = 1 / 32  # of a leaf's typical entry, which spans an 8-bit grid
_LEAST_PROBE = 3e-3  # for parameters that start near 0
_LARGEST_PROBE = 0.03  # once some have moved
_WARM_UP = 2  # times the offset, over √T


class Measures(NamedTuple):
    """Vectors with an entry for each leaf. Updates are those at step size 1."""

    slopes: jax.Array  # ⟨g, x − x_0⟩
    squared_offsets: jax.Array
    start_scales: jax.Array  # about ‖x_0‖
    risen_offsets: jax.Array  # ‖x − x_0‖² when the step size stopped rising
    update_norms: jax.Array
    step_sizes: jax.Array  # the latest
    reaches: jax.Array  # the updates' norms, had weight decay cancelled none of them
    start_norms: jax.Array
    root_sizes: jax.Array  # √n, for n coordinates
    last_bits: jax.Array  # the norm of a change of x by one last bit
    is_refused: jax.Array
    was_sent: jax.Array  # whether the latest update was not 0


def weigh(
    kinds: jax.Array, leaves: Measures, walk: jax.Array, done: jax.Array
) -> Evidence:
    """Sums over each kind, and over the tree. Leaves with no slope have no say."""
    probe, step_size = jnp.max(_probes(leaves)), jnp.min(leaves.step_sizes)
    is_probing = step_size < jnp.minimum(probe, _LARGEST_PROBE)
    is_stuck = jnp.all(leaves.squared_offsets == 0) & jnp.any(leaves.was_sent)
    # A refused leaf cannot ask for larger steps, but it can still warn against them.
    is_heard = jnp.where(
        leaves.is_refused & ~is_probing, leaves.slopes > 0, leaves.slopes != 0
    )

    terms = jnp.stack(
        [
            leaves.slopes,
            leaves.squared_offsets,
            jnp.square(2 * leaves.last_bits),  # an offset that rounding may hide
            jnp.square(leaves.start_scales),
            leaves.risen_offsets,
            jnp.square(leaves.update_norms),
            jnp.square(leaves.step_sizes * leaves.update_norms),
            jnp.square(leaves.step_sizes * leaves.reaches),
        ]
    )
    # In a product, a term that overflowed would make the other kinds' sums NaN.
    terms = jnp.where(is_heard[None], jnp.nan_to_num(terms), 0)
    groups = np.arange(_TREE + 1, dtype=np.int8)
    slopes, offsets, hidden, starts, rises, updates, steps, reaches = _product(
        terms, members(kinds) | (groups == _TREE)[None]
    )
    # In a long run, a rise that overshot would vouch for its own rate until the weights
    # saturate. So a short one counts only in a short run, or if steps are lost.
    by_length = jnp.exp(jnp.minimum(_log(rises) - _log(_LONG_RISE * starts), 1)) - 1
    by_run = jnp.minimum(_SHORT_RUN / (walk * walk), 1) ** 4
    rise_shares = jnp.where(steps < hidden, 1, jnp.clip(by_length, by_run, 1))
    weights = starts + _RISE_WEIGHT * rise_shares * rises
    log_walks = jnp.log(walk) + (_log(updates) - _log(weights)) / 2
    return Evidence(
        slopes=jnp.where(jnp.isfinite(slopes), slopes, 0),
        log_walks=_from_first_kind(log_walks, slopes),
        rise_shares=_from_first_kind(rise_shares, slopes),
        is_stalled=steps * done * done < _SHORTEST_STEP**2 * offsets,
        has_moved=offsets > _FEW_BITS * hidden,
        may_rise=is_probing | (reaches < _LONGEST_STEP**2 * (offsets + hidden)),
        must_rise=is_stuck & (step_size < probe),
    )


def _from_first_kind(scales: jax.Array, slopes: jax.Array) -> jax.Array:
    """Gives vectors and the whole tree the entry of the first kind that is heard.

    Their own would mislead: biases start at 0, and embeddings would outweigh all else.
    """
    first = scales[_VECTORS]
    for kind in reversed(range(_VECTORS)):
        first = jnp.where(slopes[kind] != 0, scales[kind], first)
    return jnp.where(np.arange(_TREE + 1) < _VECTORS, scales, first)


def warm_up(leaves: Measures, horizon: jax.Array) -> jax.Array:
    """Returns a limit on the step size of each leaf that sat out the rise.

    It grows with the leaf's offset, so a leaf that is unfrozen has a rise of its own.
    """
    longest = _probes(leaves) * leaves.root_sizes
    longest += _WARM_UP * _blocks.root(leaves.squared_offsets / horizon)
    is_late = (leaves.risen_offsets == 0) & (leaves.update_norms > 0)
    limits = longest / jnp.where(is_late, leaves.update_norms, 1)
    return jnp.where(is_late, limits, jnp.full_like(limits, jnp.inf))


def _probes(leaves: Measures) -> jax.Array:
    """Weights that are large, or on a grid, look stuck until steps are this large."""
    typical = leaves.start_norms / leaves.root_sizes
    return jnp.maximum(_PROBE_SHARE * typical, _LEAST_PROBE)


def of_leaves(kinds: jax.Array, values: jax.Array) -> jax.Array:
    """Returns for each leaf its kind's value. A gather would need a sharding."""
    return _product(values, members(kinds).T)


def members(kinds: jax.Array) -> jax.Array:
    """Returns a row for each leaf, true for its kind, with a column for each bet."""
    return kinds[:, None] == np.arange(_TREE + 1, dtype=np.int8)[None]


def _product(values: jax.Array, mask: jax.Array) -> jax.Array:
    # Under `vmap`, many times faster than a masked sum.
    return jnp.dot(values, mask.astype(values.dtype), precision="highest")


def _log(values: jax.Array) -> jax.Array:
    limits = jnp.finfo(values.dtype)
    return jnp.log(jnp.clip(values, np.sqrt(limits.tiny), limits.max))
