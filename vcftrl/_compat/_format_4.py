"""The recipes' state in format 4, which pickles and checkpoints may hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._compat import _resumed
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, RetiredState
from vcftrl._paper._algorithm1 import vcftrl
from vcftrl._step_size._state import AutotuneState

_BETS = 5  # one for each kind of leaf, and the last for the whole tree


class BetsState(NamedTuple):
    """Copies of Algorithm 1, and their iterates."""

    bettors: Any
    iterates: jax.Array


class LearnerState(NamedTuple):
    """Vectors with an entry for each bet."""

    bets: BetsState
    usual_slopes: jax.Array
    largest_slopes: jax.Array
    mean_votes: jax.Array
    carried_votes: jax.Array
    rounds_for_less: jax.Array  # 0 while the rate was rising


class ProgressState(NamedTuple):
    """Vectors with an entry for each leaf."""

    squared_offsets: jax.Array  # before the latest move
    last_asked: jax.Array  # the change that it made
    net_asked: jax.Array
    net_granted: jax.Array
    gross_asked: jax.Array
    gross_granted: jax.Array
    best_share: jax.Array


class OffsetState(NamedTuple):
    """The offset from the start."""

    anchor: Tree
    is_anchored: jax.Array
    start_norms: jax.Array
    start_scales: jax.Array
    progress: ProgressState


class LeafGauges(NamedTuple):
    """Vectors with an entry for each leaf."""

    kinds: jax.Array
    largest_updates: jax.Array
    risen_offsets: jax.Array
    last_rates: jax.Array


@RetiredState.register
class RecipeState(NamedTuple):
    """It can be read as it is, and `upgraded` converts one run's."""

    base_state: Any
    format_for_upgrade_state: jax.Array
    learner: LearnerState
    path: OffsetState
    gauges: LeafGauges
    unit: jax.Array
    last_factor: jax.Array
    idle_steps: jax.Array
    uphill_lead: jax.Array
    usual_grad_norm: jax.Array
    peak_grad_norm: jax.Array
    largest_grad_norm: jax.Array
    short_steps: jax.Array
    bad_steps: jax.Array
    met_ceiling: jax.Array

    @property
    def kinds(self) -> jax.Array:
        return self.gauges.kinds

    def upgraded(self) -> AutotuneState:
        path, progress = self.path, self.path.progress
        run = _resumed.Run(
            base_state=self.base_state,
            step=self.learner.bets.bettors.step,
            idle_steps=self.idle_steps,
            is_rising=self.learner.rounds_for_less[-1] == 0,
            anchor=path.anchor,
            is_anchored=path.is_anchored,
            start_norms=path.start_norms,
            squared_offsets=jnp.maximum(
                progress.squared_offsets + progress.last_asked, 0
            ),
            kinds=self.kinds,
            rates=self.gauges.last_rates,
            last_factor=self.last_factor,
            uphill_lead=self.uphill_lead,
            peak_grad_norm=self.peak_grad_norm,
            largest_grad_norm=self.largest_grad_norm,
            clipped_steps=self.short_steps,
            bad_steps=self.bad_steps,
            met_ceiling=self.met_ceiling,
        )
        return _resumed.resumed(run)

    def report(self) -> Diagnostics:
        return self.upgraded().report()

    def learning_rate(self) -> jax.Array:
        return self.upgraded().learning_rate()

    def learning_rates(self) -> dict[str, jax.Array]:
        return self.upgraded().learning_rates()


class AutoRecipeState(RecipeState):
    """That of `auto`."""

    __slots__ = ()


def layout(fresh: AutotuneState) -> RecipeState:
    """Returns the tree that format 4 had for the same optimizer, for its shapes."""
    scalar, count, vector = fresh.last_factor, fresh.count, fresh.path.start_sizes
    bets: Any = _resumed.unplaced(scalar, _BETS)
    algorithm = vcftrl(1.0, schedule=1.0, blocks="coordinate")
    bettors = jax.eval_shape(_resumed.for_each_run(algorithm.init, scalar), bets)
    rounds: Any = _resumed.unplaced(count, _BETS)
    progress = ProgressState(*[vector] * len(ProgressState._fields))
    anchor, is_anchored = fresh.path.anchor, fresh.path.is_anchored
    return RecipeState(
        base_state=_resumed.earlier_base(fresh),
        format_for_upgrade_state=count,
        learner=LearnerState(BetsState(bettors, bets), bets, bets, bets, bets, rounds),
        path=OffsetState(anchor, is_anchored, vector, vector, progress),
        gauges=LeafGauges(fresh.kinds, vector, vector, vector),
        unit=scalar,
        last_factor=scalar,
        idle_steps=count,
        uphill_lead=scalar,
        usual_grad_norm=scalar,
        peak_grad_norm=scalar,
        largest_grad_norm=scalar,
        short_steps=count,
        bad_steps=count,
        met_ceiling=fresh.met_ceiling,
    )
