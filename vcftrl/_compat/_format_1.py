"""The state of `auto` in format 1, which pickles and checkpoints may still hold."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, RetiredState
from vcftrl._step_size import _learner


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

    def learner(self) -> _learner.LearnerState:
        """Returns the learner's state in today's layout."""
        return _learner.LearnerState(*_recast(self[:3], PerLearner, tuple))

    def at_ceiling(self) -> jax.Array:
        """Returns whether an offset is being held back from overflow."""
        return _blocks.largest(_blocks.norms("coordinate", self.offset)) >= self.ceiling

    def report(self) -> Diagnostics:
        learner = self.learner()
        return Diagnostics(
            step=learner.step,
            distance=_blocks.total_norm(self.offset),
            effective_step_size=jnp.max(_learner.step_sizes(learner)),
            grad_bound=_blocks.largest(self.bound),
            max_grad_norm=self.max_grad_norm,
            clipped_steps=jnp.zeros_like(self.skipped_steps),
            skipped_steps=self.skipped_steps,
            saturated=_learner.overflowed(learner) | self.at_ceiling(),
        )

    def learning_rate(self) -> jax.Array:
        self.refuse()

    def refuse(self) -> NoReturn:
        raise TypeError(
            "This state of auto was saved in an earlier format. Convert it once, with "
            "state = vcftrl.upgrade_state(state, optimizer.init(params), params)."
        )


def name_pairs(learner: _learner.LearnerState) -> tuple[Any, PerLearner, PerLearner]:
    """Returns the first three fields, from the learner's state in today's layout."""
    return _recast(learner, tuple, PerLearner._make)


def _recast(tree: Tree, kind: type, make: Callable[[Any], Any]) -> Tree:
    def is_pair(node: Any) -> bool:
        return type(node) is kind and len(node) == 2  # type: ignore[arg-type]

    return jax.tree.map(lambda x: make(x) if is_pair(x) else x, tree, is_leaf=is_pair)
