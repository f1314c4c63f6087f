"""Algorithm 2: Follow The Regularized Leader on rescaled gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import (
    _arguments,
    _blocks,
    _gradients,
    _leaves,
    _rounding,
    _summation,
)
from vcftrl._numerics._blocks import PerBlock
from vcftrl._numerics._gradients import Gradient
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter
from vcftrl._numerics._summation import count_if
from vcftrl._paper import _algorithm1
from vcftrl._paper._custom import Custom
from vcftrl._paper._linearithmic import Linearithmic
from vcftrl._wrappers import _following
from vcftrl.regularizers import Regularizer


class FTRLState(NamedTuple):
    """What Algorithm 2 carries between rounds, however its rates are chosen."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; hides tuple.count
    phase: jax.Array  # for `_summation.add`
    theta: Tree
    regularizer_state: Any
    max_grad_norm: jax.Array
    skipped_steps: jax.Array

    def after(self, g: Gradient, theta: Tree, regularizer_state: Any) -> FTRLState:
        """Counts a round, and takes its results."""
        return FTRLState(
            count=count_if(True, self.count),
            phase=_summation.next_phase(self.phase),
            theta=theta,
            regularizer_state=regularizer_state,
            max_grad_norm=jnp.maximum(self.max_grad_norm, g.max_norm),
            skipped_steps=count_if(g.any_skipped, self.skipped_steps),
        )

    def report(self, rates: Callable[[PerBlock], PerBlock]) -> Diagnostics:
        """Describes the run, given η for each block in the shape of the argument."""
        distance, gains, saturated = self.regularizer_state.describe(self.theta)
        step_sizes = jax.tree.map(jnp.multiply, gains, rates(gains))
        return Diagnostics(
            step=self.count,
            distance=distance,
            effective_step_size=_blocks.largest(step_sizes),
            grad_bound=jnp.full_like(distance, jnp.inf),
            max_grad_norm=self.max_grad_norm,
            clipped_steps=jnp.zeros_like(self.count),
            skipped_steps=self.skipped_steps,
            saturated=saturated,
        )


@Reporter.register
class RescaledFTRLState(NamedTuple):
    """The state of `rescaled_ftrl`."""

    ftrl: FTRLState
    last_rate: jax.Array

    def report(self) -> Diagnostics:
        return self.ftrl.report(lambda like: _blocks.fill(self.last_rate, like))

    def learning_rate(self) -> jax.Array:
        return self.report().effective_step_size


def start(regularizer: Linearithmic | Custom, params: Tree) -> FTRLState:
    """Returns the state before the first round."""
    theta = _leaves.working_zeros(params)
    return FTRLState(
        count=jnp.zeros((), jnp.int32),
        phase=_summation.first_phase(),
        theta=theta,
        regularizer_state=regularizer.init(theta),
        max_grad_norm=jnp.zeros((), _leaves.working_dtype(theta)),
        skipped_steps=jnp.zeros((), jnp.int32),
    )


@jax.jit
def _init(regularizer: Linearithmic | Custom, params: Tree) -> Any:
    ftrl = start(regularizer, params)
    state = RescaledFTRLState(ftrl, last_rate=jnp.zeros_like(ftrl.max_grad_norm))
    return state if isinstance(regularizer, Custom) else _following.init(state, params)


def _step(
    settings: tuple[Linearithmic | Custom, ArrayLike],
    grads: Tree,
    squares: jax.Array | None,
    state: RescaledFTRLState,
    largest_finite: float,
) -> tuple[Any, RescaledFTRLState]:
    (regularizer, rate), ftrl = settings, state.ftrl
    rate = _arguments.as_real(rate, state.last_rate.dtype)
    g = _gradients.measure(regularizer.blocks, grads, ftrl.theta, squares)
    skipped, any_skipped = jax.tree.map(
        lambda flag: flag | ~jnp.isfinite(rate), (g.skipped, g.any_skipped)
    )
    g = g._replace(skipped=skipped, any_skipped=any_skipped)
    round_ = ftrl.theta, ftrl.regularizer_state, _blocks.fill(rate, g.norms), g
    if isinstance(regularizer, Custom):
        move, *results = regularizer.step(*round_, phase=ftrl.phase)
    else:
        move, *results = _algorithm1.step(
            *round_,
            epsilon=regularizer.initial_scale,
            largest_finite=largest_finite,
            phase=ftrl.phase,
        )
    return move, RescaledFTRLState(ftrl.after(g, *results), rate)


@jax.jit
def _custom_update(
    settings: Any, grads: Tree, state: RescaledFTRLState, coarse: Tree
) -> tuple[Tree, RescaledFTRLState]:
    """It follows no edit, or the quadratic regularizer would not be SGD in a chain."""
    move, state = _step(settings, grads, None, state, jnp.inf)
    return _rounding.as_updates(move, grads, coarse, state.ftrl.phase), state


def rescaled_ftrl(
    regularizer: Regularizer, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    r"""Algorithm 2: FTRL on rescaled gradients, with any sequence of regularizers.

    $$
    \ell_t = \eta_t g_t, \qquad \theta_t = \theta_{t-1} - \ell_t, \qquad
    x_{t+1} = x_0 + \nabla\phi_{t+1}^*(\theta_t).
    $$

    No gradient is clipped. A non-finite gradient or learning rate gives a zero
    update and is counted in `vcftrl.diagnostics`. With `regularizers.linearithmic` it
    follows edits to `params`, as `vcftrl.vcftrl` does. With others it does not.

    Args:
        regularizer: One from `vcftrl.regularizers`, or your own `Regularizer`.
        learning_rate: η ≥ 0, or an Optax schedule for it. The first step is count 0.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        With the quadratic regularizer it is SGD:

        >>> import jax.numpy as jnp, vcftrl
        >>> optimizer = vcftrl.rescaled_ftrl(vcftrl.regularizers.quadratic(), 0.5)
        >>> state = optimizer.init(jnp.zeros(2))
        >>> print(optimizer.update(jnp.array([1.0, -4.0]), state)[0])
        [-0.5  2. ]

    References:
        Orabona and Pál, [Parameter-free Stochastic Optimization of Variationally
        Coherent Functions](https://arxiv.org/abs/2102.00236), 2021.
    """
    if not callable(learning_rate):
        _arguments.check_non_negative("learning_rate", learning_rate, ", or a schedule")
    is_custom = not isinstance(regularizer, Linearithmic)
    traceable: Any = Custom.wrap(regularizer) if is_custom else regularizer

    def init(params: optax.Params) -> optax.OptState:
        return _init(traceable, _leaves.checked_params(params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        own = state if is_custom else _following.inner(state)
        rate = _arguments.evaluate(learning_rate, own.ftrl.count)
        settings = _arguments.host_numbers_as(own.last_rate.dtype, (traceable, rate))
        if is_custom:
            coarse = _rounding.coarse(params, updates)
            return _custom_update(settings, updates, state, coarse)
        return _following.update(_step, settings, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)
