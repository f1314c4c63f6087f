"""Scales the updates of a base optimizer by rates that Algorithm 1 learns."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _blocks, _leaves, _rounding, _summation
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes import _rates, _spikes, _weight_decay
from vcftrl._recipes._state import RecipeState
from vcftrl._step_size import _annealing, _displacement, _learner, _progress


class Settings(NamedTuple):
    """The user's arguments. Inside a step, `schedule` is its value there."""

    total_steps: ArrayLike | None
    schedule: Any
    max_step_size: ArrayLike | None

    def check(self) -> None:
        """Raises if one is invalid."""
        _annealing.check(self.total_steps, self.schedule)
        if self.max_step_size is not None:
            _arguments.check_positive("max_step_size", self.max_step_size, ", or None")


class _Inputs(NamedTuple):
    """A step's gradient and parameters in working form."""

    grads: Tree
    clipped_grads: Tree  # 0 if they are bad
    grad_norm: jax.Array  # and so is this
    unfrozen_norm: jax.Array  # without frozen leaves, unless all others' are 0
    is_good: jax.Array
    share_once_begun: jax.Array  # that the clip keeps; 0 until a gradient is not
    points: Tree


def decay_strengths(
    weight_decay: Any, mask: Any, state: RecipeState, params: Tree
) -> Tree | None:
    """Returns λ for each leaf in this step, or None. Decay needs `params` that fit."""
    like, dtype = state.path.anchor, state.last_factor.dtype
    found = _weight_decay.strengths(weight_decay, mask, params, like, state.step, dtype)
    if found is not None:
        _leaves.check_fit(_leaves.optimized(params, like), "params", like)
    return found


def update(
    base: optax.GradientTransformationExtraArgs,
    settings: Settings,
    strengths: Tree | None,
    grads: Tree,
    state: RecipeState,
    params: Tree,
    extra_args: dict[str, Any],
    *,
    is_ours: bool,
) -> tuple[Tree, RecipeState]:
    """Takes a step. `strengths` are those of any weight decay beside the base's.

    A base that `is_ours` goes downhill by about 1 at most, takes `kept_share`, and
    skips a bad gradient itself, so it can overwrite its state in place. Any other sees
    the clipped gradient, and its old state is held until its update proves finite.
    """
    like = state.path.anchor
    params = _leaves.optimized_if_any(params, like)
    factor = _arguments.evaluate(settings.schedule, state.step)
    settings = _arguments.host_numbers_as(
        state.last_factor.dtype, settings._replace(schedule=factor)
    )
    inputs = _prepare(grads, params, state.path, state.peak_grad_norm)
    # Outside our jitted halves, since extra arguments need not be arrays.
    if is_ours:
        share = inputs.share_once_begun
        proposal = base.update(inputs.grads, state.base_state, None, kept_share=share)
    else:
        shown = inputs.clipped_grads
        proposal = base.update(shown, state.base_state, inputs.points, **extra_args)
    return _settle(is_ours, settings, strengths, inputs, proposal, grads, state, params)


@jax.jit
def _prepare(
    grads: Tree, params: Tree, path: _displacement.OffsetState, peak_norm: jax.Array
) -> _Inputs:
    like = path.anchor
    grads = _leaves.working_copy(grads, "grads", like)
    norms = _blocks.norms("leaf", grads)
    norm = _blocks.norms("global", norms)
    is_good = jnp.isfinite(norm * norm)
    norm, norms = _zero_unless(is_good, (norm, norms))
    # A leaf that is frozen after us must not decide how the others are clipped.
    unfrozen = _blocks.norms("global", _zero_unless(~path.progress.is_frozen(), norms))
    unfrozen = jnp.where(unfrozen > 0, unfrozen, norm)
    share = jnp.where(is_good, _spikes.kept_share(peak_norm, unfrozen), 0)
    clipped = _blocks.multiply("global", share, _zero_unless(is_good, grads))
    points = None if params is None else _leaves.working_copy(params, "params", like)
    begun = jnp.where(norm + peak_norm > 0, share, 0)
    return _Inputs(grads, clipped, norm, unfrozen, is_good, begun, points)


