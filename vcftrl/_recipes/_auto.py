"""`auto`: normalized momentum, at a learned rate."""

from __future__ import annotations

from collections.abc import Callable

import optax
from jax.typing import ArrayLike

from vcftrl._directions import _peak_scaled
from vcftrl._numerics import _arguments
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes._recipe import recipe


def auto(
    total_steps: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Tree | Callable[[optax.Params], Tree] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    momentum: ArrayLike | None = None,
    max_step_size: ArrayLike | None = None,
    multipliers: Tree | Callable[[optax.Params], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""An optimizer with nothing to tune, for problems that have no large matrices.

    It is `autotune` around a long momentum. In step $t$, each coordinate's update is

    $$
    \begin{gathered}
    G \gets \max\left((1 - 1/t)^2 G, |g|\right), \quad c = \frac{16}{t + 15}, \quad
    m \gets m + c (g - m), \\
    u = -\frac{m + \sqrt{c/2} (g - m)}{G} - \lambda x.
    \end{gathered}
    $$

    This is an empirical recipe: no convergence theorem covers it. It does not depend on
    the scale of the loss, and its state is three times the size of the parameters.
    `update` needs `params`, and treats zero and bad gradients as `autotune` does.

    For a fit, prefer `parameter_free`. The first step here is 3e-5 in each entry. The
    default momentum can diverge when the objective keeps moving, as in a GAN. Beside
    tuned AdamW, a network's error can be 3 times as large after a change of task, and
    10 times from kernels that start far too small.

    Args:
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` gives $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for
            a run that may stop at any time.
        weight_decay: λ, or an Optax schedule for it, decoupled as in AdamW.
        weight_decay_mask: A tree of booleans (or a prefix of one) that is true where
            weight decay applies, or a function from the parameters to such a tree.
        schedule: An Optax schedule for $d_t$, in place of the built-in decay, as in
            `autotune`.
        momentum: A fixed $\beta$ in [0, 1), as Adam's `b1`, for
            $c = (1 - \beta)/(1 - \beta^t)$. Use about 0.5 in a GAN.
        max_step_size: A cap on the learned step size $\eta$.
        multipliers: Factors on $\eta$ for groups of parameters, as in `autotune`.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> gradient = jax.jit(jax.grad(lambda x: (x - 100) ** 2))
        >>> optimizer = vcftrl.auto(total_steps=300)
        >>> x = jnp.zeros(())
        >>> state = optimizer.init(x)
        >>> for _ in range(300):
        ...     update, state = optimizer.update(gradient(x), state, x)
        ...     x = optax.apply_updates(x, update)
        >>> print(f"{x:.0f}")
        100

    References:
        Orabona and Pál, [Parameter-free Stochastic Optimization of Variationally
        Coherent Functions](https://arxiv.org/abs/2102.00236), 2021.
    """
    if momentum is not None:
        wanted = "a number of at least 0 and below 1, or None"
        _arguments.check_number("momentum", momentum, lambda b: 0 <= b < 1, wanted)
    return recipe(
        "auto",
        _peak_scaled.scale_by_peak(momentum),
        _peak_scaled.AveragesState,
        total_steps=total_steps,
        weight_decay=weight_decay,
        weight_decay_mask=weight_decay_mask,
        schedule=schedule,
        max_step_size=max_step_size,
        multipliers=multipliers,
    )
