"""`auto_muon`: Optax's Muon, at a learned rate."""

from __future__ import annotations

from collections.abc import Callable

import optax
from jax.typing import ArrayLike, DTypeLike

from vcftrl._directions import _muon
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes._recipe import recipe


def auto_muon(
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
    r"""Muon with nothing to tune.

    Each leaf's gradient is divided by its usual norm. Optax's Muon then orthogonalizes
    the momentum of dense, attention and convolution kernels, and its Adam takes the
    embeddings, heads and vectors. Weight decay is added, and `autotune` learns the rate
    $\eta$.

    This is an empirical recipe: no convergence theorem covers it. It does not depend on
    the scale of the loss. Its state is twice the size of the kernels and three times
    that of the other leaves. `update` needs `params`, and treats zero and bad gradients
    as `autotune` does.

    It has the limits of `auto_kron`, with less state and a dearer step. The matrices'
    update has a root mean square of about 0.2, and Adam has $\beta_2 = 0.99$. Both use
    Nesterov momentum of $1 - 0.1 (400/t)^{0.3}$, kept between 0.9 and 0.96.

    Args:
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` gives $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for
            a run that may stop at any time.
        weight_decay: λ, or an Optax schedule for it, decoupled as in AdamW.
        weight_decay_mask: A tree of booleans (or a prefix of one) that is true where
            weight decay applies, or a function from the parameters to such a tree.
        schedule: An Optax schedule for $d_t$, in place of the built-in decay, as in
            `autotune`.
        max_step_size: A cap on $\eta$.
        matrices: Overrides which leaves are orthogonalized, as in `matrix_axes`, which
            also shows the choice.
        mu_dtype: That of the momentum, as in `scale_by_kron`.
        multipliers: Factors on $\eta$ for groups of parameters, as in `autotune`.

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
    return recipe(
        "auto_muon",
        _muon.scale_by_muon(matrices, mu_dtype),
        _muon.MomentsState,
        matrices=matrices,
        total_steps=total_steps,
        weight_decay=weight_decay,
        weight_decay_mask=weight_decay_mask,
        schedule=schedule,
        max_step_size=max_step_size,
        multipliers=multipliers,
    )
