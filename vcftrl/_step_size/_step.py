"""The two jitted halves of a step of `autotune`: before its base runs, and after."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _leaves, _rounding, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size import _annealing, _offset, _radius, _reading, _spikes
from vcftrl._step_size._state import AutotuneState

_EARLY_STEPS = 20  # which tell a wrong sign; later ones may climb against weight decay


class Settings(NamedTuple):
    """The values of the user's arguments in this step."""

    total_steps: ArrayLike | None
    schedule: ArrayLike | None
    max_step_size: ArrayLike | None
    multipliers: Any  # a list with a number for each leaf, or None


class Inputs(NamedTuple):
    """A step's gradient and parameters, as the base sees them."""

    grads: Tree  # clipped, and 0 if they are bad
    points: Tree
    multipliers: jax.Array
    norm: jax.Array  # before the clip, and 0 if they are bad
    free_norm: jax.Array  # without frozen leaves, unless all others' are 0
    kept_share: jax.Array


@jax.jit
def prepare(
    multipliers: Any,
    grads: Tree,
    params: Tree,
    path: _offset.PathState,
    peak_norm: jax.Array,
) -> Inputs:
    """Clips the gradient, and puts it and any parameters in working form."""
    like = _leaves.widened(path.anchor)
    grads = _leaves.working_copy(grads, "grads", like)
    factors = jnp.ones_like(path.start_sizes)
    if multipliers:
        factors = jnp.stack([as_real(each, factors.dtype) for each in multipliers])
    norms = _blocks.norms("leaf", grads)
    norm = _blocks.norms("global", norms)
    is_good = jnp.isfinite(norm * norm)
    # A frozen leaf must not decide how the others are clipped.
    is_free = is_good & (factors > 0) & ~path.is_frozen()
    norm, free_norm = (
        jnp.where(is_good, norm, 0),
        _blocks.norms("global", jnp.where(is_free, norms, 0)),
    )
    free_norm = jnp.where(free_norm > 0, free_norm, norm)
    share = jnp.where(is_good, _spikes.kept_share(peak_norm, free_norm), 0)
    grads = jax.tree.map(lambda grad: _scaled(share, is_good, grad), grads)
    if params is not None:
        params = _offset.finite(_leaves.working_copy(params, "params", like))
    return Inputs(grads, params, factors, norm, free_norm, share)


@jax.jit
def _scaled(factor: jax.Array, is_kept: jax.Array, leaf: jax.Array) -> jax.Array:
    return factor.astype(leaf.dtype) * jnp.where(is_kept, leaf, 0)


