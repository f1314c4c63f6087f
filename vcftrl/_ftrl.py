"""Algorithm 2: Follow The Regularized Leader on rescaled gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl import _arguments, _blocks, _leaves, _rounding, _summation
from vcftrl._blocks import Blocks, PerBlock
from vcftrl._custom import Custom
from vcftrl._leaves import Tree
from vcftrl._linearithmic import Linearithmic
from vcftrl._round import Leader, Round
from vcftrl.regularizers import Regularizer


class FTRLState(NamedTuple):
    """What Algorithm 2 carries between rounds, however its rates are chosen."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; hides tuple.count
    phase: jax.Array  # for `_summation.add`
    theta: Tree
    regularizer_state: Any
    max_grad_norm: jax.Array
    skipped_steps: jax.Array


class RescaledFTRLState(NamedTuple):
    """The state of `rescaled_ftrl`."""

    ftrl: FTRLState
    last_rate: jax.Array


class Gradient(NamedTuple):
    """A gradient in working form, measured block by block."""

    tree: Tree
    norms: PerBlock  # 0 in a skipped block
    max_norm: jax.Array
    skipped: PerBlock
    largest_finite: float  # in its dtypes, and in the parameters' if those are known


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


def measure(blocks: Blocks, grads: Tree, theta: Tree, coarse: Tree) -> Gradient:
    """Checks a user's gradient, and marks blocks whose squared norm is not finite."""
    tree = _leaves.working_copy(grads, "grads", theta)
    norms = _blocks.norms(blocks, tree)
    skipped = jax.tree.map(lambda norm: ~jnp.isfinite(norm * norm), norms)
    norms = jax.tree.map(_zero_where, skipped, norms)
    largest_finite = _leaves.largest_finite((grads, theta, coarse))
    return Gradient(tree, norms, _blocks.largest(norms), skipped, largest_finite)


def play(
    leader: Leader, state: FTRLState, gradient: Gradient, rates: PerBlock
) -> tuple[Tree, FTRLState]:
    """Plays one round with ℓ = rates · gradient, and returns x_{t+1} − x_t."""
    rates = jax.tree.map(_zero_where, gradient.skipped, rates)
    ell = jax.tree.map(
        _rescale, _blocks.spread(leader.blocks, rates, state.theta), gradient.tree
    )
    theta = jax.tree.map(
        lambda total, term: _summation.add(total, -term, state.phase), state.theta, ell
    )
    move, regularizer_state = leader.follow(
        state.regularizer_state,
        Round(
            ell=ell,
            ell_norms=jax.tree.map(jnp.multiply, rates, gradient.norms),
            old_theta=state.theta,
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
        skipped_steps=count_if(_blocks.any_of(gradient.skipped), state.skipped_steps),
    )


def count_if(happened: ArrayLike, count: jax.Array) -> jax.Array:
    """Adds one to a count that saturates and never wraps."""
    return jnp.where(happened, optax.safe_increment(count), count)


def _zero_where(flag: jax.Array, value: jax.Array) -> jax.Array:
    return jax.lax.select(flag, jnp.zeros_like(value), value)


@jax.jit
def _rescale(rate: jax.Array, grad: jax.Array) -> jax.Array:
    # A skipped block has rate 0, but 0 · NaN is NaN.
    return rate * _zero_where(~jnp.isfinite(grad), grad)


@jax.jit
def _init(leader: Leader, params: Tree) -> RescaledFTRLState:
    ftrl = start(leader, params)
    return RescaledFTRLState(ftrl, last_rate=jnp.zeros_like(ftrl.max_grad_norm))


@jax.jit
def _update(
    leader: Leader, rate: ArrayLike, grads: Tree, state: RescaledFTRLState, coarse: Tree
) -> tuple[Tree, RescaledFTRLState]:
    last_rate = _arguments.as_real(rate, state.last_rate.dtype)
    gradient = measure(leader.blocks, grads, state.ftrl.theta, coarse)
    skipped = jax.tree.map(
        lambda flag: flag | ~jnp.isfinite(last_rate), gradient.skipped
    )
    gradient = gradient._replace(skipped=skipped)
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
        _leaves.check_inexact(params, "params")
        return _init(leader, params)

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
