"""What an optimizer state says about the run so far."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl import _auto, _blocks, _linearithmic
from vcftrl._auto import AutoState
from vcftrl._blocks import PerBlock
from vcftrl._custom import CustomState
from vcftrl._ftrl import FTRLState, RescaledFTRLState
from vcftrl._search import find_state
from vcftrl._vcftrl import AdaptiveState, VCFTRLState, infinite_if_zero


class Diagnostics(NamedTuple):
    """Scalars to log. With several blocks, sizes are the largest over blocks.

    Attributes:
        step: The number of updates, skipped ones included. It stops at 2³¹ − 1.
        distance: ‖x − x_0‖ over the whole tree, if the updates were applied unchanged.
        effective_step_size: The SGD learning rate that the optimizer now resembles:
            the rate on the gradient, times the ratio of x − x_0 to θ. For `auto`, the
            learned step size before decay, in the units of the parameters.
        grad_bound: The G in use, or infinity where nothing bounds the gradient.
        max_grad_norm: The largest finite norm of a block's gradient, before clipping.
        clipped_steps: The number of steps in which a block's gradient exceeded G.
        skipped_steps: The number of steps in which a block's gradient was not finite.
        saturated: Whether the offset from the start has ever been held back from
            overflow. The objective is then probably unbounded below.
    """

    step: jax.Array
    distance: jax.Array
    effective_step_size: jax.Array
    grad_bound: jax.Array
    max_grad_norm: jax.Array
    clipped_steps: jax.Array
    skipped_steps: jax.Array
    saturated: jax.Array


def diagnostics(state: optax.OptState) -> Diagnostics:
    """Reads the diagnostics of the vcftrl optimizer inside an optimizer state.

    It works under `jax.jit`. For a state batched by `jax.vmap`, each field has the
    batch's shape.

    Args:
        state: A state with one of this package's optimizers anywhere inside.

    Raises:
        ValueError: If there is none, or more than one.

    Examples:
        >>> import jax.numpy as jnp, vcftrl
        >>> optimizer = vcftrl.vcftrl(grad_bound=1.0)
        >>> state = optimizer.init(jnp.zeros(2))
        >>> _, state = optimizer.update(jnp.array([3.0, 4.0]), state)
        >>> report = vcftrl.diagnostics(state)
        >>> print(report.max_grad_norm, report.clipped_steps)
        5.0 1
    """
    return _report(find_state(state, tuple(_READERS), "a vcftrl optimizer"))


@jax.jit
def _report(state: Any) -> Diagnostics:
    reader = _READERS[type(state)]
    for _ in range(state.ftrl.count.ndim):
        reader = jax.vmap(reader)
    return reader(state)


def _read_rescaled_ftrl(state: RescaledFTRLState) -> Diagnostics:
    return _read_ftrl(state.ftrl, lambda gains: _blocks.fill(state.last_rate, gains))


def _read_vcftrl(state: VCFTRLState) -> Diagnostics:
    def rates(gains: PerBlock) -> PerBlock:
        schedule = state.schedule_state
        values = schedule.values() if isinstance(schedule, AdaptiveState) else schedule
        return jax.tree.map(
            lambda value, bound: value / infinite_if_zero(bound),
            _per_block(values, gains),
            _per_block(state.bound, gains),
        )

    return _read_ftrl(state.ftrl, rates)._replace(
        grad_bound=_blocks.largest(state.bound), clipped_steps=state.clipped_steps
    )


def _read_auto(state: AutoState) -> Diagnostics:
    learners = _read_vcftrl(state.learners)
    step_sizes = _auto.step_sizes(state.best_bets, state.offset)
    farthest = _blocks.largest(_blocks.norms("coordinate", state.offset))
    # The learners skip a round only when the slope that they are shown overflows.
    held_back = (learners.skipped_steps > 0) | (
        _blocks.largest(state.best_bets) >= _auto.LARGEST_RATE
    )
    return learners._replace(
        distance=_blocks.total_norm(state.offset),
        effective_step_size=_blocks.largest(step_sizes),
        grad_bound=_blocks.largest(state.bound),
        max_grad_norm=state.max_grad_norm,
        skipped_steps=state.skipped_steps,
        saturated=held_back | (farthest >= state.ceiling),
    )


def _read_ftrl(state: FTRLState, rates: Callable[[PerBlock], PerBlock]) -> Diagnostics:
    theta, regularizer = state.theta, state.regularizer_state
    if isinstance(regularizer, CustomState):
        distance, saturated = regularizer.distance, jnp.zeros((), bool)
        gains = distance / infinite_if_zero(_blocks.total_norm(theta))
    else:
        blocks = regularizer.blocks
        gains = _linearithmic.gains(_blocks.norms(blocks, theta), regularizer)
        distance = _blocks.total_norm(_blocks.multiply(blocks, gains, theta))
        saturated = regularizer.saturated
    step_sizes = jax.tree.map(jnp.multiply, gains, rates(gains))
    return Diagnostics(
        step=state.count,
        distance=distance,
        effective_step_size=_blocks.largest(step_sizes),
        grad_bound=jnp.full_like(distance, jnp.inf),
        max_grad_norm=state.max_grad_norm,
        clipped_steps=jnp.zeros_like(state.count),
        skipped_steps=state.skipped_steps,
        saturated=saturated,
    )


def _per_block(values: Any, like: PerBlock) -> PerBlock:
    is_shared = isinstance(values, jax.Array) and values.ndim == 0
    return _blocks.fill(values, like) if is_shared else values


_READERS: dict[type, Callable[[Any], Diagnostics]] = {
    AutoState: _read_auto,
    RescaledFTRLState: _read_rescaled_ftrl,
    VCFTRLState: _read_vcftrl,
}
