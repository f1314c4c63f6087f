"""The running mean of the iterates, which most of the guarantees are about."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _leaves, _rounding, _summation
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._search import find_state


class AverageState(NamedTuple):
    """The state of `track_average`. The mean is `average + residual`."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; hides tuple.count
    phase: jax.Array  # for `_summation.add`
    total_weight: jax.Array
    average: Tree  # in the parameters' dtypes
    residual: Tree  # what those dtypes round away, which late steps mostly consist of


@jax.jit
def _init(params: Tree) -> AverageState:
    residual = _leaves.working_zeros(params)
    return AverageState(
        count=jnp.zeros((), jnp.int32),
        phase=_summation.first_phase(),
        total_weight=jnp.zeros((), _leaves.working_dtype(residual)),
        # A copy, so that parameters and state can be donated together.
        average=jax.tree.map(lambda x: jnp.array(x, x.dtype, copy=True), params),
        residual=residual,
    )


@jax.jit
def _update(given: ArrayLike, params: Tree, state: AverageState) -> AverageState:
    weight = _arguments.as_real(given, state.total_weight.dtype)
    weight = jnp.where(jnp.isfinite(weight) & (weight > 0), weight, 0)
    total_weight = _summation.add(state.total_weight, weight, state.phase)
    # Until a step has had weight, the mean is simply the latest point.
    is_first = state.total_weight == 0
    share = weight / jax.lax.select(is_first, jnp.ones_like(weight), total_weight)

    points = _leaves.working_copy(params, "params", state.residual)
    old = _leaves.working_copy(state.average, "average", state.residual)
    old = jax.tree.map(lambda x, mean: jnp.where(is_first, x, mean), points, old)
    changes = jax.tree.map(
        lambda x, mean, rest: rest + share.astype(x.dtype) * (x - mean - rest),
        points,
        old,
        state.residual,
    )
    exact = jax.tree.map(jnp.add, old, changes)
    rounded = jax.tree.map(_rounding.nearest, exact, state.average)
    return AverageState(
        count=jnp.asarray(optax.safe_increment(state.count)),
        phase=_summation.next_phase(state.phase),
        total_weight=total_weight,
        average=_leaves.cast_like(rounded, state.average),
        residual=jax.tree.map(lambda c, new, o: c - (new - o), changes, rounded, old),
    )


def track_average(
    weights: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Tracks $\sum_t w_t x_t / \sum_t w_t$ over the points where gradients were taken.

    Chain it after any optimizer and pass `params` to `update`. It leaves the updates
    as they are. After $T$ steps the mean covers $x_1, \dots, x_T$: the start is in it,
    and the newest parameters are not yet. The state holds two parameter-sized buffers,
    the mean and its rounding error, so that long and half-precision runs stay accurate.

    Args:
        weights: An Optax schedule for $w_t \ge 0$, whose first step is count 0, or
            `None` for the uniform mean. The weighted bounds use the optimizer's own
            schedule, such as `vcftrl.schedules.polynomial(alpha)`. A negative or
            non-finite value counts as 0.

    Returns:
        A transformation whose state `vcftrl.averaged_params` reads.

    Examples:
        >>> import jax.numpy as jnp, optax, vcftrl
        >>> optimizer = optax.chain(optax.sgd(1.0), vcftrl.track_average())
        >>> x = jnp.zeros(())
        >>> state = optimizer.init(x)
        >>> for _ in range(3):  # gradients are taken at 0, 1 and 2
        ...     update, state = optimizer.update(-1.0, state, x)
        ...     x = optax.apply_updates(x, update)
        >>> print(vcftrl.averaged_params(state))
        1.0
    """
    schedule = 1.0 if weights is None else weights
    if not callable(schedule):
        _arguments.check_non_negative("weights", schedule, ", a schedule or None")

    def init(params: optax.Params) -> AverageState:
        return _init(_leaves.checked_params(params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AverageState]:
        points = _leaves.required(params, state.residual, "track_average")
        weight = _arguments.evaluate(schedule, state.count)
        weight = _arguments.host_numbers_as(state.total_weight.dtype, weight)
        return updates, _update(weight, points, state)

    return optax.GradientTransformationExtraArgs(init, update)


def averaged_params(state: optax.OptState) -> optax.Params:
    """Returns the mean kept by `track_average`, with the parameters' tree and dtypes.

    Args:
        state: An optimizer state with one `track_average` anywhere inside.

    Raises:
        ValueError: If there is none, or more than one.
    """
    return find_state(state, (AverageState,), "vcftrl.track_average").average
