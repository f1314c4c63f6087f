"""Today's state for a run that an earlier learner began."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vcftrl._directions._kron import KronState
from vcftrl._directions._muon import MomentsState
from vcftrl._directions._peak_scaled import AveragesState
from vcftrl._numerics import _blocks
from vcftrl._numerics._gradients import quotient
from vcftrl._numerics._leaves import Tree
from vcftrl._recipes._auto import StateOfAuto
from vcftrl._step_size import _state

_DIRECTIONS = KronState, MomentsState, AveragesState


class Run(NamedTuple):
    """What every earlier format can say. Vectors have an entry for each leaf."""

    base_state: Any
    step: jax.Array
    idle_steps: jax.Array
    is_rising: jax.Array
    anchor: Tree
    is_anchored: jax.Array
    start_norms: jax.Array
    squared_offsets: jax.Array  # after the latest move
    kinds: jax.Array
    rates: jax.Array
    last_factor: jax.Array
    uphill_lead: jax.Array
    peak_grad_norm: jax.Array
    largest_grad_norm: jax.Array
    clipped_steps: jax.Array
    bad_steps: jax.Array
    met_ceiling: jax.Array


def resumed(run: Run) -> _state.AutotuneState:
    """Returns a state that goes on from the rate that the run reported.

    Its radius is 0, so that the next step fits the radius to that rate.
    """
    is_auto = isinstance(run.base_state, AveragesState)
    rate = jnp.max(run.rates) if is_auto else run.rates[jnp.argmin(run.kinds)]
    base_state = run.base_state
    if isinstance(base_state, _DIRECTIONS):
        base_state = base_state, optax.EmptyState(), optax.EmptyState()
    _, fresh = _state.without_base(run.kinds, run.anchor)
    active = run.step - run.idle_steps
    turns = jnp.where(run.is_rising, 0, active).astype(rate.dtype)
    slopes = fresh.learner.slopes._replace(turns=turns)
    state = fresh._replace(
        base_state=base_state,
        count=run.step,
        active_steps=active,
        learner=fresh.learner._replace(rate=rate, slopes=slopes),
        path=fresh.path._replace(
            anchor=run.anchor,
            is_anchored=run.is_anchored,
            start_sizes=run.start_norms / _blocks.root_sizes(run.anchor),
            squared_offsets=run.squared_offsets,
        ),
        last_multipliers=quotient(run.rates, rate),
        last_factor=run.last_factor,
        peak_factor=(active > 0).astype(rate.dtype),
        uphill_lead=run.uphill_lead,
        peak_grad_norm=run.peak_grad_norm,
        largest_grad_norm=run.largest_grad_norm,
        spiked_steps=run.clipped_steps,
        bad_steps=run.bad_steps,
        met_ceiling=run.met_ceiling,
    )
    return StateOfAuto(*state) if is_auto else state


def earlier_base(fresh: _state.AutotuneState) -> Any:
    """Returns the base's state as earlier formats had it: ours were in no chain."""
    parts = fresh.base_state
    is_ours = type(parts) is tuple and parts and isinstance(parts[0], _DIRECTIONS)
    return parts[0] if is_ours else parts


def for_each_run(function: Any, scalar: Any) -> Any:
    """Maps `function` over the batch axes that one of a state's scalars has."""
    for _ in scalar.shape:
        function = jax.vmap(function)
    return function


def unplaced(like: Any, *more_axes: int) -> jax.ShapeDtypeStruct:
    """Returns the shape and dtype of `like`, with more axes at the end."""
    return jax.ShapeDtypeStruct((*like.shape, *more_axes), like.dtype)
