"""`autotune`: any Optax optimizer, at a rate that Algorithm 1 learns."""

import warnings
from typing import Any

import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _arguments, _leaves, _search
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._recipes import _scaling, _state


def _warn_if_schedule_free(state: optax.OptState) -> None:
    if _search.contains(state, (optax.contrib.ScheduleFreeState,)):
        warnings.warn(
            "A schedule-free optimizer keeps an iterate of its own, which autotune "
            "cannot rescale, so its evaluation parameters will be wrong. For a run "
            "with no horizon, use autotune(optax.adamw(1.0)) or auto_muon().",
            stacklevel=3,
        )


def autotune(
    optimizer: optax.GradientTransformation,
    total_steps: ArrayLike | None = None,
    *,
    schedule: optax.ScalarOrSchedule | None = None,
    max_step_size: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Learns the rate of an Optax optimizer that was built with learning rate 1.

    Each of the optimizer's updates $u$ becomes $d_t \eta u$. Kernels, embeddings, heads
    and vectors each get their own $\eta$, within ten times of each other.
    One-dimensional copies of Algorithm 1 bet on them, from the slope
    $\langle g, x - x_0 \rangle$, which is negative while going farther would lower the
    loss. The rate starts tiny and grows, so it needs no warm-up, and it can rise or
    fall for the whole run. A gradient is clipped at ten times its usual norm.

    This is an empirical recipe: no convergence theorem covers it. It adds one buffer of
    the parameters' size. A step whose gradient or update is not finite moves nothing
    and leaves the optimizer's state as it was, while our step count goes on. Numeric
    arguments may be traced, and are then not checked.

    Pass `params` to `update` if the optimizer needs them, or if anything changes the
    updates or the parameters between steps. Other keyword arguments go on to the
    optimizer. It sees leaves of at least float32, and a complex leaf as a real one with
    a last axis of length 2.

    Args:
        optimizer: One whose updates go downhill, such as `optax.adamw(1.0)`, with no
            schedule of its own. A bare `optax.scale_by_adam()` goes uphill: the rate
            then stays tiny, and `diagnostics` and `learning_rate` show it as negative.
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` gives $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for
            a run that may stop at any time.
        schedule: An Optax schedule for $d_t$, in place of the built-in decay, as in
            `auto`.
        max_step_size: A cap on $\eta$, in the units of the optimizer's learning rate.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> optimizer = vcftrl.autotune(optax.adam(1.0), total_steps=300)
        >>> @jax.jit
        ... def step(x, state):
        ...     update, state = optimizer.update(2 * (x - 100), state, x)
        ...     return optax.apply_updates(x, update), state
        >>> x = jnp.zeros(())
        >>> state = optimizer.init(x)
        >>> for _ in range(300):
        ...     x, state = step(x, state)
        >>> print(f"{x:.0f}")
        100

    References:
        Orabona and Pál, [Parameter-free Stochastic Optimization of Variationally
        Coherent Functions](https://arxiv.org/abs/2102.00236), 2021.
    """
    _arguments.check_optimizer(
        optimizer, "built with learning rate 1, such as optax.adam(1.0)"
    )
    base = optax.with_extra_args_support(optimizer)
    settings = _scaling.Settings(total_steps, schedule, max_step_size)
    settings.check()

    def init(params: optax.Params) -> _state.RecipeState:
        params = _leaves.checked_params(params)
        state = _state.init(base, _choice.roles(params, None), params)
        _warn_if_schedule_free(state.base_state)
        return state

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _state.RecipeState]:
        refuse_if_retired(state)
        return _scaling.update(
            base, settings, None, updates, state, params, extra_args, is_ours=False
        )

    return optax.GradientTransformationExtraArgs(init, update)
