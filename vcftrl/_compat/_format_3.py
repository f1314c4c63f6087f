"""The recipes' states in formats 2 and 3, which pickles and checkpoints may hold.

Each class can be read as it is, and has an `upgraded` that converts one run's state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl._leaf_kinds import _choice
from vcftrl._leaf_kinds._kinds import Kind
from vcftrl._numerics import _blocks
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, RetiredState
from vcftrl._paper._algorithm1 import vcftrl
from vcftrl._recipes import _state
from vcftrl._recipes._auto import AutoRecipeState
from vcftrl._recipes._auto_direction import AveragesState
from vcftrl._recipes._muon_direction import MomentsState
from vcftrl._step_size import _displacement, _evidence, _learner, _progress

ANCHORED = 3  # the mode of a leaf whose buffer held x_0
_LARGEST_RATE = 1e18
# Of the steps past a run's peak, in which today's learner would have voted for less.
_SHARE_FOR_LESS = 0.3
_SHARE_WHILE_RISING = 0.1  # of ‖x − x_0‖², which those formats did not record then


class LearnerState(NamedTuple):
    """Copies of Algorithm 1. Bets come in pairs: the whole tree's, and a vector."""

    bettors: Any
    bets: Any
    best_bets: Any

    def overflowed(self) -> jax.Array:
        """Returns whether a slope or the whole tree's bet had outgrown the floats."""
        skipped = self.bettors.ftrl.skipped_steps > 0
        return skipped | (self.best_bets[0] >= _LARGEST_RATE)


class FallingState(NamedTuple):
    """The learner of `autotune` and `auto_muon`."""

    learner: LearnerState
    steps_off_peak: jax.Array


class WatchState(NamedTuple):
    """Vectors with an entry for each leaf, which told an edited leaf from the rest."""

    mode: jax.Array
    start_norm: jax.Array  # −1 if unknown
    first_norm: jax.Array
    first_checksum: jax.Array
    last_gauge: jax.Array  # ‖x − x_0‖ in an anchored leaf
    rounding: jax.Array
    least_drift: jax.Array
    asked: jax.Array
    granted: jax.Array
    best_share: jax.Array


class PathState(NamedTuple):
    """The offset from the start."""

    anchor: Tree
    watch: WatchState
    short_steps: jax.Array

    def upgraded(self) -> _displacement.OffsetState:
        """Keeps the buffer as it is."""
        is_anchored = self.watch.mode == ANCHORED
        norms = _blocks.norms("leaf", self.anchor)
        offsets = jnp.where(is_anchored, self.watch.last_gauge, norms)
        start = jnp.where(is_anchored, norms, jnp.maximum(self.watch.start_norm, 0))
        progress = _progress.init(jnp.zeros_like(norms))
        progress = progress._replace(squared_offsets=offsets * offsets)
        return _displacement.OffsetState(
            self.anchor, is_anchored, start, start, progress
        )


class LeafStatistics(NamedTuple):
    """Vectors with an entry for each leaf."""

    kinds: jax.Array
    largest_grads: jax.Array
    largest_updates: jax.Array
    last_rates: jax.Array
    last_pushes: jax.Array


@RetiredState.register
class ScalingState(NamedTuple):
    """The state of `autotune` and `auto_muon`."""

    base_state: optax.OptState
    falling: FallingState
    path: PathState
    gauges: LeafStatistics
    last_factor: jax.Array
    uphill_lead: jax.Array
    largest_grad_norm: jax.Array
    bad_steps: jax.Array
    met_ceiling: jax.Array

    def upgraded(self) -> _state.RecipeState:
        gauges, path = self.gauges, self.path.upgraded()
        unit = jnp.max(gauges.largest_updates / _blocks.root_sizes(path.anchor))
        is_muon = isinstance(self.base_state, MomentsState)
        sizes = gauges.last_rates if is_muon else gauges.last_rates * unit
        learner, off_peak = self.falling
        state = _resumed(self, learner, path, gauges.kinds, sizes, off_peak)
        return state._replace(
            base_state=self.base_state,
            gauges=state.gauges._replace(
                largest_updates=gauges.largest_updates, last_rates=gauges.last_rates
            ),
            unit=unit,
            uphill_lead=self.uphill_lead,
        )

    def report(self) -> Diagnostics:
        return self.upgraded().report()

    def learning_rate(self) -> jax.Array:
        return self.upgraded().learning_rate()

    def learning_rates(self) -> dict[str, jax.Array]:
        return self.upgraded().learning_rates()


