"""`parameter_free`: Algorithm 1 on each coordinate, and on one shared direction."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _blocks, _leaves, _prefixes, _summation
from vcftrl._numerics._gradients import Move, measurable, measure, quotient, retreat
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter
from vcftrl._paper import _algorithm1, _algorithm2, _grad_bound
from vcftrl._paper._linearithmic import Linearithmic
from vcftrl._wrappers import _following

# Chosen on the design fits. Theorem D holds for others too, with α in (1/2, 1].
_ALPHA, _PACE, _KAPPA, _MOMENTUM, _FORGETTING_STEPS = 0.75, 6, 1 / 200, 0.9, 1000


@Reporter.register
class ParameterFreeState(NamedTuple):
    """The letters are those of Theorem D's page."""

    ftrl: _algorithm2.FTRLState  # for w
    length: tuple[jax.Array, Any]  # θ and the rest of Algorithm 1's state, for ρ
    bounds: Tree  # m, which is negative while on trial
    momentum: Tree  # p
    direction: Tree  # y
    units: jax.Array  # each leaf's ε over the largest
    squared_sum: jax.Array  # A − 2
    largest_square: jax.Array  # G²
    slope_bound: jax.Array  # H
    last_rate: jax.Array  # a
    bad_streak: jax.Array

    def report(self) -> Diagnostics:
        theta, (length, sums) = self.ftrl.theta, self.length
        rho, bound = sums.gain * length, _blocks.largest(self.bounds)
        c = self.ftrl.regularizer_state.gains(jax.tree.map(abs, theta))
        z = jax.tree.map(lambda c, t, y: c * t + rho * y, c, theta, self.direction)
        rate = quotient(abs(rho), 2 * jnp.sqrt(self.largest_square) * bound)
        report = self.ftrl.report(lambda c: c)
        return report._replace(
            distance=_blocks.total_norm(_blocks.multiply("leaf", self.units, z)),
            effective_step_size=self.last_rate * rate,
            grad_bound=bound,
            saturated=report.saturated | sums.saturated,
        )

    def learning_rate(self) -> jax.Array:
        return self.report().effective_step_size


@jax.jit
def _init(params: Tree) -> _following.FollowingState:
    wide = optax.tree.cast(_leaves.working_zeros(params), _leaves.working_dtype(params))
    ftrl = _algorithm2.start(Linearithmic(1.0, "coordinate"), wide)
    shapes: Any = 3 * ["coordinate"] + ["leaf"] + 5 * ["global"]
    *zeros, theta = (_blocks.zeros(blocks, wide) for blocks in shapes)
    length = theta, _algorithm1.init("global", theta, 1.0)
    state = ParameterFreeState._make((ftrl, length, *zeros, jnp.zeros((), jnp.int32)))
    return _following.init(state, params)


