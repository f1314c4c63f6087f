"""The two jitted halves of a step of `autotune`: before its base runs, and after."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds._kinds import Kind
from vcftrl._numerics import _blocks, _leaves, _rounding, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._gradients import quotient, retreat
from vcftrl._numerics._leaves import Tree
from vcftrl._step_size import _annealing, _move, _offset, _radius, _reading, _spikes
from vcftrl._step_size._autotune_state import AutotuneState

_EARLY_STEPS = 20  # which tell a wrong sign; later ones may climb against weight decay


class Settings(NamedTuple):
    """The values of the user's arguments in this step."""

    total_steps: ArrayLike | None
    schedule: ArrayLike | None
    max_step_size: ArrayLike
    multipliers: Any  # a list with a number for each leaf, or None


class Inputs(NamedTuple):
    """A step's gradient and parameters, as the base sees them."""

    grads: Tree  # clipped, and 0 if they are bad
    points: Tree
    multipliers: jax.Array
    active_multipliers: jax.Array  # 0 for a leaf whose gradient is 0
    norm: jax.Array  # before the clip, and 0 if they are bad
    free_norm: jax.Array  # without leaves that an edit has frozen
    kept_share: jax.Array


@jax.jit
def prepare(
    multipliers: Any, grads: Tree, params: Tree, state: AutotuneState
) -> Inputs:
    """Clips the gradient, and puts it and the parameters in working form."""
    like = _leaves.widened(state.path.anchor)
    grads = _leaves.working_copy(grads, "grads", like)
    norms = _blocks.norms("leaf", jax.lax.stop_gradient(grads))
    factors = jnp.ones_like(norms)
    if multipliers:
        factors = jnp.stack([as_real(each, norms.dtype) for each in multipliers])
    active = jnp.where(norms == 0, 0, factors)
    norm, free_norm = (
        _blocks.norms("global", jnp.where(is_counted, norms, 0))
        for is_counted in (active > 0, state.path.is_free(active))
    )
    is_good = jnp.isfinite(norm * norm)
    norm, free_norm = jnp.where(is_good, jnp.stack([norm, free_norm]), 0)
    share = jnp.where(is_good, _spikes.kept_share(state.peak_grad_norm, free_norm), 0)
    shares = _by_leaf(multipliers, jnp.where(factors > 0, share, 0), like)
    points = jax.tree.map(_leaves.finite, _leaves.working_copy(params, "params", like))
    grads = jax.tree.map(_scaled, shares, grads)
    return Inputs(grads, points, factors, active, norm, free_norm, share)


def _by_leaf(multipliers: Any, values: jax.Array, like: Tree) -> Tree:
    """With no multipliers the values are all the same, and one compiles faster."""
    if multipliers:
        return _blocks.spread("leaf", values, like)
    return _blocks.spread("global", values[0], like)


@jax.jit
def _scaled(factor: jax.Array, leaf: jax.Array) -> jax.Array:
    return factor * jnp.where(factor > 0, leaf, 0)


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
    path, like = state.path, _leaves.widened(state.path.anchor)
    update = _leaves.working_copy(proposal[0], "the base's updates", like)
    points = _leaves.working_copy(params, "params", like)
    raw = _leaves.working_copy(grads, "grads", like)
    is_sparse = (state.kinds == Kind.EMBEDDING.value) & (inputs.active_multipliers > 0)
    update = jax.tree.map(
        _move.at_rest_if_idle, _blocks.entries(is_sparse, like), raw, update
    )
    flags = _blocks.entries(path.is_anchored, like)
    offsets = jax.tree.map(_offset.read, flags, path.anchor, points)
    # A derivative through the learner's thresholds and its feedback would be noise.
    g, u, o = jax.lax.stop_gradient((raw, update, offsets))
    sums = _reading.Sums(*map(_blocks.dots, (g, u, u, o, g), (o, o, u, o, u)))
    new, factors = _learned(settings, inputs, state, sums)

    # A buffer that is written before the sums are known cannot be written in place.
    # A barrier does not order them on a CPU. A test of the rate, never negative, does.
    flags = jax.tree.map(lambda flag: flag | (new.learner.rate < 0), flags)
    anchor = jax.tree.map(_offset.anchored, flags, path.anchor, points)
    multipliers = _by_leaf(settings.multipliers, inputs.multipliers, like)
    trees = multipliers, raw, update, anchor, points
    move = jax.tree.map(functools.partial(_move.of_leaf, factors), *trees)

    coarse, met_ceiling = _rounding.coarse(params, grads), new.met_ceiling
    largest_finite = _leaves.largest_finite((grads, anchor, coarse))
    if largest_finite < _radius.LARGEST_RADIUS:
        offsets = jax.tree.map(_offset.between, anchor, points)
        move, met = _rounding.within_range(move, offsets, largest_finite)
        met_ceiling |= met
    phase = _summation.phase_after(state.count)
    # Zeros before the first gradient would spoil a bias correction such as Adam's.
    is_kept = (new.bad_streak == 0) & (new.largest_grad_norm > 0)
    return _rounding.as_updates(move, grads, coarse, phase), new._replace(
        base_state=_leaves.chosen(is_kept, proposal[1], state.base_state),
        path=new.path._replace(anchor=anchor),
        met_ceiling=met_ceiling,
    )


