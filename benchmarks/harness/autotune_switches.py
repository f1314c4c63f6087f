"""`autotune` and `auto_muon` rebuilt, with a switch on each ingredient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from benchmarks.harness.workload import Params

_KINDS = 4
_FIRST_RATE = 1e-5


class MuonSwitches(NamedTuple):
    """The switches. They are traced, and the defaults give `vcftrl.auto_muon`."""

    normalized: bool = True
    momentum: float = 0.9
    spread: float = 10.0  # of the kinds' rates around the whole tree's
    fall: float = 0.3
    boost: float = 2.0
    decay_power: float = 1.0


class Safeguards(NamedTuple):
    """The switches that matter only around other bases. They are traced too."""

    limits_slopes: bool = True
    has_units: bool = True


CHANGES = {
    "one rate for all kinds of leaf": MuonSwitches(spread=1.0),
    "no fall": MuonSwitches(fall=0.0),
    "no boost": MuonSwitches(boost=1.0),
    "gradients not normalized": MuonSwitches(normalized=False),
    "Muon's usual momentum of 0.95": MuonSwitches(momentum=0.95),
    "auto's square-root decay": MuonSwitches(decay_power=0.5),
}


def _kinds(params: Params) -> jax.Array:
    """Has a row for each kind, which is 1 at that kind's leaves."""
    kinds = vcftrl.autotune(optax.identity()).init(params).gauges.kinds
    return jax.nn.one_hot(kinds, _KINDS, axis=0)


def _dots(first: Params, second: Params) -> jax.Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, first, second)))


def _bettors(pace: Any) -> optax.GradientTransformation:
    return vcftrl.vcftrl(None, schedule=pace, blocks="coordinate", initial_scale=1e-4)


def _normalized(is_on: Any) -> optax.GradientTransformation:
    def init(params: Params) -> Any:
        return jnp.zeros(()), jnp.zeros(len(jax.tree.leaves(params)))

    def update(grads: Params, state: Any, params: Params = None) -> Any:
        done, usual = state
        leaves, structure = jax.tree.flatten(grads)
        norm = jnp.sqrt(_dots(grads, grads))
        usual = jnp.where(done == 0, norm, usual)
        seen = jnp.minimum(norm, 10 * usual)
        usual = jnp.sqrt(usual**2 + 16 / (done + 16) * (seen**2 - usual**2))
        divisor = jnp.where(is_on, jnp.maximum(usual, norm / 10), 1)
        shown = map(jnp.divide, leaves, jnp.maximum(divisor, 1e-30))
        return structure.unflatten(shown), (done + 1, usual)

    return optax.GradientTransformation(init, update)


def variant(total_steps: Any, switches: MuonSwitches) -> optax.GradientTransformation:
    """Returns `vcftrl.auto_muon(total_steps)` with the changes in `switches`."""
    muon = optax.contrib.muon(
        1.0,
        beta=switches.momentum,
        adam_b2=0.99,
        muon_weight_dimension_numbers=vcftrl.matrix_axes,
        consistent_rms=0.2,
    )
    base = optax.chain(_normalized(switches.normalized), muon)
    return around(base, total_steps, Safeguards(), switches)


def around(
    base: optax.GradientTransformation,
    total_steps: Any,
    safeguards: Safeguards,
    switches: MuonSwitches = MuonSwitches(),  # noqa: B008
) -> optax.GradientTransformation:
    """Returns `vcftrl.autotune(base, total_steps)` with the given changes."""

    def init(params: Params) -> Any:
        bets, zero = jnp.zeros(_KINDS + 1), jnp.zeros(())  # the whole tree's is last
        betting = _bettors(1.0).init(bets), bets, bets + _FIRST_RATE, zero
        peaks = jnp.zeros((2, len(jax.tree.leaves(params))))
        offsets = optax.tree.zeros_like(params)
        return zero, betting, base.init(params), offsets, peaks

    def learn(betting: Any, slopes: jax.Array, pace: jax.Array, done: jax.Array) -> Any:
        state, bets, best, off_peak = betting
        raises, state = _bettors(pace).update(jnp.append(slopes, slopes.sum()), state)
        bets += raises
        best = jnp.maximum(best, bets)
        share = jnp.clip(jnp.maximum(bets[-1], _FIRST_RATE) / best[-1], 0.02, 1)
        off_peak += share < 1
        rates = jnp.clip(
            best[:-1], best[-1] / switches.spread, best[-1] * switches.spread
        )
        rates *= share**switches.fall * switches.boost ** (off_peak / (done + 1))
        return (state, bets, best, off_peak), rates

    def update(grads: Params, state: Any, params: Params) -> Any:
        done, betting, moments, offsets, peaks = state
        direction, moments = base.update(grads, moments, params)
        squares = jnp.stack([_dots(grads, grads), _dots(direction, direction)])
        peaks = jnp.maximum(peaks, jnp.sqrt(squares))
        slopes = _dots(grads, offsets)
        backing = -_dots(direction, offsets) / jnp.maximum(peaks[1], 1e-30) * peaks[0]
        limited = jnp.clip(backing, slopes, jnp.abs(slopes))
        slopes = jnp.where(safeguards.limits_slopes, limited, slopes)

        remaining = jnp.maximum(total_steps - done, 0) / total_steps
        decay, kinds = remaining**switches.decay_power, _kinds(grads)
        pace = decay * jnp.minimum(300 / total_steps, 1) ** (1 / 3)
        betting, rates = learn(betting, kinds @ slopes, pace, done)
        leaves, structure = jax.tree.flatten(direction)
        unit = jnp.max(peaks[1] / np.sqrt([leaf.size for leaf in leaves]))
        rates = decay / jnp.where(safeguards.has_units, unit, 1) * (rates @ kinds)
        moves = structure.unflatten(map(jnp.multiply, rates, leaves))
        offsets = optax.tree.add(offsets, moves)
        return moves, (done + 1, betting, moments, offsets, peaks)

    return optax.GradientTransformation(init, update)
