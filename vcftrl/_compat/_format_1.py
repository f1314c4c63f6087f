"""The state of `auto` in format 1, which pickles and checkpoints may still hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._compat import _format_3
from vcftrl._numerics import _blocks
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, RetiredState, refuse_if_retired
from vcftrl._step_size._state import AutotuneState


class PerLearner(NamedTuple):
    """A number for the learner of the whole tree, and a vector for the leaves'."""

    whole: jax.Array
    leaves: jax.Array


@RetiredState.register
class AutoState(NamedTuple):
    """`diagnostics` reads it as it is, and `upgrade_state` converts it."""

    learners: Any
    bets: PerLearner
    best_bets: PerLearner
    bound: Tree
    momentum: Tree
    offset: Tree
    ceiling: jax.Array  # on each coordinate's offset
    max_grad_norm: jax.Array
    skipped_steps: jax.Array

    def upgraded(self) -> AutotuneState:
        """Converts one run's state, by way of format 3."""
        zeros, fields = jnp.zeros_like(self.bets.leaves), _format_3.WatchState._fields
        watch = _format_3.WatchState(*[zeros] * len(fields))
        farthest = _blocks.largest(_blocks.norms("coordinate", self.offset))
        return _format_3.AutoStateV2(
            learner=_format_3.LearnerState(*_recast(self[:3], PerLearner, tuple)),
            path=_format_3.PathState(self.offset, watch, 0 * self.skipped_steps),
            recent_max=self.bound,
            mean_push=self.momentum,
            last_factor=jnp.zeros_like(self.ceiling),
            largest_grad_norm=self.max_grad_norm,
            bad_steps=self.skipped_steps,
            met_ceiling=farthest >= self.ceiling,
        ).upgraded()

    def report(self) -> Diagnostics:
        return self.upgraded().report()

    def learning_rate(self) -> None:
        refuse_if_retired(self)  # it did not record the decay


def layout(fresh: AutotuneState) -> AutoState:
    """Returns the tree that format 1 had for the same parameters, for its shapes."""
    later: Any = _format_3.layout(fresh)
    learners, bets, best_bets = _recast(later.learner, tuple, PerLearner._make)
    return AutoState(
        learners=learners,
        bets=bets,
        best_bets=best_bets,
        bound=later.recent_max,
        momentum=later.mean_push,
        offset=later.path.anchor,
        ceiling=later.last_factor,
        max_grad_norm=later.largest_grad_norm,
        skipped_steps=later.bad_steps,
    )


def _recast(tree: Tree, kind: type, make: Callable[[Any], Any]) -> Tree:
    def is_pair(node: Any) -> bool:
        return type(node) is kind and len(node) == 2  # type: ignore[arg-type]

    return jax.tree.map(lambda x: make(x) if is_pair(x) else x, tree, is_leaf=is_pair)