@jax.jit
def finish(
    settings: Settings,
    inputs: Inputs,
    proposal: tuple[Tree, optax.OptState],
    grads: Tree,
    state: AutotuneState,
    params: Tree,
) -> tuple[Tree, AutotuneState]:
    """Learns from the base's `proposal`, and returns it scaled and projected."""
    like = _leaves.widened(state.path.anchor)
    update = _leaves.working_copy(proposal[0], "the base's updates", like)
    # Stored once, so that the base's old state is not held for each of its readers.
    update = jax.tree.map(_leaves.stored, update)
    points = None if params is None else _leaves.working_copy(params, "params", like)
    path, offsets = _offset.read(state.path, points)
    squares = _blocks.dots(update, update)
    # Without the root, XLA adds up all leaves again in each kernel that reads this.
    is_live = (inputs.kept_share > 0) & jnp.isfinite(_blocks.root(jnp.sum(squares)))
    raw = _leaves.working_copy(grads, "grads", like)
    is_read = is_live & (state.path.is_anchored | (params is None))
    # Sums are masked, and not their terms, which XLA would then write to memory.
    slopes = jnp.where(is_read, _blocks.dots(raw, offsets), 0)
    outward = jnp.where(is_read, _blocks.dots(update, offsets), 0)
    climbs = jnp.where(is_live, _blocks.dots(raw, update), 0)
    squares = jnp.where(is_live, squares, 0)
    before = state
    state, rate, cut = _learned(
        settings, inputs, state, path, _reading.Sums(slopes, outward, squares)
    )

    # A buffer that is written before the sums are known cannot be written in place.
    # A barrier does not order them on a CPU. A test of the rate, never negative, does.
    was_anchored = before.path.is_anchored | (rate < 0)
    path, offsets = _offset.with_buffer(state.path, was_anchored, points)

    # The move is a u − b o in each leaf.
    along, back = (
        (1 - cut) * rate * inputs.multipliers,
        cut * jnp.sign(inputs.multipliers),
    )
    if settings.multipliers is None:
        factors = (jax.tree.broadcast(x[0], like) for x in (along, back))
    else:
        factors = (_blocks.entries(x, like) for x in (along, back))
    move = jax.tree.map(_move, *factors, update, offsets)
    asked = along * (2 * (1 - back) * outward + along * squares)
    asked -= back * (2 - back) * path.squared_offsets

    coarse, met_ceiling = _rounding.coarse(params, grads), state.met_ceiling
    largest_finite = _leaves.largest_finite((grads, path.anchor, coarse))
    if largest_finite < _radius.LARGEST_RADIUS:
        move, met = _rounding.within_range(move, offsets, largest_finite)
        met_ceiling |= met
    phase = _summation.phase_after(state.count)
    updates = _rounding.as_updates(move, grads, coarse, phase)
    if params is None:
        path = _offset.advanced(path, move, phase)
    elif coarse:  # rounding may well outweigh the move
        ends = _leaves.working_copy(_rounding.applied(params, updates), "params", like)
        ends = _offset.between(path.anchor, ends)
        asked = _blocks.dots(ends, ends) - path.squared_offsets

    largest_norm = jnp.maximum(state.largest_grad_norm, inputs.norm)
    done = before.active_steps.astype(rate.dtype)
    is_early = (rate > 0) & (done < _EARLY_STEPS)
    return updates, state._replace(
        # Zeros before the first gradient would spoil a bias correction such as Adam's.
        base_state=_chosen(is_live & (largest_norm > 0), proposal[1], state.base_state),
        count=optax.safe_increment(state.count),
        path=path._replace(last_asked=asked),
        last_multipliers=inputs.multipliers,
        uphill_lead=state.uphill_lead
        + jnp.where(is_early, jnp.sign(jnp.sum(climbs)), 0),
        peak_grad_norm=_spikes.next_peak(state.peak_grad_norm, inputs.free_norm, done),
        largest_grad_norm=largest_norm,
        spiked_steps=_summation.count_if(
            is_live & (inputs.kept_share < 1), state.spiked_steps
        ),
        bad_steps=_summation.count_if(~is_live, state.bad_steps),
        met_ceiling=met_ceiling,
    )


def _learned(
    settings: Settings,
    inputs: Inputs,
    state: AutotuneState,
    path: _offset.PathState,
    sums: _reading.Sums,
) -> tuple[AutotuneState, jax.Array, jax.Array]:
    """Returns the state after the learner's step, d η, and the share that is cut."""
    dtype = state.last_factor.dtype
    done, active = state.count.astype(dtype), state.active_steps.astype(dtype)
    path = _offset.with_stretch(path, state.path, active)
    reading = _reading.summed(sums, path, state.kinds, inputs.multipliers, state.path)
    decay = _annealing.decay(settings.total_steps, settings.schedule, done)
    is_active = (decay > 0) & (jnp.sum(sums.updates) > 0)
    peak = jnp.maximum(state.peak_factor, jnp.where(is_active, decay, 0))
    horizon = _annealing.horizon(settings.total_steps, done - active)
    cap = settings.max_step_size
    cap = as_real(np.float32("inf") if cap is None else cap, dtype)
    learner, cut = _radius.update(
        state.learner, reading, active + 1, horizon, decay, peak, cap
    )
    # If only frozen leaves have an update, they are sent it at the last rate.
    is_taught = is_active & (reading.update > 0)
    kept = state.learner._replace(rate=jnp.minimum(state.learner.rate, cap))
    learner = optax.tree.where(is_taught, learner, kept)
    state = state._replace(
        active_steps=_summation.count_if(is_taught, state.active_steps),
        learner=learner,
        path=path,
        last_factor=decay,
        peak_factor=peak,
        met_ceiling=state.met_ceiling | (learner.radius >= _radius.LARGEST_RADIUS),
    )
    rate = jnp.where(is_active, decay * learner.rate, 0)
    return state, rate, jnp.where(is_taught, cut, 0)


@jax.jit
def _move(
    along: jax.Array, back: jax.Array, update: jax.Array, offset: jax.Array
) -> jax.Array:
    return _scaled(along, along > 0, update) - back.astype(offset.dtype) * offset


def _chosen(is_new: jax.Array, new: optax.OptState, old: optax.OptState) -> Tree:
    """Is `optax.tree.where`, for a base that may have rebuilt part of its state."""
    olds = dict(jax.tree.leaves_with_path(old))

    def choose(path: Any, leaf: jax.Array) -> jax.Array:
        is_matched = path in olds and jnp.shape(olds[path]) == leaf.shape
        return jnp.where(is_new, leaf, olds[path]) if is_matched else leaf

    return jax.tree.map_with_path(choose, new)
