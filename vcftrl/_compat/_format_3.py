"""The recipes' states in formats 2 and 3, which pickles and checkpoints may hold.

Each class can be read as it is, and has an `upgraded` that converts one run's state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl._compat import _resumed
from vcftrl._directions._peak_scaled import AveragesState
from vcftrl._leaf_kinds import _choice
from vcftrl._leaf_kinds._kinds import Kind
from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, RetiredState
from vcftrl._paper._algorithm1 import vcftrl
from vcftrl._recipes._auto import StateOfAuto
from vcftrl._step_size import _radius, _state

ANCHORED = 3  # the mode of a leaf whose buffer held x_0
_LARGEST_RATE = 1e18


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

    @property
    def kinds(self) -> jax.Array:
        return self.gauges.kinds

    def upgraded(self) -> _state.AutotuneState:
        learner, off_peak = self.falling
        run = _run(self, learner, self.kinds, self.gauges.last_rates, off_peak == 0)
        return _resumed.resumed(
            run._replace(base_state=self.base_state, uphill_lead=self.uphill_lead)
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

    def upgraded(self) -> _state.AutotuneState:
        whole, leaves = self.learner.best_bets
        whole = jnp.minimum(whole, _LARGEST_RATE)
        sizes = jnp.clip(100 * leaves, whole / 10, whole)
        kinds = jnp.asarray(_state.kinds_of(_choice.roles(self.recent_max, None)))
        run = _run(self, self.learner, kinds, sizes, self.learner.bets[0] >= whole)
        means = _blocks.multiply("leaf", 1 / sizes, self.mean_push)
        averages = AveragesState(run.step - self.bad_steps, self.recent_max, means)
        return _resumed.resumed(run._replace(base_state=averages))

    def report(self) -> Diagnostics:
        return self.upgraded().report()

    def learning_rate(self) -> jax.Array:
        return self.upgraded().learning_rate()

    def learning_rates(self) -> dict[str, jax.Array]:
        return self.upgraded().learning_rates()


def _run(
    old: ScalingState | AutoStateV2,
    learner: LearnerState,
    kinds: jax.Array,
    rates: jax.Array,
    is_rising: jax.Array,
) -> _resumed.Run:
    """Returns what both classes know, with no base."""
    anchor, watch, short_steps = old.path
    is_anchored = watch.mode == ANCHORED
    norms = _blocks.norms("leaf", _leaves.widened(anchor))
    zero = jnp.zeros_like(old.last_factor)
    return _resumed.Run(
        base_state=None,
        step=learner.bettors.step,
        idle_steps=jnp.zeros_like(old.bad_steps),
        is_rising=is_rising,
        anchor=anchor,
        is_anchored=is_anchored,
        start_norms=jnp.where(is_anchored, norms, jnp.maximum(watch.start_norm, 0)),
        squared_offsets=jnp.square(jnp.where(is_anchored, watch.last_gauge, norms)),
        kinds=kinds,
        rates=jnp.where(rates > 0, rates, _radius.FIRST_STEP),  # 0 before any step
        last_factor=old.last_factor,
        uphill_lead=zero,
        peak_grad_norm=zero,
        largest_grad_norm=old.largest_grad_norm,
        clipped_steps=short_steps,
        bad_steps=old.bad_steps,
        met_ceiling=old.met_ceiling | learner.overflowed(),
    )


def layout(fresh: _state.AutotuneState) -> ScalingState | AutoStateV2:
    """Returns the tree that format 3 had for the same optimizer, for its shapes."""
    scalar, count, vector = fresh.last_factor, fresh.count, fresh.path.start_sizes
    watch = WatchState(*[vector] * len(WatchState._fields))._replace(
        mode=fresh.kinds,
        first_checksum=jax.ShapeDtypeStruct(vector.shape, jnp.uint32),  # type: ignore[arg-type]
    )
    path = PathState(fresh.path.anchor, watch, count)
    rest = fresh.largest_grad_norm, count, fresh.met_ceiling
    base = _resumed.earlier_base(fresh)
    if isinstance(fresh, StateOfAuto):
        learner = _learner_layout(scalar, vector.shape[-1])
        return AutoStateV2(learner, path, *base[1:], scalar, *rest)  # type: ignore[call-arg]
    falling = FallingState(_learner_layout(scalar, len(Kind)), count)
    gauges = LeafStatistics(fresh.kinds, vector, vector, vector, vector)
    return ScalingState(base, falling, path, gauges, scalar, scalar, *rest)


def _learner_layout(scalar: Any, groups: int) -> LearnerState:
    def init(scalar: jax.Array) -> LearnerState:
        bets = scalar, jnp.full(groups, scalar)
        bettors = vcftrl(None, schedule=1.0, blocks="coordinate").init(bets)
        return LearnerState(bettors, bets, bets)

    return jax.eval_shape(
        _resumed.for_each_run(init, scalar), _resumed.unplaced(scalar)
    )
