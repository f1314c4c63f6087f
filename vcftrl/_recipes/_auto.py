"""`auto`: normalized momentum, with step sizes that Algorithm 1 learns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _arguments, _blocks, _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._recipes import _auto_direction, _scaling, _state, _weight_decay


class AutoRecipeState(_state.RecipeState):
    """The state of `auto`, which reports its largest step size and its largest G."""

    __slots__ = ()

    def _main_rate(self) -> jax.Array:
        return jnp.max(self.gauges.last_rates)

    def _grad_bound(self) -> jax.Array:
        averages: Any = self.base_state
        return _blocks.largest(averages.recent_max)


def auto(
    total_steps: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Tree | Callable[[optax.Params], Tree] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    momentum: ArrayLike | None = None,
    max_step_size: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""An optimizer with nothing to tune, whose step sizes Algorithm 1 learns.

    Each kind of leaf gets a step size $\eta$ that is learned as in `autotune`. In step
    $t$, each coordinate then moves by

    $$
    \begin{gathered}
    G \gets \max\left((1 - 1/t)^2 G, |g|\right), \quad c = \frac{16}{t + 15}, \quad
    m \gets m + c (g - m), \\
    \Delta x = -d_t \eta \frac{m + \sqrt{c/2} (g - m)}{G}
    - \min(d_t \eta \lambda, 1) x.
    \end{gathered}
    $$

    This is an empirical recipe: no convergence theorem covers it. It does not depend on
    the scale of the loss, and its state is three times the size of the parameters. A
    step whose gradient is not finite, or has a squared norm that overflows, moves
    nothing, while the step count goes on. Numeric arguments may be traced, and are then
    not checked.

    Pass `params` to `update` if anything changes the updates or the parameters between
    steps, such as freezing, clipping or a projection. The step size is then learned
    from where the parameters really are.

    Args:
        total_steps: T, the number of updates in the run, for $d_t = 1 - (t - 1)/T$.
            Later updates are zero. `None` gives $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for
            a run that may stop at any time.
        weight_decay: λ, or an Optax schedule for it, decoupled as in AdamW. Unless it
            is a concrete 0, `update` needs `params`.
        weight_decay_mask: A tree of booleans (or a prefix of one) that is true where
            weight decay applies, or a function from the parameters to such a tree.
        schedule: An Optax schedule for $d_t$, in place of the built-in decay, also
            after `total_steps`. Let it peak at 1. The first step is count 0, and a
            negative or non-finite value counts as 0.
        momentum: A fixed $\beta$ in [0, 1), as Adam's `b1`, for
            $c = (1 - \beta)/(1 - \beta^t)$. Use it when the objective keeps moving.
        max_step_size: A cap on $\eta$.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> gradient = jax.jit(jax.grad(lambda x: (x - 100) ** 2))
        >>> optimizer = vcftrl.auto(total_steps=300)
        >>> x = jnp.zeros(())
        >>> state = optimizer.init(x)
        >>> for _ in range(300):
        ...     update, state = optimizer.update(gradient(x), state)
        ...     x = optax.apply_updates(x, update)
        >>> print(f"{x:.0f}")
        100

    References:
        Orabona and Pál, [Parameter-free Stochastic Optimization of Variationally
        Coherent Functions](https://arxiv.org/abs/2102.00236), 2021.
    """
    settings = _scaling.Settings(total_steps, schedule, max_step_size)
    settings.check()
    _weight_decay.check(weight_decay, weight_decay_mask)
    if momentum is not None:
        wanted = "a number of at least 0 and below 1, or None"
        _arguments.check_number("momentum", momentum, lambda b: 0 <= b < 1, wanted)
    base = _auto_direction.direction(momentum)

    def init(params: optax.Params) -> AutoRecipeState:
        params = _leaves.checked_params(params)
        return AutoRecipeState(*_state.init(base, _choice.roles(params, None), params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _state.RecipeState]:
        refuse_if_retired(state)
        _state.check_made_by("auto", state, _auto_direction.AveragesState)
        strengths = _scaling.decay_strengths(
            weight_decay, weight_decay_mask, state, params
        )
        return _scaling.update(
            base, settings, strengths, updates, state, params, {}, is_ours=True
        )

    return optax.GradientTransformationExtraArgs(init, update)
