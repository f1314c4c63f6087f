"""`auto`: normalized momentum, with step sizes that Algorithm 1 learns."""

import functools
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
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter, RetiredState
from vcftrl._recipes import _weight_decay
from vcftrl._step_size import _annealing, _displacement, _learner

# Chosen on the benchmark's small design tasks.
_MOMENTUM_PARTS = 16  # the average spans about one such part of the steps so far


@Reporter.register
class AutoStateV2(NamedTuple):
    """The state of `auto`. No field's name occurs twice in it, for `optax.tree.get`."""

    learner: _learner.LearnerState
    path: _displacement.PathState
    recent_max: Tree  # G, of each coordinate's gradients
    mean_push: Tree  # m
    last_factor: jax.Array  # d_t
    largest_grad_norm: jax.Array
    bad_steps: jax.Array
    met_ceiling: jax.Array

    def report(self) -> Diagnostics:
        return Diagnostics(
            step=self.learner.step,
            distance=self.path.distance(),
            effective_step_size=jnp.max(_learner.step_sizes(self.learner)),
            grad_bound=_blocks.largest(jax.tree.map(_floor_to, self.recent_max)),
            max_grad_norm=self.largest_grad_norm,
            clipped_steps=self.path.short_steps,
            skipped_steps=self.bad_steps,
            saturated=_learner.overflowed(self.learner) | self.met_ceiling,
        )

    def learning_rate(self) -> jax.Array:
        return self.last_factor * jnp.max(_learner.step_sizes(self.learner))


class _Settings(NamedTuple):
    """The numeric arguments of `auto`, with the schedule's value for this step."""

    total_steps: ArrayLike | None
    factor: ArrayLike | None
    momentum: ArrayLike | None
    max_step_size: ArrayLike | None


class _Step(NamedTuple):
    """The scalars of one step. In a skipped step they leave everything as it is."""

    live: jax.Array
    forgetting: jax.Array
    mixing: jax.Array
    fresh: jax.Array
    factor: jax.Array


@jax.jit
def _init(params: Tree) -> AutoStateV2:
    zeros = _leaves.working_zeros(params)
    return AutoStateV2(
        learner=_learner.init(zeros),
        path=_displacement.init(zeros),
        recent_max=zeros,
        mean_push=zeros,
        last_factor=_blocks.zeros("global", zeros),
        largest_grad_norm=_blocks.zeros("global", zeros),
        bad_steps=jnp.zeros((), jnp.int32),
        met_ceiling=jnp.zeros((), bool),
    )


@jax.jit
def _update(
    settings: _Settings, strengths: Tree, grads: Tree, state: AutoStateV2, params: Tree
) -> tuple[Tree, AutoStateV2]:
    like, coarse = state.mean_push, _rounding.coarse(params, grads)
    gradient = _gradients.measure("global", grads, like, coarse)
    points = None if params is None else _leaves.working_copy(params, "params", like)
    pulls = _weight_decay.pulls(strengths, points, like)
    live, done = ~gradient.skipped, state.learner.step.astype(state.last_factor.dtype)
    factor, pace = _annealing.factor_and_pace(
        settings.total_steps, settings.factor, done, jnp.sqrt
    )

    forces = jax.tree.map(_weight_decay.force, gradient.tree, state.recent_max, pulls)
    survey = _displacement.survey(
        state.path, forces, _sight(state, params, points), done
    )
    slopes = jnp.where(live, survey.slopes, 0)
    learner = _learner.update(state.learner, slopes, pace, settings.max_step_size)

    # Always true. Unless G's update waits for the survey that reads G, XLA copies it.
    is_surveyed = survey.state.short_steps >= 0
    step = _step(settings.momentum, live & is_surveyed, done, factor)
    rates = _blocks.spread("leaf", _learner.step_sizes(learner), like)
    buffers = state.recent_max, state.mean_push
    results = jax.tree.map(
        functools.partial(_move, step), rates, gradient.tree, *buffers, pulls
    )
    move, twin, recent_max, mean_push = (
        jax.tree.map(lambda _, result, i=i: result[i], rates, results) for i in range(4)
    )
    met_ceiling = state.met_ceiling
    if gradient.largest_finite < _learner.LARGEST_RATE:  # too narrow for that limit
        move, met = _rounding.within_range(
            move, survey.offsets, gradient.largest_finite
        )
        twin, met_ceiling = move, met_ceiling | met

    phase = _summation.phase_after(learner.step)
    return _rounding.as_updates(move, grads, coarse, phase), AutoStateV2(
        learner=learner,
        path=survey.advance(twin),
        recent_max=recent_max,
        mean_push=mean_push,
        last_factor=factor,
        largest_grad_norm=jnp.maximum(state.largest_grad_norm, gradient.max_norm),
        bad_steps=_summation.count_if(gradient.skipped, state.bad_steps),
        met_ceiling=met_ceiling,
    )


