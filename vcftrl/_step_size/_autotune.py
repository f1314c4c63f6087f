"""`autotune`: any Optax optimizer, at a learned rate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _arguments, _leaves, _prefixes, _search
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._step_size import _step
from vcftrl._step_size._autotune_state import AutotuneState, without_base


def autotune(
    optimizer: optax.GradientTransformation,
    total_steps: ArrayLike | None = None,
    *,
    schedule: optax.ScalarOrSchedule | None = None,
    max_step_size: ArrayLike | None = None,
    multipliers: Tree | Callable[[optax.Params], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Learns the rate of an Optax optimizer that was built with learning rate 1.

    Change `optax.adamw(schedule)` to `autotune(optax.adamw(1.0), total_steps)`.

    It keeps the parameters in a ball around their start, whose radius grows while going
    farther would lower the loss. The rate $\eta$ makes a step a set share of that
    radius. It starts tiny, so it needs no warm-up. This is an empirical recipe, adapted
    from Algorithm 1: no convergence theorem covers it.

    `update` needs `params`, and passes other keyword arguments on. An entry whose
    gradient is exactly 0 stays where it is. A spike in the gradient is clipped, and a
    step that is not finite is skipped. Traced arguments are not checked.

    Args:
        optimizer: Such as `optax.adamw(1.0)`, with no schedule of its own. One that
            goes uphill, as a bare `optax.scale_by_adam()` does, is turned round.
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` gives $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for
            a run that may stop at any time.
        schedule: An Optax schedule for $d_t$, in place of the built-in decay, also
            after `total_steps`. Only its fall from its peak so far counts, so one that
            was written for AdamW will do. The first step is count 0, and a negative or
            non-finite value counts as 0.
        max_step_size: A cap on $\eta$, in the units of the optimizer's learning rate.
        multipliers: Factors on $\eta$ for groups of parameters, where 0 freezes one: a
            prefix of the parameters' tree, or a function from them to such a prefix.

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
        Cutkosky and Orabona, [Black-Box Reductions for Parameter-free Online Learning
        in Banach Spaces](https://arxiv.org/abs/1802.06293), 2018.
    """
    _arguments.check_optimizer(
        optimizer, "built with learning rate 1, such as optax.adam(1.0)"
    )
    return around(optimizer, total_steps, schedule, max_step_size, multipliers)


def around(
    optimizer: optax.GradientTransformation,
    total_steps: Any,
    schedule: Any,
    max_step_size: Any,
    multipliers: Any,
    matrices: Any = None,
    shown: Callable[[Tree, Tree], Tree] = lambda working, _: working,
) -> optax.GradientTransformationExtraArgs:
    """Is `autotune`, with a choice of matrices and a form of trees for the base."""
    _arguments.check_total_steps(total_steps)
    if schedule is not None and not callable(schedule):
        _arguments.check_non_negative("schedule", schedule, ", a schedule or None")
    if max_step_size is not None:
        _arguments.check_positive("max_step_size", max_step_size, ", or None")
    cap = math.inf if max_step_size is None else max_step_size
    base = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> AutotuneState:
        params = _leaves.checked_params(params)
        _prefixes.factors("multipliers", multipliers, params)  # to check them at once
        points, state = without_base(_choice.kinds(params, matrices), params)
        base_state = base.init(shown(points, params))
        if _search.contains(base_state, (optax.contrib.ScheduleFreeState,)):
            raise ValueError(
                "autotune cannot rescale the iterate that a schedule-free optimizer "
                "keeps. For a run with no horizon, use autotune(optax.adamw(1.0))."
            )
        return state._replace(base_state=base_state)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AutotuneState]:
        refuse_if_retired(state)
        _leaves.check_fit(updates, "grads", state.path.anchor)
        params = _leaves.required(params, state.path.anchor, "autotune")
        given = _arguments.evaluate(schedule, state.count)
        factors = _prefixes.factors("multipliers", multipliers, params)
        settings = _step.Settings(total_steps, given, cap, factors)
        settings = _arguments.host_numbers_as(state.last_factor.dtype, settings)
        inputs = _step.prepare(settings.multipliers, updates, params, state)
        grads, points = shown(inputs.grads, updates), shown(inputs.points, updates)
        # Outside our jitted halves, since extra arguments need not be arrays.
        proposal = base.update(grads, state.base_state, points, **extra_args)
        return _step.finish(settings, inputs, proposal, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)
