"""Scales the updates of a base optimizer by rates that Algorithm 1 learns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds._kinds import Kind, Role
from vcftrl._numerics import (
    _arguments,
    _blocks,
    _leaves,
    _rounding,
    _summation,
)
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter
from vcftrl._recipes import _weight_decay
from vcftrl._step_size import _annealing, _displacement, _learner, _per_kind_rates


class LeafStatistics(NamedTuple):
    """Vectors with an entry for each leaf."""

    kinds: jax.Array  # leaves of a kind share a rate
    largest_grads: jax.Array  # ‖g‖
    largest_updates: jax.Array  # ‖u‖, for the base's update u
    last_rates: jax.Array  # before decay
    last_pushes: jax.Array  # ⟨the latest move, x − x_0⟩


@Reporter.register
class ScalingState(NamedTuple):
    """The state of `autotune` and `auto_muon`."""

    base_state: optax.OptState
    falling: _per_kind_rates.FallingState
    path: _displacement.PathState
    gauges: LeafStatistics
    last_factor: jax.Array  # d_t
    uphill_lead: jax.Array  # early steps in which u went uphill, less those downhill
    largest_grad_norm: jax.Array
    bad_steps: jax.Array
    met_ceiling: jax.Array

    @property
    def step(self) -> jax.Array:
        """The number of updates so far."""
        return self.falling.learner.step

    def report(self) -> Diagnostics:
        return Diagnostics(
            step=self.step,
            distance=self.path.distance(),
            effective_step_size=self._signed_rate(),
            grad_bound=jnp.full_like(self.largest_grad_norm, jnp.inf),
            max_grad_norm=self.largest_grad_norm,
            clipped_steps=self.path.short_steps,
            skipped_steps=self.bad_steps,
            saturated=_per_kind_rates.overflowed(self.falling) | self.met_ceiling,
        )

    def learning_rate(self) -> jax.Array:
        return self.last_factor * self._signed_rate()

    def _signed_rate(self) -> jax.Array:
        # The matrices' rate, or that of the next kind that the tree has.
        rate = self.gauges.last_rates[jnp.argmin(self.gauges.kinds)]
        return jnp.where(self.uphill_lead > 0, -rate, rate)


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


def init(
    base: optax.GradientTransformation, roles: Sequence[Role], params: Tree
) -> ScalingState:
    """Returns the state for a base optimizer, with a rate for each kind of leaf."""
    kinds = np.array([role.kind.value for role in roles] or [0], np.int8)
    points, state = _init(kinds, params)
    return state._replace(base_state=base.init(points))


@jax.jit
def _init(kinds: ArrayLike, params: Tree) -> tuple[Tree, ScalingState]:
    zeros = _leaves.working_zeros(params)
    scalar, vector = _blocks.zeros("global", zeros), _blocks.zeros("leaf", zeros)
    return _leaves.working_copy(params, "params", zeros), ScalingState(
        base_state=None,
        falling=_per_kind_rates.init(len(Kind), zeros),
        path=_displacement.init(zeros),
        gauges=LeafStatistics(jnp.asarray(kinds), vector, vector, vector, vector),
        last_factor=scalar,
        uphill_lead=scalar,
        largest_grad_norm=scalar,
        bad_steps=jnp.zeros((), jnp.int32),
        met_ceiling=jnp.zeros((), bool),
    )


class _Inputs(NamedTuple):
    """A step's gradient and parameters in working form."""

    grads: Tree
    safe_grads: Tree  # 0 if they are bad
    grad_norms: jax.Array
    is_good: jax.Array
    points: Tree


def update(
    base: optax.GradientTransformationExtraArgs,
    settings: Settings,
    strengths: Tree | None,
    grads: Tree,
    state: ScalingState,
    params: Tree,
    extra_args: dict[str, Any],
    base_skips: bool = False,
) -> tuple[Tree, ScalingState]:
    """Takes a step. `strengths` are those of any weight decay beside the base's.

    A base that skips bad gradients itself can overwrite its state in place. Any other
    is shown zeros instead, and its old state is held until its update proves finite.
    """
    like = state.path.anchor
    params = _leaves.optimized_if_any(params, like)
    factor = _arguments.evaluate(settings.schedule, state.step)
    settings = _arguments.host_numbers_as(
        state.last_factor.dtype, settings._replace(schedule=factor)
    )
    inputs = _prepare(grads, params, like)
    shown = inputs.grads if base_skips else inputs.safe_grads
    # Outside our jitted halves, since extra arguments need not be arrays.
    proposal = base.update(shown, state.base_state, inputs.points, **extra_args)
    if base_skips:
        state = state._replace(base_state=proposal[1])
    return _settle(settings, strengths, inputs, proposal, grads, state, params)


@jax.jit
def _prepare(grads: Tree, params: Tree, like: Tree) -> _Inputs:
    grads = _leaves.working_copy(grads, "grads", like)
    norms = _blocks.norms("leaf", grads)
    is_good = jnp.isfinite(jnp.sum(norms * norms))
    safe_grads, norms = _zero_unless(is_good, (grads, norms))
    points = None if params is None else _leaves.working_copy(params, "params", like)
    return _Inputs(grads, safe_grads, norms, is_good, points)


