"""`auto`: Algorithm 1 learns the step sizes of a normalized momentum method."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl import _learner, _weight_decay
from vcftrl._learner import LARGEST_RATE, LearnerState, PerLearner
from vcftrl._numerics import (
    _arguments,
    _blocks,
    _gradients,
    _leaves,
    _rounding,
    _summation,
)
from vcftrl._numerics._arguments import as_real
from vcftrl._numerics._gradients import infinite_if_zero
from vcftrl._numerics._leaves import Tree
from vcftrl._report import Diagnostics, Reporter
from vcftrl._vcftrl import VCFTRLState

# Chosen on the design tasks of `benchmarks.quality`.
_MOMENTUM_PARTS = 16  # the average spans about one such part of the steps so far
_SHORT_RUN = 300  # in longer runs the learners take their time
_SETTLING_STEPS = 100  # with no horizon, steps shrink as 1/√t after this many


@Reporter.register
class AutoState(NamedTuple):
    """The state of `auto`."""

    learners: VCFTRLState
    bets: PerLearner  # the learners' iterates
    best_bets: PerLearner
    bound: Tree  # on each coordinate's recent gradients
    momentum: Tree
    offset: Tree  # x − x_0
    ceiling: jax.Array  # on each coordinate's offset, short of the dtype's overflow
    max_grad_norm: jax.Array
    skipped_steps: jax.Array

    @property
    def learner(self) -> LearnerState:
        """The part that learns the step sizes."""
        return LearnerState(self.learners, self.bets, self.best_bets)

    def report(self) -> Diagnostics:
        farthest = _blocks.largest(_blocks.norms("coordinate", self.offset))
        step_sizes = _learner.step_sizes(self.learner, self.offset)
        return Diagnostics(
            step=self.learner.step,
            distance=_blocks.total_norm(self.offset),
            effective_step_size=_blocks.largest(step_sizes),
            grad_bound=_blocks.largest(self.bound),
            max_grad_norm=self.max_grad_norm,
            clipped_steps=jnp.zeros_like(self.skipped_steps),
            skipped_steps=self.skipped_steps,
            saturated=_learner.overflowed(self.learner) | (farthest >= self.ceiling),
        )


class _Step(NamedTuple):
    """The scalars of one step. In a skipped step they leave everything as it is."""

    live: jax.Array
    forgetting: jax.Array
    mixing: jax.Array
    fresh: jax.Array
    decay: jax.Array


def _ceiling(largest_finite: float, like: jax.Array) -> jax.Array:
    return jnp.full_like(like, largest_finite / 4)


@jax.jit
def _init(params: Tree) -> AutoState:
    zeros = _leaves.working_zeros(params)
    scalar = _blocks.zeros("global", zeros)
    return AutoState(
        *_learner.init(zeros),
        bound=zeros,
        momentum=zeros,
        offset=zeros,
        ceiling=_ceiling(_leaves.largest_finite(zeros), scalar),
        max_grad_norm=scalar,
        skipped_steps=jnp.zeros((), jnp.int32),
    )


@jax.jit
def _update(
    total_steps: ArrayLike | None,
    weight_decay: _weight_decay.WeightDecay | None,
    grads: Tree,
    state: AutoState,
    coarse: Tree,
) -> tuple[Tree, AutoState]:
    gradient = _gradients.measure("global", grads, state.offset, coarse)
    live = ~gradient.skipped
    done = state.learner.step.astype(gradient.max_norm.dtype)
    weight, decay = _schedule(total_steps, done)
    pulls = _weight_decay.pulls(weight_decay, state.offset)

    slopes = _slopes(gradient.tree, pulls, state)
    learner = _learner.update(state.learner, jnp.where(live, slopes, 0), weight)

    mixing = _MOMENTUM_PARTS / (done + _MOMENTUM_PARTS)
    step = _Step(
        live=live,
        forgetting=jnp.where(live, jnp.square(done / (done + 1)), 1),
        mixing=jnp.where(live, mixing, 0),
        fresh=jnp.sqrt(mixing / 2),
        decay=jnp.where(live, decay, 0),
    )
    rates = _learner.step_sizes(learner, state.offset)
    buffers = state.bound, state.momentum, state.offset
    results = jax.tree.map(
        functools.partial(_move, step), rates, gradient.tree, *buffers, pulls
    )
    move, bound, momentum, offset = (
        jax.tree.map(lambda _, result, i=i: result[i], rates, results) for i in range(4)
    )
    ceiling = _ceiling(gradient.largest_finite, state.ceiling)
    if gradient.largest_finite < LARGEST_RATE:  # float16, which that limit cannot save
        move = jax.tree.map(functools.partial(_within, ceiling), state.offset, move)
        offset = optax.tree.add(state.offset, move)
    state = AutoState(
        *learner,
        bound=bound,
        momentum=momentum,
        offset=offset,
        ceiling=ceiling,
        max_grad_norm=jnp.maximum(state.max_grad_norm, gradient.max_norm),
        skipped_steps=_summation.count_if(gradient.skipped, state.skipped_steps),
    )
    phase = _summation.phase_after(learner.step)
    return _rounding.as_updates(move, grads, coarse, phase), state


def _schedule(
    total_steps: ArrayLike | None, done: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the learners' a_t, and the factor on the step."""
    if total_steps is None:
        decay = jax.lax.rsqrt(1 + done / _SETTLING_STEPS)
        return decay, decay
    total = as_real(total_steps, done.dtype)
    # Dividing `done` by `total` could round to just below 1 at the end.
    decay = jnp.sqrt(jnp.maximum(total - done, 0) / total)
    return decay * jnp.minimum(_SHORT_RUN / total, 1) ** (1 / 3), decay


