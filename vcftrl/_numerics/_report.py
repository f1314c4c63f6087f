"""What an optimizer's state says about its run, and how it offers to."""

from __future__ import annotations

import abc
from typing import NamedTuple

import jax

FORMAT = 6  # of the states that `init` returns; `upgrade_state` converts earlier ones
UPGRADE_ADVICE = (
    "Convert it once, with "
    "state = vcftrl.upgrade_state(state, optimizer.init(params), params)."
)


class Diagnostics(NamedTuple):
    """Scalars to log. With several blocks, sizes are the largest over blocks.

    Attributes:
        step: The number of updates, skipped ones included. It stops at 2³¹ − 1.
        distance: ‖x − x_0‖ over the whole tree, if the updates were applied unchanged.
            The recipes read it from the parameters, to within a step.
        effective_step_size: The SGD learning rate that the optimizer now resembles:
            the rate on the gradient, times the ratio of x − x_0 to θ. For a recipe,
            the learned rate before decay and multipliers. It is negative if the
            optimizer inside `autotune` goes uphill, and has been turned round.
        grad_bound: The G in use. It is infinity for `rescaled_ftrl` and the recipes.
        max_grad_norm: The largest finite norm of a block's gradient, before clipping.
        clipped_steps: The number of steps in which a block's gradient exceeded G.
            For a recipe, those in which the gradient was clipped as a spike.
        skipped_steps: The number of steps in which a block's gradient was not finite.
        saturated: Whether the offset from the start, or a learned rate, has ever been
            held back from overflow. The objective is then probably unbounded below.
    """

    step: jax.Array
    distance: jax.Array
    effective_step_size: jax.Array
    grad_bound: jax.Array
    max_grad_norm: jax.Array
    clipped_steps: jax.Array
    skipped_steps: jax.Array
    saturated: jax.Array


class Reporter(abc.ABC):
    """The state of one of our optimizers.

    A NamedTuple can have no other base, so it joins with `@Reporter.register`.
    """

    @abc.abstractmethod
    def report(self) -> Diagnostics:
        """Describes one run, with no batch axes."""

    @abc.abstractmethod
    def learning_rate(self) -> jax.Array:
        """Returns the rate of that run's latest step."""


class RetiredState(abc.ABC):  # noqa: B024
    """A state in an earlier release's layout, which only `upgrade_state` reads."""


def refuse_if_retired(state: object) -> None:
    """Raises an error that says how to convert such a state."""
    if isinstance(state, RetiredState):
        raise TypeError(f"This state was saved in an earlier format. {UPGRADE_ADVICE}")
