"""`autotune`: any Optax optimizer, at a learned rate."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _arguments, _leaves, _prefixes, _search
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._step_size import _annealing, _state, _step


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

    The parameters are kept in a ball around their start. Its radius grows while the
    slope $\langle g, x - x_0 \rangle$ is negative, which means that going farther would
    lower the loss, and shrinks otherwise. The rate $\eta$ makes a step a set share of
    that radius, and each update $u$ becomes $d_t \eta u$, projected onto the ball. The
    rate starts tiny, so it needs no warm-up. A gradient is clipped at twice the recent
    peak of its norm.

    This is an empirical recipe, adapted from Algorithm 1: no convergence theorem covers
    it. It adds one buffer like the parameters. A step whose gradient or update is not
    finite moves nothing and leaves the optimizer's state as it was, while our step
    count goes on. Numeric arguments may be traced, and are then not checked.

    Pass `params` to `update` if the optimizer needs them, or if anything changes the
    updates or the parameters between steps. Other keyword arguments go on to the
    optimizer. It sees leaves of at least float32, 0 for a parameter that is not finite,
    and a complex leaf as a real one with a last axis of length 2.

    Args:
        optimizer: One whose updates go downhill, such as `optax.adamw(1.0)`, with no
            schedule of its own. A bare `optax.scale_by_adam()` goes uphill: the rate
            then stays tiny, and `diagnostics` and `learning_rate` show it as negative.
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
        Orabona and Pál, [Parameter-free Stochastic Optimization of Variationally
        Coherent Functions](https://arxiv.org/abs/2102.00236), 2021.

        Cutkosky and Orabona, [Black-Box Reductions for Parameter-free Online Learning
        in Banach Spaces](https://arxiv.org/abs/1802.06293), 2018.
    """
    _arguments.check_optimizer(
        optimizer, "built with learning rate 1, such as optax.adam(1.0)"
    )
    _annealing.check(total_steps, schedule)
    if max_step_size is not None:
        _arguments.check_positive("max_step_size", max_step_size, ", or None")
    base = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> _state.AutotuneState:
        params = _leaves.checked_params(params)
        _for_each_leaf(multipliers, params)  # so that a misfit is reported at once
        kinds = _state.kinds_of(_choice.roles(params, None))
        points, state = _state.without_base(kinds, params)
        base_state = base.init(points)
        _warn_if_schedule_free(base_state)
        return state._replace(base_state=base_state)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _state.AutotuneState]:
        refuse_if_retired(state)
        _leaves.check_fit(updates, "grads", state.path.anchor)
        params = _leaves.optimized_if_any(params, state.path.anchor)
        settings = _step.Settings(
            total_steps,
            _arguments.evaluate(schedule, state.count),
            max_step_size,
            _for_each_leaf(multipliers, updates if params is None else params),
        )
        settings = _arguments.host_numbers_as(state.last_factor.dtype, settings)
        inputs = _step.prepare(
            settings.multipliers, updates, params, state.path, state.peak_grad_norm
        )
        # Outside our jitted halves, since extra arguments need not be arrays.
        proposal = base.update(
            inputs.grads, state.base_state, inputs.points, **extra_args
        )
        return _step.finish(settings, inputs, proposal, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def _for_each_leaf(multipliers: Any, params: Tree) -> list[Any] | None:
    if multipliers is None:
        return None
    found = _prefixes.for_each_leaf(
        "multipliers", "numbers", multipliers, params, params
    )
    for path, number in jax.tree.leaves_with_path(found):
        name = f"multipliers{jax.tree_util.keystr(path)}"
        _arguments.check_non_negative(name, number)
    return jax.tree.leaves(found)


def _warn_if_schedule_free(state: optax.OptState) -> None:
    if _search.contains(state, (optax.contrib.ScheduleFreeState,)):
        warnings.warn(
            "A schedule-free optimizer keeps an iterate of its own, which autotune "
            "cannot rescale, so its evaluation parameters will be wrong. For a run "
            "with no horizon, use autotune(optax.adamw(1.0)) or auto_muon().",
            stacklevel=3,
        )