def _step(
    settings: Any, grads: Tree, squares: Any, state: ParameterFreeState, largest: float
) -> tuple[Move, ParameterFreeState]:
    ftrl, old_length, m, p, y, _, squared_sum, g_squared, h, _, bad_streak = state
    each, dot = jax.tree.map, lambda *trees: jnp.sum(_blocks.dots(*trees))
    total, scales = each(lambda x: _arguments.as_real(x, h.dtype), settings)
    scales, t = jnp.stack(scales or [1 + 0 * h]), ftrl.count.astype(h.dtype)
    units, epsilon = scales / jnp.max(scales), _KAPPA * jnp.max(scales)
    g = _blocks.multiply("leaf", units, optax.tree.cast(grads, h.dtype))
    seen = measure("global", grads, grads, squares)
    bad_streak = jnp.where(seen.any_skipped, optax.safe_increment(bad_streak), 0)

    decay = 1 if total is None else 2 * jnp.maximum(total - t, 0) / total
    a = jnp.minimum(1, _PACE * (2 + squared_sum) ** -_ALPHA * decay)
    kept = 1 - _KAPPA / (1 + t / _FORGETTING_STEPS) ** 2

    def algorithm1(theta: Tree, sums: Any, v: Tree, share: float) -> Any:
        options: Any = {"epsilon": epsilon, "largest_finite": share * largest}
        v, rates = measure(sums.blocks, v, theta), _blocks.fill(a, v)
        return _algorithm1.step(theta, sums, rates, v, phase=ftrl.phase, **options)

    def estimated(m: jax.Array, g: jax.Array) -> jax.Array:
        size = abs(measurable(g))
        m = jnp.where((m > 0) & (size > 0), kept * m, m)
        return _grad_bound.estimate(m, size, ftrl.count)

    def normalized(g: jax.Array, m: jax.Array, theta: jax.Array) -> jax.Array:
        v = measurable(g) / _grad_bound.divisor(m, abs(measurable(g)))
        # An entry that stays bad has probably left the loss's domain, and is sent back.
        back = retreat(bad_streak, h.dtype) * jnp.sign(theta)
        return _leaves.stored(jnp.where(measurable(g) == g, v, back))

    def metric(m: jax.Array) -> jax.Array:
        return jnp.maximum(m * quotient(1, top), _KAPPA)

    def averaged(p: jax.Array, v: jax.Array, m: jax.Array, g: jax.Array) -> jax.Array:
        new = v * jnp.clip(m * quotient(1 / _KAPPA, top), 0, 1)
        new *= quotient(1, _blocks.root(g_squared))
        return jnp.where(measurable(g) == g, new + _MOMENTUM * (p - new), new)

    def turn(y: jax.Array, p: jax.Array, v: jax.Array, m: jax.Array) -> jax.Array:
        is_idle = (v == 0) & (abs(old_rho * y) < abs(rho) / _KAPPA**2)
        held = (rho - old_rho) / jnp.where(rho == 0, 1, rho)
        change = -jnp.where(is_idle, held, excess) * y - a / 2 * p / metric(m)
        return _leaves.stored(change)

    # Each coordinate: w
    m = each(estimated, m, g)
    v = each(normalized, g, m, ftrl.theta)
    w, *sums = algorithm1(ftrl.theta, ftrl.regularizer_state, v, 1 / 2)
    g_squared = jnp.maximum(g_squared, square := dot(v, v))
    squared_sum = _summation.add(squared_sum, quotient(square, g_squared), ftrl.phase)
    # The length of the shared direction: ρ
    s = dot(each(lambda v, m: v * (m + abs(m)), v, m), y) / 2
    h = jnp.maximum(kept * h, abs(s))
    _, *length = algorithm1(*old_length, quotient(s, h), _KAPPA / 2)
    old_rho, rho = (theta * rest.gain for theta, rest in (old_length, length))
    # The direction itself: y
    top = _blocks.largest(m)
    p = each(averaged, p, v, m, g)
    norm = _blocks.norms("global", each(lambda m, y: metric(m) * y, m, y))
    excess = jnp.minimum(1 - 1 / jnp.maximum(norm, 1), a)
    turns = each(turn, y, p, v, m)
    y = each(jnp.add, y, turns)

    z = each(lambda w, y, u: w + (rho - old_rho) * y + old_rho * u, w.tree, y, turns)
    move = optax.tree.cast_like(_blocks.multiply("leaf", units, z), grads)
    parts = ftrl.after(seen, *sums), tuple(length), m, p, y, units
    scalars = squared_sum, g_squared, h, a, bad_streak
    return Move(move, move), ParameterFreeState(*parts, *scalars)


def parameter_free(
    total_steps: ArrayLike | None = None, *, initial_scale: Any = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1 for fitting a model, with no rate, no G and no distance to give.

    The offset from the start is a sum of two parts. Algorithm 1 on each coordinate
    reaches any distance. Algorithm 1 on the length of one shared direction copes with
    features that are correlated or of uneven scales. Adding iterates is Cutkosky's
    idea (2019), and the split into a length and a direction is his and Orabona's
    (2018). The documentation's page on Theorem D has the formulas.

    `update` needs `params`, and follows them as `vcftrl.vcftrl` does. An entry whose
    gradient is 0 comes to rest. One that is not finite is skipped, and after three
    such steps in a row backs up a little. Numeric arguments may be traced.

    Args:
        total_steps: The length of the run, over which the steps shrink to 0. That takes
            most of the noise out of the last iterate. Our Theorem D is for `None`: on
            a variationally coherent function with bounded, unbiased gradients, the
            iterates converge almost surely.
        initial_scale: The unit of the first steps, which move each parameter by under
            a thousandth of it and then grow. Lower it for parameters far below 1. It
            may be a prefix of the parameters' tree.

    Returns:
        A transformation whose updates go straight to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, vcftrl
        >>> optimizer, x = vcftrl.parameter_free(500), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(500):
        ...     update, state = optimizer.update(x - jnp.array([90, -7]), state, x)
        ...     x = optax.apply_updates(x, update)
        >>> print(x.round())
        [90. -7.]
    """
    _arguments.check_total_steps(total_steps)
    _prefixes.check_positive("initial_scale", initial_scale)
    scales = functools.partial(_prefixes.factors, "initial_scale", initial_scale)

    def init(params: optax.Params) -> optax.OptState:
        scales(params := _leaves.checked_params(params))
        return _init(params)

    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        dtype = _following.inner(state).last_rate.dtype
        params = _leaves.required(params, state.target, "parameter_free")
        settings = _arguments.host_numbers_as(dtype, (total_steps, scales(params)))
        margin = _following.NARROW_MARGIN
        return _following.followed(_step, margin, settings, updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)
