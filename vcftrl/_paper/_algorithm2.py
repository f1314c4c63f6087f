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
from vcftrl._paper._custom import Custom
from vcftrl._paper._linearithmic import Linearithmic
from vcftrl._paper._round import Leader, Round
from vcftrl.regularizers import Regularizer


class FTRLState(NamedTuple):
    """What Algorithm 2 carries between rounds, however its rates are chosen."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; hides tuple.count
    phase: jax.Array  # for `_summation.add`
    theta: Tree
    regularizer_state: Any
    max_grad_norm: jax.Array
    skipped_steps: jax.Array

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


def start(leader: Leader, params: Tree) -> FTRLState:
    """Returns the state before the first round."""
    theta = _leaves.working_zeros(params)
    return FTRLState(
        count=jnp.zeros((), jnp.int32),
        phase=_summation.first_phase(),
        theta=theta,
        regularizer_state=leader.init(theta),
        max_grad_norm=jnp.zeros((), _leaves.working_dtype(theta)),
        skipped_steps=jnp.zeros((), jnp.int32),
    )


def play(
    leader: Leader, state: FTRLState, gradient: Gradient, rates: PerBlock
) -> tuple[Tree, FTRLState]:
    """Plays one round with ℓ = rates · gradient, and returns x_{t+1} − x_t."""
    kept, skipped = leader.keep(state.regularizer_state, state.theta, gradient.skipped)
    ell, ell_norms = _gradients.rescale(
        leader.blocks, rates, gradient._replace(skipped=skipped)
    )
    theta = jax.tree.map(
        lambda total, term: _summation.add(total, -term, state.phase), state.theta, ell
    )
    move, regularizer_state = leader.follow(
        state.regularizer_state,
        Round(
            ell=ell,
            ell_norms=ell_norms,
            kept=kept,
            theta=theta,
            skipped=gradient.skipped,
            phase=state.phase,
            largest_finite=gradient.largest_finite,
        ),
    )
    return move, FTRLState(
        count=count_if(True, state.count),
        phase=_summation.next_phase(state.phase),
        theta=theta,
        regularizer_state=regularizer_state,
        max_grad_norm=jnp.maximum(state.max_grad_norm, gradient.max_norm),
        skipped_steps=count_if(gradient.any_skipped, state.skipped_steps),
    )


@jax.jit
def _init(leader: Leader, params: Tree) -> RescaledFTRLState:
    ftrl = start(leader, params)
    return RescaledFTRLState(ftrl, last_rate=jnp.zeros_like(ftrl.max_grad_norm))


@jax.jit
def _update(
    leader: Leader, rate: ArrayLike, grads: Tree, state: RescaledFTRLState, coarse: Tree
) -> tuple[Tree, RescaledFTRLState]:
    last_rate = _arguments.as_real(rate, state.last_rate.dtype)
    gradient = _gradients.measure(leader.blocks, grads, state.ftrl.theta, coarse)
    skipped, any_skipped = jax.tree.map(
        lambda flag: flag | ~jnp.isfinite(last_rate),
        (gradient.skipped, gradient.any_skipped),
    )
    gradient = gradient._replace(skipped=skipped, any_skipped=any_skipped)
    rates = _blocks.fill(last_rate, gradient.norms)
    move, ftrl = play(leader, state.ftrl, gradient, rates)
    return _rounding.as_updates(move, grads, coarse, ftrl.phase), RescaledFTRLState(
        ftrl, last_rate
    )


def rescaled_ftrl(
    regularizer: Regularizer, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    r"""Algorithm 2: FTRL on rescaled gradients, with any sequence of regularizers.

    $$
    \ell_t = \eta_t g_t, \qquad \theta_t = \theta_{t-1} - \ell_t, \qquad
    x_{t+1} = x_0 + \nabla\phi_{t+1}^*(\theta_t).
    $$

    No gradient is clipped. A non-finite gradient or learning rate gives a zero
    update and is counted in `vcftrl.diagnostics`.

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
    leader: Leader = (
        regularizer
        if isinstance(regularizer, Linearithmic)
        else Custom.wrap(regularizer)
    )

    def init(params: optax.Params) -> RescaledFTRLState:
        return _init(leader, _leaves.checked_params(params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, RescaledFTRLState]:
        rate = _arguments.evaluate(learning_rate, state.ftrl.count)
        settings = _arguments.host_numbers_as(state.last_rate.dtype, (leader, rate))
        return _update(*settings, updates, state, _rounding.coarse(params, updates))

    return optax.GradientTransformationExtraArgs(init, update)
