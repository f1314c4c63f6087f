"""`auto_kron`: a whitened momentum, at rates that Algorithm 1 learns."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds import _choice, _overrides
from vcftrl._numerics import _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes import _kron_direction, _scaling, _state, _weight_decay


def auto_kron(
    total_steps: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Tree | Callable[[optax.Params], Tree] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    max_step_size: ArrayLike | None = None,
    matrices: Tree | Callable[[optax.Params], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""The optimizer to pick for a neural network: Muon's effect at a lower cost.

    Each kernel keeps two symmetric factors, which are nudged every fourth step so that
    $L N R$ is white, for its momentum $N$. That is its update $u$, scaled to a root
    mean square of 0.2. Embeddings, heads and vectors get a form of Adam. Each of those
    four kinds of leaf gets a rate $\eta$ that Algorithm 1 learns, as in `autotune`:

    $$
    \Delta x = d_t \eta u - \min(d_t \eta \lambda, 1) x.
    $$

    This is an empirical recipe: no convergence theorem covers it. It does not depend on
    the scale of the loss, and needs only matrix products. For a usual transformer of
    width 256 or more, its state has under three numbers for each parameter. A step with
    a bad gradient is skipped, and `params` should be passed, both as for `auto_muon`.

    Args:
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` is for a run that may stop at any time.
        weight_decay: λ, or an Optax schedule for it, as in `auto_muon`.
        weight_decay_mask: Where that applies, as in `auto_muon`.
        schedule: An Optax schedule for $d_t$, as in `auto`.
        max_step_size: A cap on every $\eta$.
        matrices: Overrides which leaves are whitened, as in `matrix_axes`, which also
            shows the choice.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> x = jnp.linspace(-3, 3, 64)[:, None]
        >>> params = {"hidden": jnp.arange(8)[None] / 8, "head": jnp.zeros((8, 1))}
        >>> def loss(p):
        ...     outputs = jnp.tanh(x @ p["hidden"]) @ p["head"]
        ...     return jnp.mean((outputs - jnp.sin(x)) ** 2)
        >>> optimizer = vcftrl.auto_kron(total_steps=500)
        >>> def step(carry, _):
        ...     params, state = carry
        ...     updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        ...     return (optax.apply_updates(params, updates), state), None
        >>> start = params, optimizer.init(params)
        >>> (trained, _), _ = jax.lax.scan(step, start, length=500)
        >>> print(loss(trained) < loss(params) / 100)
        True

    References:
        Li, [Preconditioned Stochastic Gradient
        Descent](https://arxiv.org/abs/1512.04202), 2015.
    """
    settings = _scaling.Settings(total_steps, schedule, max_step_size)
    settings.check()
    _weight_decay.check(weight_decay, weight_decay_mask)
    _overrides.check(matrices)

    def init(params: optax.Params) -> _state.RecipeState:
        params = _leaves.checked_params(params)
        roles = _choice.roles(params, matrices)
        _choice.warn_if_guessed(params, matrices)
        base = _kron_direction.direction(tuple(role.axes for role in roles))
        return _state.init(base, roles, params)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _state.RecipeState]:
        _state.check_made_by("auto_kron", state, _kron_direction.KronState)
        _leaves.check_fit(updates, "grads", state.path.anchor)
        strengths = _scaling.decay_strengths(
            weight_decay, weight_decay_mask, state, params
        )
        is_whitened = state.base_state.is_whitened()
        axes = _choice.axes_of_state(updates, matrices, is_whitened, is_marked=True)
        base = _kron_direction.direction(axes)
        return _scaling.update(
            base, settings, strengths, updates, state, params, {}, is_ours=True
        )

    return optax.GradientTransformationExtraArgs(init, update)