@jax.jit
def _settle(
    settings: Settings,
    strengths: Tree | None,
    inputs: _Inputs,
    proposal: tuple[Tree, optax.OptState],
    grads: Tree,
    state: ScalingState,
    params: Tree,
) -> tuple[Tree, ScalingState]:
    like = state.path.anchor
    direction = _leaves.working_copy(proposal[0], "the base's updates", like)
    direction = jax.tree.map(_leaves.computed_once, direction)
    norms = _blocks.norms("leaf", direction)
    live = inputs.is_good & jnp.isfinite(jnp.sum(norms * norms))
    # Sums are masked, and not their terms, which XLA would then write to memory.
    norms = _zero_unless(live, norms)
    gauges = state.gauges._replace(
        largest_grads=jnp.maximum(state.gauges.largest_grads, inputs.grad_norms),
        largest_updates=jnp.maximum(state.gauges.largest_updates, norms),
    )

    done = state.step.astype(state.last_factor.dtype)
    factor, pace = _annealing.factor_and_pace(
        settings.total_steps, settings.schedule, done
    )
    sight = _sight(state, params, inputs.points)
    pulls = _weight_decay.pulls(strengths, inputs.points, like)
    pulled = jax.tree.map(_weight_decay.pulled, direction, pulls)
    survey = _displacement.survey(state.path, inputs.grads, sight, done, pulled)
    climb = jnp.sum(_blocks.dots(inputs.grads, direction))
    slopes, outward, climb = _zero_unless(live, (survey.slopes, survey.outward, climb))
    slopes = _backed(slopes, outward, gauges)

    # Bets are on the size of a step, so that they do not depend on the base's units.
    unit = _one_if_zero(jnp.max(gauges.largest_updates / _blocks.root_sizes(like)))
    falling, rates = _learn(
        state.falling, gauges.kinds, slopes, pace, settings.max_step_size, unit
    )
    decayed = jnp.where(live, factor * rates, 0)
    direction = _zero_unless(live, direction)
    move = jax.tree.map(_move, _blocks.spread("leaf", decayed, like), direction, pulls)

    coarse, met_ceiling = _rounding.coarse(params, grads), state.met_ceiling
    largest_finite = _leaves.largest_finite((grads, like, coarse))
    if largest_finite < _learner.LARGEST_RATE:  # too narrow for that limit
        move, met = _rounding.within_range(move, survey.offsets, largest_finite)
        met_ceiling |= met

    pushes = decayed * outward + jnp.square(decayed * norms)
    # Once the rate has grown, the sign was right. Later steps may climb against decay.
    climb = jnp.where(_per_kind_rates.has_grown(falling), 0, climb)
    phase = _summation.phase_after(falling.learner.step)
    return _rounding.as_updates(move, grads, coarse, phase), ScalingState(
        base_state=optax.tree.where(live, proposal[1], state.base_state),
        falling=falling,
        path=survey.advance(move),
        gauges=gauges._replace(last_rates=rates, last_pushes=pushes),
        last_factor=factor,
        uphill_lead=state.uphill_lead + jnp.sign(climb),
        largest_grad_norm=jnp.maximum(
            state.largest_grad_norm, _blocks.norms("global", inputs.grad_norms)
        ),
        bad_steps=_summation.count_if(~live, state.bad_steps),
        met_ceiling=met_ceiling,
    )


def _sight(
    state: ScalingState, params: Tree, points: Tree
) -> _displacement.Sight | None:
    if params is None:
        return None
    gauges = state.gauges
    return _displacement.Sight(
        points=points,
        resolutions=_displacement.resolutions(params, state.last_factor),
        step_sizes=gauges.last_rates
        * (gauges.largest_updates / _blocks.root_sizes(points)),
        factor=state.last_factor,
        push=lambda _: gauges.last_pushes,
    )


def _backed(slopes: jax.Array, outward: jax.Array, gauges: LeafStatistics) -> jax.Array:
    """Lets a slope ask for a larger rate only as far as the base still moves outward.

    Where weight decay holds a leaf back, going farther lowers the loss for ever, but
    no rate gets there. The base's updates then have no outward part on average.
    """
    backing = -gauges.largest_grads * (outward / _one_if_zero(gauges.largest_updates))
    return jnp.clip(backing, slopes, jnp.abs(slopes))


def _learn(
    state: _per_kind_rates.FallingState,
    kinds: jax.Array,
    slopes: jax.Array,
    pace: jax.Array,
    max_rate: ArrayLike | None,
    unit: jax.Array,
) -> tuple[_per_kind_rates.FallingState, jax.Array]:
    """Returns the next state, and each leaf's rate."""
    is_member = np.arange(len(Kind), dtype=np.int8)[:, None] == kinds[None]
    slopes = jnp.sum(jnp.where(is_member, slopes[None], 0), axis=1)
    cap = None if max_rate is None else as_real(max_rate, unit.dtype)
    state, sizes = _per_kind_rates.update(
        state, slopes, pace, None if cap is None else cap * unit
    )
    rates = jnp.sum(jnp.where(is_member, sizes[:, None], 0), axis=0) / unit
    return state, rates if cap is None else jnp.minimum(rates, cap)


def _move(
    rate: jax.Array, direction: jax.Array, pull: _weight_decay.Pull | None
) -> jax.Array:
    move = rate * direction
    return move if pull is None else move - _weight_decay.shrinkage(rate, pull)


def _zero_unless(flag: jax.Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, 0), tree)


def _one_if_zero(value: jax.Array) -> jax.Array:
    return jax.lax.select(value > 0, value, jnp.ones_like(value))
