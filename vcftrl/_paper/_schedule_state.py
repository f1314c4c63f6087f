"""a_t in Algorithm 1's rate a_t / G: its value in a step, and what a state keeps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl import schedules
from vcftrl._numerics import _arguments, _blocks, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._blocks import PerBlock
from vcftrl._numerics._gradients import infinite_if_zero
from vcftrl._paper._algorithm2 import FTRLState

_NAMED_SCHEDULES = ("polynomial", "adaptive")


class AdaptiveState(NamedTuple):
    """What the adaptive schedule depends on."""

    squared_sum: PerBlock  # Σ ‖g‖² / G²
    exponent: jax.Array  # α, under a name that an injected `alpha` does not share

    def values(self) -> PerBlock:
        """Returns each block's a_t for the coming step."""
        return jax.tree.map(
            lambda total: (2 + total) ** -self.exponent.astype(total.dtype),
            self.squared_sum,
        )


def apply_schedule(
    alpha: ArrayLike,
    given: ArrayLike | None,
    state: AdaptiveState | jax.Array,
    ftrl: FTRLState,
    shares: PerBlock,
) -> tuple[PerBlock, AdaptiveState | jax.Array]:
    """Returns each block's a_t and the schedule's next state. `shares` is ‖g‖ / G."""
    dtype = ftrl.max_grad_norm.dtype
    alpha = as_real(alpha, dtype)
    if isinstance(state, AdaptiveState):
        state = state._replace(exponent=alpha)
        squared_sum = jax.tree.map(
            lambda total, share: _summation.add(total, jnp.square(share), ftrl.phase),
            state.squared_sum,
            shares,
        )
        return state.values(), state._replace(squared_sum=squared_sum)
    if given is None:
        value = jnp.asarray(schedules.polynomial(alpha)(ftrl.count.astype(dtype)))
    else:
        value = _into_unit_interval(as_real(given, dtype))
    return _blocks.fill(value, shares), value


def _into_unit_interval(value: jax.Array) -> jax.Array:
    # Unlike `jnp.clip`, this maps NaN to 0 and keeps the derivative at 0 and 1.
    value = jax.lax.select(value >= 0, value, jnp.zeros_like(value))
    return jax.lax.select(value <= 1, value, jnp.ones_like(value))


def current(
    state: AdaptiveState | jax.Array, bound: PerBlock, like: PerBlock
) -> PerBlock:
    """Returns a_t / G for each block of `like`, as a state records them."""

    def per_block(values: Any) -> PerBlock:
        is_shared = isinstance(values, jax.Array) and values.ndim == 0
        return _blocks.fill(values, like) if is_shared else values

    values = state.values() if isinstance(state, AdaptiveState) else state
    return jax.tree.map(
        lambda value, g: value / infinite_if_zero(g),
        per_block(values),
        per_block(bound),
    )


def check_schedule(schedule: Any) -> None:
    """Raises unless `schedule` is a name, a number in [0, 1] or a function."""
    others = "a number in [0, 1] or an Optax schedule"
    if isinstance(schedule, str):
        _arguments.check_choice("schedule", schedule, _NAMED_SCHEDULES, f", {others}")
    elif not callable(schedule):
        wanted = f"'polynomial', 'adaptive', {others}"
        _arguments.check_number("schedule", schedule, lambda a: 0 <= a <= 1, wanted)
