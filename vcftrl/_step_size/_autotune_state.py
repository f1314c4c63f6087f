"""The state of `autotune`, and so of every recipe, and what it says of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds._kinds import PLURALS
from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import FORMAT, Diagnostics, Reporter
from vcftrl._step_size import _offset, _radius


@Reporter.register
class AutotuneState(NamedTuple):
    """Its names are unique, for `optax.tree.get`."""

    base_state: optax.OptState
    # Orbax and Flax print the names that an older checkpoint lacks when they refuse it.
    format_6_for_upgrade_state: jax.Array
    count: jax.Array  # type: ignore[assignment]
    active_steps: jax.Array  # those with an update and a decay that were not 0
    learner: _radius.BallState
    path: _offset.OffsetState
    distance: jax.Array
    kinds: jax.Array  # of each leaf
    last_multipliers: jax.Array
    last_factor: jax.Array  # d_t over its peak
    peak_factor: jax.Array  # the largest d_t in an active step
    uphill_lead: jax.Array  # positive if the base's first steps went uphill
    peak_grad_norm: jax.Array  # against which a spike is clipped
    largest_grad_norm: jax.Array
    spiked_steps: jax.Array
    bad_steps: jax.Array
    bad_streak: jax.Array  # the latest of those, in a row
    met_ceiling: jax.Array

    @property
    def step(self) -> jax.Array:
        """The number of updates so far."""
        return self.count

    def report(self) -> Diagnostics:
        return Diagnostics(
            step=self.count,
            distance=self.distance,
            effective_step_size=self._signed_rate(),
            grad_bound=jnp.full_like(self.largest_grad_norm, jnp.inf),
            max_grad_norm=self.largest_grad_norm,
            clipped_steps=self.spiked_steps,
            skipped_steps=self.bad_steps,
            saturated=self.met_ceiling,
        )

    def learning_rate(self) -> jax.Array:
        return self.last_factor * self._signed_rate()

    def learning_rates(self) -> dict[str, jax.Array]:
        return {
            name: self.learning_rate()
            * jnp.max(jnp.where(self.kinds == kind.value, self.last_multipliers, 0))
            for kind, name in PLURALS.items()
        }

    def _signed_rate(self) -> jax.Array:
        return jnp.where(self.uphill_lead > 0, -self.learner.rate, self.learner.rate)


@jax.jit
def without_base(kinds: ArrayLike, params: Tree) -> tuple[Tree, AutotuneState]:
    """Returns `params` in working form, and all of a first state but its base's."""
    points = _leaves.working_copy(params, "params", _leaves.working_zeros(params))
    zero, count = _blocks.zeros("global", points), jnp.zeros((), jnp.int32)
    return jax.tree.map(_leaves.finite, points), AutotuneState(
        base_state=None,
        format_6_for_upgrade_state=count + FORMAT,
        count=count,
        active_steps=count,
        learner=_radius.init(zero),
        path=_offset.init(params, points),
        distance=zero,
        kinds=jnp.asarray(kinds),
        last_multipliers=_blocks.zeros("leaf", points) + 1,
        last_factor=zero,
        peak_factor=zero,
        uphill_lead=zero,
        peak_grad_norm=zero,
        largest_grad_norm=zero,
        spiked_steps=count,
        bad_steps=count,
        bad_streak=count,
        met_ceiling=jnp.zeros((), bool),
    )