@functools.partial(jax.jit, static_argnums=0)
def _settle(
    is_ours: bool,
    settings: Settings,
    strengths: Tree | None,
    inputs: _Inputs,
    proposal: tuple[Tree, optax.OptState],
    grads: Tree,
    state: RecipeState,
    params: Tree,
) -> tuple[Tree, RecipeState]:
    like = state.path.anchor
    direction = _leaves.working_copy(proposal[0], "the base's updates", like)
    direction = jax.tree.map(_leaves.computed_once, direction)
    pulls = _weight_decay.pulls(strengths, inputs.points, like)
    pulled = jax.tree.map(_weight_decay.pulled, direction, pulls)
    path = _displacement.suited_to(state.path, inputs.points)

    norms, live = _blocks.norms("leaf", pulled), inputs.is_good
    if not is_ours:
        live &= jnp.isfinite(jnp.sum(norms * norms))
    slopes, outward, squared_offsets = _displacement.products(
        path, inputs.points, inputs.grads, pulled
    )
    # Sums are masked, and not their terms, which XLA would then write to memory.
    norms, slopes, outward = _zero_unless(live, (norms, slopes, outward))

    done = state.step.astype(norms.dtype)
    idle = state.idle_steps.astype(norms.dtype)
    timing = _annealing.timing(settings.total_steps, settings.schedule, done, idle)
    last_bits = _last_bits(params, path.start_norms)
    progress, verdict = _progress.update(
        path.progress, squared_offsets, last_bits, done
    )
    reading = _rates.Reading(
        inputs.grad_norm,
        inputs.unfrozen_norm,
        slopes,
        squared_offsets,
        norms,
        last_bits,
        verdict,
    )
    is_early, state = state.learner.is_rising, state._replace(path=path)
    rates, state = _rates.learn(
        state, reading, timing, settings.max_step_size, has_units=not is_ours
    )

    # Unless the move waits for every sum that reads x, XLA copies x in each step.
    decayed = jnp.where(live & ~jnp.isnan(outward), timing.factor * rates, 0)
    spread = _blocks.spread("leaf", decayed, like)
    move = jax.tree.map(_move, spread, _zero_unless(live, direction), pulls)
    coarse, met_ceiling = _rounding.coarse(params, grads), state.met_ceiling
    largest_finite = _leaves.largest_finite((grads, like, coarse))
    if largest_finite < _learner.LARGEST_SIZE:  # too narrow for that limit
        offsets = _displacement.offsets(path, inputs.points)
        move, met = _rounding.within_range(move, offsets, largest_finite)
        met_ceiling |= met

    base_state, uphill_lead = proposal[1], state.uphill_lead
    if not is_ours:
        # Zeros before the first gradient would spoil a bias correction such as Adam's.
        has_begun = state.largest_grad_norm > 0
        base_state = optax.tree.where(live & has_begun, base_state, state.base_state)
        # Only the first steps tell: later ones may climb against weight decay.
        climb = jnp.sum(_blocks.dots(inputs.grads, direction))
        uphill_lead += jnp.sign(jnp.where(live & is_early, climb, 0))

    asked = decayed * (2 * outward + decayed * norms * norms)
    progress = progress._replace(last_asked=asked)
    path = path._replace(progress=optax.tree.where(live, progress, path.progress))
    phase = _summation.phase_after(state.step)
    return _rounding.as_updates(move, grads, coarse, phase), state._replace(
        base_state=base_state,
        path=_displacement.advance(path, move, inputs.points),
        last_factor=timing.factor,
        uphill_lead=uphill_lead,
        short_steps=_summation.count_if(
            live & jnp.any(verdict.is_short), state.short_steps
        ),
        bad_steps=_summation.count_if(~live, state.bad_steps),
        met_ceiling=met_ceiling,
    )


def _last_bits(params: Tree, norms: jax.Array) -> jax.Array:
    """Returns about the norm of a change by one last bit, for leaves of these norms."""
    epsilons = [float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(params)]
    return _blocks.per_leaf(epsilons, norms) * norms


def _move(
    rate: jax.Array, direction: jax.Array, pull: _weight_decay.Pull | None
) -> jax.Array:
    move = rate * direction
    return move if pull is None else move - _weight_decay.shrinkage(rate, pull)


def _zero_unless(flag: jax.Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, 0), tree)
