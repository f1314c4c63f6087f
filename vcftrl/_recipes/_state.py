"""The state that all recipes share, and what it says of a run."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from vcftrl._leaf_kinds._kinds import Kind, Role
from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import Diagnostics, Reporter
from vcftrl._step_size import _displacement, _learner

FORMAT = 4
_KIND_NAMES = {
    Kind.MATRIX: "matrices",
    Kind.EMBEDDING: "embeddings",
    Kind.HEAD: "heads",
    Kind.VECTOR: "vectors",
}


class LeafGauges(NamedTuple):
    """Vectors with an entry for each leaf."""

    kinds: jax.Array  # leaves of a kind share a rate
    largest_updates: jax.Array  # ‖u‖, for the base's update u
    risen_offsets: jax.Array  # ‖x − x_0‖² when the step size stopped rising
    last_rates: jax.Array  # before decay


@Reporter.register
class RecipeState(NamedTuple):
    """The state of a recipe. Its names are unique, for `optax.tree.get`."""

    base_state: optax.OptState
    # Orbax and Flax print this name when they refuse an older checkpoint.
    format_for_upgrade_state: jax.Array
    learner: _learner.LearnerState
    path: _displacement.OffsetState
    gauges: LeafGauges
    unit: jax.Array  # the largest root mean square of a leaf of u, while rising
    last_factor: jax.Array  # d_t
    idle_steps: jax.Array  # before the first gradient that was not 0
    uphill_lead: jax.Array  # early steps in which u went uphill, less those downhill
    usual_grad_norm: jax.Array
    peak_grad_norm: jax.Array  # against which a spike is clipped
    largest_grad_norm: jax.Array
    short_steps: jax.Array  # in which a leaf had fallen far short of our moves
    bad_steps: jax.Array
    met_ceiling: jax.Array

    @property
    def step(self) -> jax.Array:
        """The number of updates so far."""
        return self.learner.step

    def report(self) -> Diagnostics:
        return Diagnostics(
            step=self.step,
            distance=self.path.progress.distance(),
            effective_step_size=self._main_rate(),
            grad_bound=self._grad_bound(),
            max_grad_norm=self.largest_grad_norm,
            clipped_steps=self.short_steps,
            skipped_steps=self.bad_steps,
            saturated=self.met_ceiling,
        )

    def learning_rate(self) -> jax.Array:
        return self.last_factor * self._main_rate()

    def learning_rates(self) -> dict[str, jax.Array]:
        rates = self.last_factor * self.gauges.last_rates
        return {
            name: self._signed(
                jnp.max(jnp.where(self.gauges.kinds == kind.value, rates, 0))
            )
            for kind, name in _KIND_NAMES.items()
        }

    def _main_rate(self) -> jax.Array:
        # The matrices', or that of the next kind that the tree has.
        return self._signed(self.gauges.last_rates[jnp.argmin(self.gauges.kinds)])

    def _grad_bound(self) -> jax.Array:
        return jnp.full_like(self.largest_grad_norm, jnp.inf)

    def _signed(self, rate: jax.Array) -> jax.Array:
        return jnp.where(self.uphill_lead > 0, -rate, rate)


def check_made_by(recipe: str, state: object, base_state: type) -> None:
    """Raises unless `state` holds the kind of base state that this recipe keeps."""
    if not isinstance(getattr(state, "base_state", None), base_state):
        raise TypeError(
            f"This state was not made by {recipe}. To change optimizers, call the new "
            "one's init on the current parameters."
        )


def kinds_of(roles: Sequence[Role]) -> np.ndarray:
    """Returns the leaves' kinds as a state holds them."""
    return np.array([role.kind.value for role in roles] or [0], np.int8)


def init(
    base: optax.GradientTransformation, roles: Sequence[Role], params: Tree
) -> RecipeState:
    """Returns the state for a base optimizer, with a rate for each kind of leaf."""
    points, state = without_base(kinds_of(roles), params)
    return state._replace(base_state=base.init(points))


@jax.jit
def without_base(kinds: ArrayLike, params: Tree) -> tuple[Tree, RecipeState]:
    """Returns `params` in working form, and all of a first state but its base's."""
    points = _leaves.working_copy(params, "params", _leaves.working_zeros(params))
    scalar, vector = _blocks.zeros("global", points), _blocks.zeros("leaf", points)
    count = jnp.zeros((), jnp.int32)
    return points, RecipeState(
        base_state=None,
        format_for_upgrade_state=count + FORMAT,
        learner=_learner.init(jnp.zeros(len(Kind) + 1, scalar.dtype)),
        path=_displacement.init(points),
        gauges=LeafGauges(
            jnp.asarray(kinds), vector, vector, vector + _learner.FIRST_SIZE
        ),
        unit=scalar,
        last_factor=scalar,
        idle_steps=count,
        uphill_lead=scalar,
        usual_grad_norm=scalar,
        peak_grad_norm=scalar,
        largest_grad_norm=scalar,
        short_steps=count,
        bad_steps=count,
        met_ceiling=jnp.zeros((), bool),
    )