def _learned(
    settings: Settings, inputs: Inputs, state: AutotuneState, sums: _reading.Sums
) -> tuple[AutotuneState, _move.Factors]:
    """Returns all but the trees of the next state, and the factors of the move."""
    dtype, multipliers = state.last_factor.dtype, inputs.active_multipliers
    done, t = state.count.astype(dtype), state.active_steps.astype(dtype) + 1
    path = _offset.measured(state.path, sums.offsets)
    # Without the root, XLA adds up all leaves again in each kernel that reads this.
    length = _blocks.root(jnp.sum(sums.updates, where=multipliers > 0))
    is_live = (inputs.kept_share > 0) & jnp.isfinite(length)
    decay = _annealing.decay(settings.total_steps, settings.schedule, done)
    is_active = is_live & (decay > 0) & (length > 0)
    peak = jnp.maximum(state.peak_factor, jnp.where(is_active, decay, 0))
    decay = jnp.minimum(quotient(decay, peak), 1)

    # A base goes uphill if its first step does, and most of the next.
    climb, lead = jnp.sum(sums.climbs, where=multipliers > 0), state.uphill_lead
    weight = jnp.where(t == 1, 8, (lead > 0).astype(dtype))
    vote = jnp.where(climb > 0, 0.5 * weight, -1.5 * weight)
    lead += jnp.where(is_active & (t <= _EARLY_STEPS), vote, 0)
    sign = jnp.where(lead > 0, -1, jnp.ones_like(lead))
    # Sums are masked, and not their terms, which XLA would then write to memory.
    is_read = is_live & (multipliers > 0)
    sums = sums._replace(
        slopes=jnp.where(is_read & state.path.is_anchored, sums.slopes, 0),
        outward=jnp.where(is_read & state.path.is_anchored, sign * sums.outward, 0),
        updates=jnp.where(is_read, sums.updates, 0),
    )

    reading = _reading.summed(sums, path, state.kinds, multipliers, state.path)
    horizon = _annealing.horizon(settings.total_steps, done + 1 - t)
    cap = as_real(settings.max_step_size, dtype)
    learner, cut = _radius.update(state.learner, reading, t, horizon, decay, cap)
    # If only frozen leaves have an update, they are sent it at the last rate.
    is_taught = is_active & (reading.update > 0)
    kept = state.learner._replace(rate=jnp.minimum(state.learner.rate, cap))
    learner = optax.tree.where(is_taught, learner, kept)
    cut, rate = jnp.where(is_taught, cut, 0), decay * learner.rate

    is_spike = is_live & (inputs.kept_share < 1)
    streak = jnp.where(is_live, 0, optax.safe_increment(state.bad_streak))
    factors = _move.Factors(
        along=jnp.where(is_active, sign * (1 - cut) * rate, 0),
        back=cut,
        retreat=jnp.where(jnp.isfinite(length), rate * retreat(streak, dtype), 0),
        usual=_blocks.root(learner.usual_update / reading.entries),
    )
    return state._replace(
        count=optax.safe_increment(state.count),
        active_steps=_summation.count_if(is_taught, state.active_steps),
        learner=learner,
        path=path,
        distance=_move.distance_after(factors, multipliers, sums, path),
        last_multipliers=inputs.multipliers,
        last_factor=decay,
        peak_factor=peak,
        uphill_lead=lead,
        peak_grad_norm=_spikes.next_peak(state.peak_grad_norm, inputs.free_norm, t - 1),
        largest_grad_norm=jnp.maximum(state.largest_grad_norm, inputs.norm),
        spiked_steps=_summation.count_if(is_spike, state.spiked_steps),
        bad_steps=_summation.count_if(~is_live, state.bad_steps),
        bad_streak=streak,
        met_ceiling=state.met_ceiling | (learner.radius >= _radius.LARGEST_RADIUS),
    ), factors
