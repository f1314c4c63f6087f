"""`vcftrl`: Algorithm 1 with the rates η = a_t / G."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, SupportsIndex

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _blocks, _gradients, _leaves, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._blocks import Blocks, PerBlock
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter
from vcftrl._paper import _algorithm1, _algorithm2, _grad_bound, _schedule_state
from vcftrl._paper._linearithmic import Linearithmic
from vcftrl._paper._schedule_state import AdaptiveState
from vcftrl._wrappers import _following


@Reporter.register
class VCFTRLState(NamedTuple):
    """The state of `vcftrl`, inside that of the layer that follows the parameters."""

    ftrl: _algorithm2.FTRLState
    bound: PerBlock  # G; one scalar for all blocks where it is given
    schedule_state: AdaptiveState | jax.Array  # the latest a_t, if blocks share it
    clipped_steps: jax.Array

    def report(self) -> Diagnostics:
        bound = jax.tree.map(jnp.abs, _grad_bound.ranked(self.bound)[-1])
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
    outliers: _grad_bound.Outliers = dataclasses.field(metadata={"static": True})


@jax.jit
def _init(settings: _Settings, params: Tree) -> _following.FollowingState:
    ftrl = _algorithm2.start(settings.regularizer, params)
    blocks, dtype = settings.regularizer.blocks, ftrl.max_grad_norm.dtype
    if settings.outliers == "traced" and settings.grad_bound is None:
        raise TypeError(
            "outliers sets the size of the state, so init cannot take a traced value. "
            "With optax.inject_hyperparams, pass static_args='outliers'."
        )
    zeros = functools.partial(_blocks.zeros, blocks, ftrl.theta)
    state = VCFTRLState(
        ftrl=ftrl,
        bound=_grad_bound.first_estimate(settings.outliers, zeros)
        if settings.grad_bound is None
        else as_real(settings.grad_bound, dtype),
        schedule_state=AdaptiveState(zeros(), as_real(settings.alpha, dtype))
        if settings.schedule_name == "adaptive"
        else jnp.zeros((), dtype),
        clipped_steps=jnp.zeros((), jnp.int32),
    )
    return _following.init(state, params)


def _step(
    arguments: tuple[_Settings, ArrayLike | None, ArrayLike],
    grads: Tree,
    squares: jax.Array | None,
    state: VCFTRLState,
    largest_finite: float,
) -> tuple[_gradients.Move, VCFTRLState]:
    settings, given_a, clipping_margin = arguments
    _check_layout(settings, state)
    ftrl, blocks = state.ftrl, settings.regularizer.blocks
    g = _gradients.measure(blocks, grads, ftrl.theta, squares)
    bound, divisors = _grad_bound.apply_bound(
        settings.grad_bound, settings.outliers, state.bound, g.norms, ftrl.count
    )
    clipped_steps = state.clipped_steps
    if settings.grad_bound is not None:
        is_clipped = g.max_norm > bound * clipping_margin
        clipped_steps = _summation.count_if(is_clipped, clipped_steps)
        if blocks == "coordinate":
            g = _gradients.clip_coordinates(g, bound)
            divisors = _blocks.fill(bound, divisors)
    shares = jax.tree.map(jnp.divide, g.norms, divisors)
    a, schedule_state = _schedule_state.apply_schedule(
        settings.alpha, given_a, state.schedule_state, ftrl, shares
    )
    move, *results = _algorithm1.step(
        ftrl.theta,
        ftrl.regularizer_state,
        jax.tree.map(jnp.divide, a, divisors),
        g,
        epsilon=settings.regularizer.initial_scale,
        largest_finite=largest_finite,
        phase=ftrl.phase,
    )
    ftrl = ftrl.after(g, *results)
    return move, VCFTRLState(ftrl, bound, schedule_state, clipped_steps)


def vcftrl(
    grad_bound: ArrayLike | None,
    alpha: ArrayLike = 0.55,
    *,
    schedule: Literal["polynomial", "adaptive"] | optax.ScalarOrSchedule = "polynomial",
    blocks: Blocks = "global",
    initial_scale: ArrayLike = 1.0,
    outliers: SupportsIndex | None = None,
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
    to the distance of the minimizer. $x_0$ is whatever the first update is added to.

    Pass `params` to `update` if anything edits the updates or the parameters, as a
    projection does, or if they are in half precision. The optimizer then follows them.
    No theorem covers such a run; `constrained` has some. With no edit, `params` changes
    only the rounding and the cost.

    A block whose gradient is not finite, or has a squared norm that overflows, stays
    where it is for that step, while the step count goes on. Numeric arguments may be
    traced, and are then not checked.

    Args:
        grad_bound: G, a bound on the norm of each block's gradient. A larger gradient
            is clipped to G and counted. `None` estimates it from the norms so far, in a
            way that a few freak gradients cannot ruin, and makes the iterates
            independent of the loss's scale. The paper's rates are then lost, but with
            one block and bounded gradients Theorem 2 still holds.
        alpha: The exponent of the two named schedules, in (1/2, 1].
        schedule: $a_t$. `"polynomial"` is $t^{-\alpha}$. `"adaptive"` is
            $(2 + \sum_{i<t} \|g_i\|^2 / G^2)^{-\alpha}$, with each term under the G of
            its own step. Or a number in [0, 1], or an Optax schedule, whose first step
            is count 0 and whose values are clipped to [0, 1].
        blocks: Run one instance of the algorithm on the whole tree (`"global"`), on
            each leaf (`"leaf"`) or on each real coordinate (`"coordinate"`).
        initial_scale: ε. Lower it when the minimizer is much nearer than 1, as in
            fine-tuning.
        outliers: With `grad_bound=None`, the estimate by default rises by at most a
            quarter in a step. Given a number, it is the largest norm so far but for
            that many. Each costs a number for each block, and `diagnostics` shows G
            and the step size as 0 for that many first steps.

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

    def init(params: optax.Params) -> optax.OptState:
        state = _init(settings, _leaves.checked_params(params))
        if grad_bound is not None:
            _gradients.check_measurable(grad_bound, state.usual_move.dtype)
        return state

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        ftrl = _following.inner(state).ftrl
        a = None if name else _arguments.evaluate(schedule, ftrl.count)
        arguments = settings, a, _gradients.clipping_margin(updates)
        arguments = _arguments.host_numbers_as(ftrl.max_grad_norm.dtype, arguments)
        return _following.update(_step, arguments, updates, state, params)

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
        "outliers": (settings.outliers or 0) in (len(left_out), "traced"),
    }.items():
        if not fits:
            raise ValueError(
                f"This state was made with another kind of {name}. Build the optimizer "
                "as it was built then, or call init again."
            )


def _shapes(tree: Tree) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
