"""`auto_kron`: a whitened momentum, at a learned rate."""

from __future__ import annotations

from collections.abc import Callable

import optax
from jax.typing import ArrayLike, DTypeLike

from vcftrl._directions import _kron
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes._recipe import recipe


def auto_kron(
    total_steps: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Tree | Callable[[optax.Params], Tree] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    max_step_size: ArrayLike | None = None,
    matrices: Tree | Callable[[optax.Params], Tree] | None = None,
    mu_dtype: DTypeLike | None = None,
    multipliers: Tree | Callable[[optax.Params], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""The optimizer to pick for a neural network: Muon's effect at a lower cost.

    Change `optax.adamw(schedule, weight_decay=λ)` to
    `auto_kron(total_steps, weight_decay=λ)`. It is `autotune` around the chain of
    `scale_by_kron()`, `optax.add_decayed_weights(λ)` and `optax.scale(-1)`.

    This is an empirical recipe: no convergence theorem covers it. It does not depend on
    the scale of the loss, and needs only matrix products. For a usual transformer of
    width 256 or more, its state has under three numbers for each parameter. `update`
    needs `params`, and treats zero and bad gradients as `autotune` does.

    Args:
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` is for a run that may stop at any time.
        weight_decay: λ, or an Optax schedule for it, decoupled as in AdamW.
        weight_decay_mask: A tree of booleans (or a prefix of one) that is true where
            weight decay applies, or a function from the parameters to such a tree.
        schedule: An Optax schedule for $d_t$, as in `autotune`.
        max_step_size: A cap on $\eta$.
        matrices: Overrides which leaves are whitened, as in `matrix_axes`, which also
            shows the choice.
        mu_dtype: That of the momentum, as in `scale_by_kron`.
        multipliers: Factors on $\eta$ for groups of parameters, as in `autotune`.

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
    return recipe(
        "auto_kron",
        _kron.scale_by_kron(matrices=matrices, mu_dtype=mu_dtype),
        _kron.KronState,
        matrices=matrices,
        total_steps=total_steps,
        weight_decay=weight_decay,
        weight_decay_mask=weight_decay_mask,
        schedule=schedule,
        max_step_size=max_step_size,
        multipliers=multipliers,
    )
