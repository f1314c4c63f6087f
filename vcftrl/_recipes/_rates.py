"""Sets each leaf's rate from what a step has measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _summation
from vcftrl._numerics._arguments import as_real
from vcftrl._recipes import _spikes
from vcftrl._recipes._state import RecipeState
from vcftrl._step_size import _annealing, _evidence, _learner, _progress

_USUAL_NORM_GROWTH = 2  # slow, so that a spike hardly counts


class Reading(NamedTuple):
    """The gradient's norms, and vectors with an entry for each leaf."""

    grad_norm: jax.Array
    unfrozen_norm: jax.Array  # that of the leaves which can move
    slopes: jax.Array
    squared_offsets: jax.Array
    update_norms: jax.Array  # at rate 1, with any weight decay
    last_bits: jax.Array
    verdict: _progress.Verdict


def learn(
    state: RecipeState,
    reading: Reading,
    timing: _annealing.Timing,
    max_rate: ArrayLike | None,
    has_units: bool,
) -> tuple[jax.Array, RecipeState]:
    """Plays the learner's round, and returns each leaf's rate for this step.

    A base that `has_units` may take steps of any size.
    """
    samples = state.step - state.idle_steps
    state, unit = _gauged(state, reading, samples), jnp.ones_like(state.unit)
    if has_units:
        state, unit = _in_units(state, reading)
    max_rate = as_real(np.float32("inf") if max_rate is None else max_rate, unit.dtype)
    cap = jnp.minimum(max_rate, _learner.LARGEST_SIZE / unit) * unit

    kinds, measures = state.gauges.kinds, _measures(state, reading, unit)
    evidence = _evidence.weigh(kinds, measures, timing.walk, samples.astype(unit.dtype))
    learner = _learner.update(state.learner, evidence, timing.horizon, timing.pace, cap)
    sizes = _learner.step_sizes(learner, cap)
    learned = _evidence.of_leaves(kinds, sizes)
    warmed = jnp.minimum(learned, _evidence.warm_up(measures, timing.horizon))
    warmed = jnp.where(state.learner.is_rising, learned, warmed)
    rates = jnp.minimum(learned / unit, max_rate)
    return jnp.minimum(warmed / unit, max_rate), state._replace(
        learner=learner,
        gauges=state.gauges._replace(last_rates=rates),
        met_ceiling=state.met_ceiling | (sizes[-1] > _learner.LARGEST_SIZE / 2),
    )


def _gauged(state: RecipeState, reading: Reading, samples: jax.Array) -> RecipeState:
    """Records the sizes of the step's gradient, update and offset."""
    gauges, norm = state.gauges, reading.grad_norm
    largest = jnp.maximum(state.largest_grad_norm, norm)
    usual = _spikes.usual_norms(
        state.usual_grad_norm, norm, samples, _USUAL_NORM_GROWTH
    )
    peak = _spikes.peak_norm(state.peak_grad_norm, reading.unfrozen_norm, samples)
    return state._replace(
        gauges=gauges._replace(
            largest_updates=jnp.maximum(gauges.largest_updates, reading.update_norms),
            risen_offsets=jnp.where(
                state.learner.is_rising, reading.squared_offsets, gauges.risen_offsets
            ),
        ),
        idle_steps=_summation.count_if(largest == 0, state.idle_steps),
        usual_grad_norm=jnp.where(norm > 0, usual, state.usual_grad_norm),
        peak_grad_norm=peak,
        largest_grad_norm=largest,
    )


def _in_units(state: RecipeState, reading: Reading) -> tuple[RecipeState, jax.Array]:
    """Returns the size of the base's update, by which step sizes become rates.

    An update that is larger than the early ones is shortened to match, but leaves no
    trace. A frozen leaf's does not count.
    """
    has_moved = reading.squared_offsets > 0
    sizes = reading.update_norms / _blocks.root_sizes(state.path.anchor)
    sizes = jnp.where(has_moved | ~jnp.any(has_moved), sizes, 0)
    unit = jnp.maximum(state.unit, jnp.max(sizes))
    kept = jnp.where(state.learner.is_rising, unit, state.unit)
    return state._replace(unit=kept), _one_if_zero(unit)


def _measures(
    state: RecipeState, reading: Reading, unit: jax.Array
) -> _evidence.Measures:
    path, gauges, norms = state.path, state.gauges, reading.update_norms
    # Where weight decay holds the weights back, the update vanishes and the gradient
    # does not. Going farther then lowers the loss for ever, but no rate gets there.
    urge = state.usual_grad_norm / _one_if_zero(state.largest_grad_norm)
    reaches = jnp.maximum(norms, jnp.minimum(urge, 0.5) * gauges.largest_updates)
    return _evidence.Measures(
        slopes=reading.slopes,
        squared_offsets=reading.squared_offsets,
        start_scales=path.start_scales,
        risen_offsets=gauges.risen_offsets,
        update_norms=reading.verdict.stretch * norms / unit,
        step_sizes=gauges.last_rates * unit,
        reaches=reaches / unit,
        start_norms=path.start_norms,
        root_sizes=_blocks.root_sizes(path.anchor),
        last_bits=reading.last_bits,
        is_refused=reading.verdict.is_refused,
        was_sent=(path.progress.last_asked != 0) & (reading.grad_norm > 0),
    )


def _one_if_zero(value: jax.Array) -> jax.Array:
    return jax.lax.select(value > 0, value, jnp.ones_like(value))
