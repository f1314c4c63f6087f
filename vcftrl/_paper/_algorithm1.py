"""Algorithm 1: Algorithm 2 with the linearithmic regularizer and rates a_t / G."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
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
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._blocks import Blocks, PerBlock
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter
from vcftrl._paper import _algorithm2, _grad_bound, _schedule_state
from vcftrl._paper._linearithmic import Linearithmic
from vcftrl._paper._schedule_state import AdaptiveState

# `optax.inject_hyperparams` would add a Python int to the state that it keeps, and
# states saved without one would no longer fit. It leaves a NumPy scalar alone.
_ZERO = np.int64(0)


@Reporter.register
class VCFTRLState(NamedTuple):
    """The state of `vcftrl`."""

    ftrl: _algorithm2.FTRLState
    bound: PerBlock  # G; one scalar for all blocks where it is given
    schedule_state: AdaptiveState | jax.Array  # the latest a_t, if blocks share it
    clipped_steps: jax.Array

    @property
    def step(self) -> jax.Array:
        """The number of updates so far."""
        return self.ftrl.count

    def report(self) -> Diagnostics:
        bound = _grad_bound.ranked(self.bound)[-1]
        rates = functools.partial(_schedule_state.current, self.schedule_state, bound)
        return self.ftrl.report(rates)._replace(
            grad_bound=_blocks.largest(bound), clipped_steps=self.clipped_steps
        )

    def learning_rate(self) -> jax.Array:
        return self.report().effective_step_size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Settings:
    """The arguments of `vcftrl`: numbers are traced, and the rest is static."""

    regularizer: Linearithmic
    grad_bound: ArrayLike | None
    alpha: ArrayLike
    schedule_name: str | None = dataclasses.field(metadata={"static": True})
    outliers: int | None = dataclasses.field(metadata={"static": True})


@jax.jit
def _init(settings: _Settings, params: Tree) -> VCFTRLState:
    ftrl = _algorithm2.start(settings.regularizer, params)
    blocks, dtype = settings.regularizer.blocks, ftrl.max_grad_norm.dtype
    if settings.outliers is None and settings.grad_bound is None:
        raise TypeError(
            "outliers sets the size of the state, so init cannot take a traced value. "
            "With optax.inject_hyperparams, pass static_args='outliers'."
        )
    zeros = functools.partial(_blocks.zeros, blocks, ftrl.theta)
    return VCFTRLState(
        ftrl=ftrl,
        bound=_grad_bound.first_estimate(settings.outliers or 0, zeros)
        if settings.grad_bound is None
        else as_real(settings.grad_bound, dtype),
        schedule_state=AdaptiveState(zeros(), as_real(settings.alpha, dtype))
        if settings.schedule_name == "adaptive"
        else jnp.zeros((), dtype),
        clipped_steps=jnp.zeros((), jnp.int32),
    )


@jax.jit
def _update(
    settings: _Settings,
    given: ArrayLike | None,
    grads: Tree,
    state: VCFTRLState,
    coarse: Tree,
) -> tuple[Tree, VCFTRLState]:
    _check_layout(settings, state)
    ftrl, blocks = state.ftrl, settings.regularizer.blocks
    gradient = _gradients.measure(blocks, grads, ftrl.theta, coarse)
    bound, divisors = _grad_bound.apply_bound(
        settings.grad_bound, state.bound, gradient.norms
    )
    if blocks == "coordinate" and settings.grad_bound is not None:
        gradient = _gradients.clip_coordinates(gradient, bound)
        divisors = _blocks.fill(bound, divisors)
    shares = jax.tree.map(jnp.divide, gradient.norms, divisors)
    values, schedule_state = _schedule_state.apply_schedule(
        settings.alpha, given, state.schedule_state, ftrl, shares
    )
    rates = jax.tree.map(jnp.divide, values, divisors)
    move, ftrl = _algorithm2.play(settings.regularizer, ftrl, gradient, rates)
    clipped_steps = state.clipped_steps
    if settings.grad_bound is not None:
        clipped = gradient.max_norm > bound * _gradients.clipping_margin(grads)
        clipped_steps = _summation.count_if(clipped, clipped_steps)
    state = VCFTRLState(ftrl, bound, schedule_state, clipped_steps)
    return _rounding.as_updates(move, grads, coarse, ftrl.phase), state


def vcftrl(
    grad_bound: ArrayLike | None,
    alpha: ArrayLike = 0.55,
    *,
    schedule: Literal["polynomial", "adaptive"] | optax.ScalarOrSchedule = "polynomial",
    blocks: Blocks = "global",
    initial_scale: ArrayLike = 1.0,
    outliers: SupportsIndex = _ZERO,
) -> optax.GradientTransformationExtraArgs:
    r"""Algorithm 1: FTRL with rescaled gradients and the linearithmic regularizer.

    From $\theta = 0$, $S^2 = 4$ and $Q = 0$, each gradient $g$ leads to

    $$
    \begin{gathered}
    \ell = a_t g / G, \quad \theta \gets \theta - \ell, \quad
    S^2 \gets S^2 + \|\ell\|^2, \quad Q \gets Q + \|\ell\|^2 / S^2, \\
    \beta = \frac{\theta}{2 \max(S^2, \|\theta\|)}, \quad
    x = x_0 + \varepsilon \beta
    \exp\left(\langle\theta, \beta\rangle - \|\beta\|^2 S^2 - Q\right).
    \end{gathered}
    $$

    We recommend `schedule="adaptive"`. It decays only as fast as squared gradients add
    up, and so does not stall where most are far below G. With a known G and one block,
    Theorem 2 covers it, and so does Theorem 27 for a convex and smooth loss.

    The offset from $x_0$ can grow exponentially, so there is no learning rate to match
    to the distance of the minimizer. $x_0$ is whatever the first update is added to:
    no copy is kept. `params` is optional, and serves only to keep small updates of
    half-precision leaves from being rounded away. A block whose gradient is not finite,
    or has a squared norm that overflows, stays where it is for that step, while the
    step count goes on. Numeric arguments may be traced, and are then not checked.

    Args:
        grad_bound: G, a bound on the norm of each block's gradient. A larger gradient
            is clipped to G and counted. `None` uses the largest norm so far, which
            makes the iterates independent of the loss's scale. The paper's rates are
            then lost, but with one block and bounded gradients Theorem 2 still holds.
        alpha: The exponent of the two named schedules, in (1/2, 1].
        schedule: $a_t$. `"polynomial"` is $t^{-\alpha}$. `"adaptive"` is
            $(2 + \sum_{i<t} \|g_i\|^2 / G^2)^{-\alpha}$, with each term under the G of
            its own step. Or a number in [0, 1], or an Optax schedule, whose first step
            is count 0 and whose values are clipped to [0, 1].
        blocks: Run one instance of the algorithm on the whole tree (`"global"`), on
            each leaf (`"leaf"`) or on each real coordinate (`"coordinate"`).
        initial_scale: ε. Lower it when the minimizer is much nearer than 1, as in
            fine-tuning.
        outliers: With `grad_bound=None`, how many of the largest norms to leave out of
            the estimate of G; none by default. Pass 1 if one freak gradient must not
            shorten all later steps. Each costs a number for each block, and
            `diagnostics` shows G and the step size as 0 for that many first steps.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> gradient = jax.jit(jax.grad(lambda x: jnp.sqrt(1 + (x - 100) ** 2)))
        >>> optimizer = vcftrl.vcftrl(grad_bound=1.0)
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
    if grad_bound is not None:
        _arguments.check_positive("grad_bound", grad_bound, ", or None to estimate it")
    _arguments.check_alpha(alpha)
    _schedule_state.check_schedule(schedule)
    name = schedule if isinstance(schedule, str) else None
    regularizer = Linearithmic.checked(initial_scale, blocks)
    count = _grad_bound.checked_outliers(outliers, grad_bound)
    settings = _Settings(regularizer, grad_bound, alpha, name, count)

    def init(params: optax.Params) -> VCFTRLState:
        state = _init(settings, _leaves.checked_params(params))
        if grad_bound is not None:
            _gradients.check_measurable(grad_bound, state.ftrl.max_grad_norm.dtype)
        return state

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, VCFTRLState]:
        given = None if name else _arguments.evaluate(schedule, state.ftrl.count)
        dtype = state.ftrl.max_grad_norm.dtype
        arguments = _arguments.host_numbers_as(dtype, (settings, given))
        return _update(*arguments, updates, state, _rounding.coarse(params, updates))

    return optax.GradientTransformationExtraArgs(init, update)


def _check_layout(settings: _Settings, state: VCFTRLState) -> None:
    """Raises if the state was made by an optimizer that keeps other sums."""
    blocks = state.ftrl.regularizer_state.blocks
    is_adaptive = isinstance(state.schedule_state, AdaptiveState)
    needs_own_bounds = settings.grad_bound is None and blocks != "global"
    bounds_like = state.ftrl.regularizer_state.q if needs_own_bounds else 0.0
    *left_out, bound = _grad_bound.ranked(state.bound)
    for name, fits in {
        "blocks": blocks == settings.regularizer.blocks,
        "schedule": is_adaptive == (settings.schedule_name == "adaptive"),
        "grad_bound": _shapes(bound) == _shapes(bounds_like)
        and not (left_out and settings.grad_bound is not None),
        "outliers": settings.outliers in (len(left_out), None),
    }.items():
        if not fits:
            raise ValueError(
                f"This state was made with another kind of {name}. Build the optimizer "
                "as it was built then, or call init again."
            )


def _shapes(tree: Tree) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