def _slopes(grads: Tree, pulls: Tree, state: AutoState) -> jax.Array:
    """Returns how the loss would change if the path so far were stretched."""

    def slope(grad: Any, offset: jax.Array, bound: jax.Array, pull: Any) -> jax.Array:
        if pull is not None:
            # The gradient that weight decay stands for. Without it the slope would
            # not vanish where the run comes to rest, and the bets would run away.
            strength, param = pull
            grad += strength * bound * param
        return jnp.sum(grad * offset).astype(state.bets.whole.dtype)

    tree = jax.tree.map(slope, grads, state.offset, state.bound, pulls)
    slopes = jax.tree.leaves(tree)
    return jnp.stack(slopes) if slopes else jnp.zeros_like(state.bets.leaves)


@jax.jit
def _move(
    step: _Step,
    rate: jax.Array,
    grad: jax.Array,
    bound: jax.Array,
    momentum: jax.Array,
    offset: jax.Array,
    pull: tuple[jax.Array, jax.Array] | None,
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Returns one leaf's move, and its new bound, momentum and offset."""
    forgetting, mixing, fresh, decay = (x.astype(rate.dtype) for x in step[1:])
    grad = jnp.where(step.live, grad, 0)
    bound = jnp.maximum(forgetting * bound, jnp.abs(grad))
    momentum += mixing * (rate * grad - momentum)
    blend = momentum + fresh * (rate * grad - momentum)
    divisor = infinite_if_zero(bound)
    # Two quotients that XLA cannot merge: a shared one would be written to memory.
    move = -decay * blend / divisor
    offset = offset - decay * blend / divisor
    if pull is not None:
        strength, param = pull
        shrinkage = jnp.minimum(decay * rate * strength, 1) * param
        move, offset = move - shrinkage, offset - shrinkage
    return move, bound, momentum, offset


def _within(ceiling: jax.Array, offset: jax.Array, move: jax.Array) -> jax.Array:
    """Shortens a move that would take an offset past the ceiling."""
    ceiling = ceiling.astype(move.dtype)
    return jnp.clip(move, -ceiling - offset, ceiling - offset)


def auto(
    total_steps: ArrayLike | None = None,
    *,
    weight_decay: ArrayLike = 0.0,
    weight_decay_mask: Tree | Callable[[optax.Params], Tree] | None = None,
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

    Args:
        total_steps: T, the number of updates in the run, for
            $d_t = \sqrt{1 - (t - 1)/T}$. Later updates are zero. `None` gives
            $d_t = 1 / \sqrt{1 + (t - 1)/100}$, for a run that may stop at any time.
        weight_decay: λ, decoupled as in AdamW. Unless it is a concrete 0, `update`
            needs `params`.
        weight_decay_mask: A tree of booleans (or a prefix of one) that is true where
            weight decay applies, or a function from the parameters to such a tree.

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
    if total_steps is not None:
        _arguments.check_number(
            "total_steps",
            total_steps,
            lambda steps: 1 <= steps < math.inf,
            "a finite number of at least 1, or None",
        )
    _arguments.check_non_negative("weight_decay", weight_decay)

    def init(params: optax.Params) -> AutoState:
        _leaves.check_inexact(params, "params")
        return _init(params)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AutoState]:
        steps, strength = _arguments.host_numbers_as(
            state.max_grad_norm.dtype, (total_steps, weight_decay)
        )
        shrinking = _weight_decay.resolve(strength, weight_decay_mask, params)
        coarse = _rounding.coarse(params, updates)
        return _update(steps, shrinking, updates, state, coarse)

    return optax.GradientTransformationExtraArgs(init, update)