@RetiredState.register
class AutoStateV2(NamedTuple):
    """The state of `auto`, which had a step size for each leaf."""

    learner: LearnerState
    path: PathState
    recent_max: Tree
    mean_push: Tree  # the mean of the gradients, each times its step size
    last_factor: jax.Array
    largest_grad_norm: jax.Array
    bad_steps: jax.Array
    met_ceiling: jax.Array

    def upgraded(self) -> AutoRecipeState:
        whole, leaves = self.learner.best_bets
        whole = jnp.minimum(whole, _LARGEST_RATE)
        sizes = jnp.clip(100 * leaves, whole / 10, whole)
        step = self.learner.bettors.step
        off_peak = jnp.where(self.learner.bets[0] < whole, step, 0)
        kinds = jnp.asarray(_state.kinds_of(_choice.roles(self.recent_max, None)))
        path = self.path.upgraded()
        state = _resumed(self, self.learner, path, kinds, sizes, off_peak)
        means = _blocks.multiply("leaf", 1 / sizes, self.mean_push)
        averages = AveragesState(step - self.bad_steps, self.recent_max, means)
        return AutoRecipeState(*state._replace(base_state=averages))

    def report(self) -> Diagnostics:
        return self.upgraded().report()

    def learning_rate(self) -> jax.Array:
        return self.upgraded().learning_rate()

    def learning_rates(self) -> dict[str, jax.Array]:
        return self.upgraded().learning_rates()


def _resumed(
    old: ScalingState | AutoStateV2,
    learner: LearnerState,
    path: _displacement.OffsetState,
    kinds: jax.Array,
    sizes: jax.Array,
    steps_off_peak: jax.Array,
) -> _state.RecipeState:
    """Returns a state with no base, in which each kind has its largest step size."""
    sizes = jnp.where(sizes > 0, sizes, _learner.FIRST_SIZE)  # 0 before the first step
    of_kinds = jnp.max(jnp.where(_evidence.members(kinds), sizes[:, None], 0), axis=0)
    rates = _evidence.of_leaves(kinds, of_kinds)
    of_kinds = jnp.where(of_kinds > 0, of_kinds, jnp.min(rates))
    rounds = jnp.ceil(_SHARE_FOR_LESS * steps_off_peak.astype(sizes.dtype))
    _, fresh = _state.without_base(kinds, path.anchor)
    return fresh._replace(
        learner=_learner.resumed(
            of_kinds[:-1], learner.bettors.step, rounds.astype(jnp.int32)
        ),
        path=path,
        gauges=fresh.gauges._replace(
            risen_offsets=_SHARE_WHILE_RISING * path.progress.squared_offsets,
            last_rates=rates,
        ),
        last_factor=old.last_factor,
        largest_grad_norm=old.largest_grad_norm,
        short_steps=old.path.short_steps,
        bad_steps=old.bad_steps,
        met_ceiling=old.met_ceiling | learner.overflowed(),
    )


def layout(fresh: _state.RecipeState) -> ScalingState | AutoStateV2:
    """Returns the tree that format 3 had for the same optimizer, for its shapes."""
    scalar, count, vector = fresh.unit, fresh.bad_steps, fresh.path.start_norms
    watch = WatchState(*[vector] * len(WatchState._fields))._replace(
        mode=fresh.gauges.kinds,
        first_checksum=jax.ShapeDtypeStruct(vector.shape, jnp.uint32),  # type: ignore[arg-type]
    )
    path = PathState(fresh.path.anchor, watch, count)
    rest = fresh.largest_grad_norm, count, fresh.met_ceiling
    base: Any = fresh.base_state
    if isinstance(fresh, AutoRecipeState):
        learner = _learner_layout(scalar, vector.shape[-1])
        return AutoStateV2(learner, path, *base[1:], scalar, *rest)  # type: ignore[call-arg]
    falling = FallingState(_learner_layout(scalar, len(Kind)), count)
    gauges = LeafStatistics(fresh.gauges.kinds, vector, vector, vector, vector)
    return ScalingState(base, falling, path, gauges, scalar, scalar, *rest)


def for_each_run(function: Callable, scalar: Any) -> Callable:
    """Maps `function` over the batch axes that one of a state's scalars has."""
    for _ in scalar.shape:
        function = jax.vmap(function)
    return function


def _learner_layout(scalar: Any, groups: int) -> LearnerState:
    def init(scalar: jax.Array) -> LearnerState:
        bets = scalar, jnp.full(groups, scalar)
        bettors = vcftrl(None, schedule=1.0, blocks="coordinate").init(bets)
        return LearnerState(bettors, bets, bets)

    unplaced = jax.ShapeDtypeStruct(scalar.shape, scalar.dtype)
    return jax.eval_shape(for_each_run(init, scalar), unplaced)