def _sight(
    state: AutoStateV2, params: Tree, points: Tree
) -> _displacement.Sight | None:
    if params is None:
        return None

    def push(start: Tree) -> jax.Array:
        # The latest move was about −d · m / G. Left in parts, and with the difference
        # the other way round from the slope's, none of it is written to memory.
        parts = points, start, state.mean_push, state.recent_max
        terms = jax.tree.map(
            lambda x, x0, m, g: (x0 - x) * m / g, *jax.lax.stop_gradient(parts)
        )
        return state.last_factor * _blocks.sums(terms)

    return _displacement.Sight(
        points=points,
        resolutions=_displacement.resolutions(params, state.last_factor),
        step_sizes=_learner.step_sizes(state.learner),
        factor=state.last_factor,
        push=push,
    )


def _step(
    momentum: ArrayLike | None, live: jax.Array, done: jax.Array, factor: jax.Array
) -> _Step:
    if momentum is None:
        mixing = _MOMENTUM_PARTS / (done + _MOMENTUM_PARTS)
    else:
        beta = as_real(momentum, done.dtype)
        mixing = (1 - beta) / (1 - beta ** (done + 1))  # with Adam's bias correction
    return _Step(
        live=live,
        forgetting=jnp.where(live, jnp.square(done / (done + 1)), 1),
        mixing=jnp.where(live, mixing, 0),
        fresh=jnp.sqrt(mixing / 2),
        factor=jnp.where(live, factor, 0),
    )


@jax.jit
def _move(
    step: _Step,
    rate: jax.Array,
    grad: jax.Array,
    recent_max: jax.Array,
    mean_push: jax.Array,
    pull: _weight_decay.Pull | None,
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Returns one leaf's move twice, and its new G and m."""
    forgetting, mixing, fresh, factor = (x.astype(rate.dtype) for x in step[1:])
    grad = jnp.where(step.live, grad, 0)
    floor = jnp.finfo(grad.dtype).tiny  # so that `_displacement` can divide by G
    recent_max = jnp.maximum(forgetting * recent_max, jnp.maximum(jnp.abs(grad), floor))
    mean_push += mixing * (rate * grad - mean_push)
    blend = mean_push + fresh * (rate * grad - mean_push)
    divisor = _floor_to(recent_max, jnp.inf)
    # Two quotients that XLA cannot merge: a shared one would be written to memory.
    move, twin = -factor * blend / divisor, -(factor * blend / divisor)
    if pull is not None:
        shrinkage = _weight_decay.shrinkage(factor * rate, pull)
        move, twin = move - shrinkage, twin - shrinkage
    return move, twin, recent_max, mean_push


def _floor_to(recent_max: jax.Array, value: float = 0.0) -> jax.Array:
    """Returns G, with `value` in the coordinates that have seen no gradient."""
    has_seen = recent_max > jnp.finfo(recent_max.dtype).tiny
    return jax.lax.select(has_seen, recent_max, jnp.full_like(recent_max, value))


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

    One-dimensional copies of Algorithm 1, one for each leaf and one for the whole tree,
    bet on a step size. The gradient that they are shown is
    $\langle g, x - x_0 \rangle$, which is negative while going farther would lower the
    loss. The step size $\eta$ is the largest bet so far of the whole tree's learner. It
    is cut, by at most 10 times, to 100 times the largest bet of the leaf's own. In
    step $t$, each coordinate then moves by

    $$
    \begin{gathered}
    G \gets \max\left((1 - 1/t)^2 G, |g|\right), \quad c = \frac{16}{t + 15}, \quad
    m \gets m + c (\eta g - m), \\
    \Delta x = -d_t \frac{m + \sqrt{c/2} (\eta g - m)}{G}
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
        total_steps: T, the number of updates in the run, for
            $d_t = \sqrt{1 - (t - 1)/T}$. Later updates are zero. `None` gives
            $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for a run that may stop at any time.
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
    _annealing.check(total_steps, schedule)
    _weight_decay.check(weight_decay, weight_decay_mask)
    if momentum is not None:
        wanted = "a number of at least 0 and below 1, or None"
        _arguments.check_number("momentum", momentum, lambda b: 0 <= b < 1, wanted)
    if max_step_size is not None:
        _arguments.check_positive("max_step_size", max_step_size, ", or None")

    def init(params: optax.Params) -> AutoStateV2:
        return _init(_leaves.checked_params(params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AutoStateV2]:
        if isinstance(state, RetiredState):
            state.refuse()
        count, dtype = state.learner.step, state.last_factor.dtype
        strengths = _weight_decay.strengths(
            weight_decay, weight_decay_mask, params, state.mean_push, count, dtype
        )
        if strengths is None:
            params = _leaves.optimized_if_any(params, state.mean_push)
        else:
            params = _leaves.optimized(params, state.mean_push)
        factor = _arguments.evaluate(schedule, count)
        settings = _Settings(total_steps, factor, momentum, max_step_size)
        settings = _arguments.host_numbers_as(dtype, settings)
        return _update(settings, strengths, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)
