"""`vcftrl.auto_muon` rebuilt from the public API, with a switch on each ingredient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.traverse_util import path_aware_map

import vcftrl
from benchmarks.quality.large_rivals import muon_dimensions
from benchmarks.quality.models import Params

_KINDS = 4
_FIRST_RATE = 1e-5


class Recipe(NamedTuple):
    """The switches. They are traced, and the defaults give `vcftrl.auto_muon`."""

    normalized: bool = True
    momentum: float = 0.9
    spread: float = 10.0  # of the kinds' rates around the whole tree's
    fall: float = 0.3
    boost: float = 2.0
    decay_power: float = 1.0


ABLATIONS = {
    "one rate for all kinds of leaf": Recipe(spread=1.0),
    "no fall": Recipe(fall=0.0),
    "no boost": Recipe(boost=1.0),
    "gradients not normalized": Recipe(normalized=False),
    "Muon's usual momentum of 0.95": Recipe(momentum=0.95),
    "auto's square-root decay": Recipe(decay_power=0.5),
}


def _kinds(params: Params) -> np.ndarray:
    """Has a row for each kind, which is 1 at that kind's leaves."""

    def kind(path: tuple[str, ...], leaf: jax.Array) -> int:
        return 1 if "embedding" in path[-1] else 2 if leaf.ndim > 1 else 3

    kinds = jax.tree.map(
        lambda other, axes: other if axes is None else 0,
        path_aware_map(kind, params),
        muon_dimensions(params),
    )
    return np.eye(_KINDS, dtype=np.float32)[jax.tree.leaves(kinds)].T


def _dots(first: Params, second: Params) -> jax.Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, first, second)))


def _bettors(pace: Any) -> optax.GradientTransformation:
    return vcftrl.vcftrl(None, schedule=pace, blocks="coordinate", initial_scale=1e-4)


def variant(total_steps: Any, recipe: Recipe) -> optax.GradientTransformation:
    """Returns `vcftrl.auto_muon(total_steps)` with the changes in `recipe`."""
    muon = optax.contrib.muon(
        1.0,
        beta=recipe.momentum,
        adam_b2=0.99,
        muon_weight_dimension_numbers=muon_dimensions,
        consistent_rms=0.2,
    )

    def init(params: Params) -> Any:
        bets, zero = jnp.zeros(_KINDS + 1), jnp.zeros(())  # the whole tree's is last
        betting = _bettors(1.0).init(bets), bets, bets + _FIRST_RATE, zero
        peaks = jnp.zeros((2, len(jax.tree.leaves(params))))
        offsets = optax.tree.zeros_like(params)
        return zero, betting, (peaks[0], muon.init(params)), offsets, peaks

    def direct(grads: Params, state: Any, done: jax.Array) -> Any:
        leaves, structure = jax.tree.flatten(grads)
        norm = jnp.sqrt(_dots(grads, grads))
        usual = jnp.where(done == 0, norm, state[0])
        seen = jnp.minimum(norm, 10 * usual)
        usual = jnp.sqrt(usual**2 + 16 / (done + 16) * (seen**2 - usual**2))
        divisor = jnp.where(recipe.normalized, jnp.maximum(usual, norm / 10), 1)
        shown = structure.unflatten(
            map(jnp.divide, leaves, jnp.maximum(divisor, 1e-30))
        )
        direction, muon_state = muon.update(shown, state[1], grads)
        return direction, (usual, muon_state)

    def learn(betting: Any, slopes: jax.Array, pace: jax.Array, done: jax.Array) -> Any:
        state, bets, best, off_peak = betting
        raises, state = _bettors(pace).update(jnp.append(slopes, slopes.sum()), state)
        bets += raises
        best = jnp.maximum(best, bets)
        share = jnp.clip(jnp.maximum(bets[-1], _FIRST_RATE) / best[-1], 0.02, 1)
        off_peak += share < 1
        rates = jnp.clip(best[:-1], best[-1] / recipe.spread, best[-1] * recipe.spread)
        rates *= share**recipe.fall * recipe.boost ** (off_peak / (done + 1))
        return (state, bets, best, off_peak), rates

    def update(grads: Params, state: Any, params: Params = None) -> Any:
        done, betting, moments, offsets, peaks = state
        direction, moments = direct(grads, moments, done)
        squares = jnp.stack([_dots(grads, grads), _dots(direction, direction)])
        peaks = jnp.maximum(peaks, jnp.sqrt(squares))
        slopes = _dots(grads, offsets)
        backing = -_dots(direction, offsets) / jnp.maximum(peaks[1], 1e-30) * peaks[0]
        slopes = jnp.clip(backing, slopes, jnp.abs(slopes))

        remaining = jnp.maximum(total_steps - done, 0) / total_steps
        decay, kinds = remaining**recipe.decay_power, _kinds(grads)
        pace = decay * jnp.minimum(300 / total_steps, 1) ** (1 / 3)
        betting, rates = learn(betting, kinds @ slopes, pace, done)
        leaves, structure = jax.tree.flatten(direction)
        unit = jnp.max(peaks[1] / np.sqrt([leaf.size for leaf in leaves]))
        rates = decay / unit * (rates @ kinds)
        moves = structure.unflatten(map(jnp.multiply, rates, leaves))
        offsets = optax.tree.add(offsets, moves)
        return moves, (done + 1, betting, moments, offsets, peaks)

    return optax.GradientTransformation(init, update)
