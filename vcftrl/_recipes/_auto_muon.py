"""`auto_muon`: Optax's Muon, at rates that Algorithm 1 learns."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds import _choice, _overrides
from vcftrl._numerics import _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._recipes import _muon_direction, _scaling, _state, _weight_decay


def auto_muon(
    total_steps: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Tree | Callable[[optax.Params], Tree] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    max_step_size: ArrayLike | None = None,
    matrices: Tree | Callable[[optax.Params], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Muon with nothing to tune.

    Each leaf's gradient is divided by its usual norm, and clipped at ten. Optax's
    Muon then orthogonalizes the momentum of dense, attention and convolution kernels,
    and its Adam takes the embeddings, heads and vectors. Each of those four kinds of
    leaf gets a rate $\eta$ that Algorithm 1 learns, as in `autotune`, and the update
    $u$ becomes

    $$
    \Delta x = d_t \eta u - \min(d_t \eta \lambda, 1) x.
    $$

    This is an empirical recipe: no convergence theorem covers it. It does not depend on
    the scale of the loss. Its state is twice the size of the kernels and three times
    that of the other leaves. A step whose gradient is not finite, or has a squared norm
    that overflows, moves nothing, while the step count goes on. Numeric arguments may
    be traced, and are then not checked.

    Pass `params` to `update` if anything changes the updates or the parameters between
    steps, such as freezing, clipping or a projection.

    Args:
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` gives $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for
            a run that may stop at any time.
        weight_decay: λ, or an Optax schedule for it, decoupled as in AdamW. Unless it
            is a concrete 0, `update` needs `params`.
        weight_decay_mask: A tree of booleans (or a prefix of one) that is true where
            weight decay applies, or a function from the parameters to such a tree.
        schedule: An Optax schedule for $d_t$, in place of the built-in decay, as in
            `auto`.
        max_step_size: A cap on every $\eta$.
        matrices: Overrides which leaves are orthogonalized, as in `matrix_axes`, which
            also shows the choice.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> x = jax.random.normal(jax.random.key(0), (64, 4))
        >>> params = {"hidden": jnp.eye(4, 8), "head": jnp.zeros((8, 1))}
        >>> def loss(p):
        ...     outputs = x @ p["hidden"] @ p["head"]
        ...     return jnp.mean((outputs - 100 * x[:, :1]) ** 2)
        >>> optimizer = vcftrl.auto_muon(total_steps=300)
        >>> @jax.jit
        ... def step(params, state):
        ...     updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        ...     return optax.apply_updates(params, updates), state
        >>> first, state = loss(params), optimizer.init(params)
        >>> for _ in range(300):
        ...     params, state = step(params, state)
        >>> print(loss(params) < first / 100)
        True

    References:
        Orabona and Pál, [Parameter-free Stochastic Optimization of Variationally
        Coherent Functions](https://arxiv.org/abs/2102.00236), 2021.
    """
    settings = _scaling.Settings(total_steps, schedule, max_step_size)
    settings.check()
    _weight_decay.check(weight_decay, weight_decay_mask)
    _overrides.check(matrices)

    def init(params: optax.Params) -> _state.RecipeState:
        params = _leaves.checked_params(params)
        roles = _choice.roles(params, matrices)
        axes = tuple(role.axes for role in roles)
        _choice.warn_if_guessed(params, matrices)
        base = _muon_direction.direction(
            axes, _choice.needs_mark(params, matrices, axes)
        )
        return _state.init(base, roles, params)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _state.RecipeState]:
        refuse_if_retired(state)
        _state.check_made_by("auto_muon", state, _muon_direction.MomentsState)
        _leaves.check_fit(updates, "grads", state.path.anchor)
        strengths = _scaling.decay_strengths(
            weight_decay, weight_decay_mask, state, params
        )
        moments = state.base_state
        axes = _choice.axes_of_state(
            updates, matrices, moments.is_orthogonalized(), moments.is_marked()
        )
        base = _muon_direction.direction(axes, moments.is_marked())
        return _scaling.update(
            base, settings, strengths, updates, state, params, {}, is_ours=True
        )

    return optax.GradientTransformationExtraArgs(init, update)
