"""A round of Algorithm 2, for any regularizer that has the public protocol."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _gradients, _leaves, _static, _summation
from vcftrl._numerics._blocks import Blocks
from vcftrl._numerics._gradients import Gradient, infinite_if_zero
from vcftrl._numerics._leaves import Tree
from vcftrl.regularizers import Regularizer

_METHODS = ("init", "update", "conjugate_gradient")


class CustomState(NamedTuple):
    """A regularizer's own state, and ‖x − x_0‖, which only it can compute."""

    inner: Any
    distance: jax.Array

    def describe(self, theta: Tree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Returns ‖x − x_0‖, its ratio to ‖θ‖, and that there is no ceiling to meet."""
        gain = self.distance / infinite_if_zero(_blocks.total_norm(theta))
        return self.distance, gain, jnp.zeros((), bool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Custom:
    """Any `Regularizer`, in a form that can be an argument of a jitted function."""

    packed: Any
    blocks: ClassVar[Blocks] = "global"

    @classmethod
    def wrap(cls, regularizer: Regularizer) -> "Custom":
        """Raises unless the regularizer has the protocol's methods."""
        missing = [m for m in _METHODS if not callable(getattr(regularizer, m, None))]
        if missing or isinstance(regularizer, type):
            raise TypeError(
                f"regularizer must be an object with the methods {', '.join(_METHODS)}"
                f", such as vcftrl.regularizers.quadratic(); got {regularizer!r}."
            )
        return cls(_static.packed(regularizer))

    def init(self, theta: Tree) -> CustomState:
        """Returns the first state, with the types that later ones will keep."""
        inner = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)),
            _static.unpacked(self.packed).init(theta),
        )
        return CustomState(inner, jnp.zeros((), _leaves.working_dtype(theta)))

    def step(
        self,
        theta: Tree,
        state: CustomState,
        eta: jax.Array,
        g: Gradient,
        phase: jax.Array,
    ) -> tuple[Tree, Tree, CustomState]:
        """Returns x_{t+1} − x_t, θ_t and the state of the next regularizer."""
        regularizer, each = _static.unpacked(self.packed), jax.tree.map

        def offset(theta: Tree, inner: Any) -> Tree:
            found = regularizer.conjugate_gradient(theta, inner)
            return _leaves.working_copy(found, "conjugate_gradient", theta)

        old = offset(theta, state.inner)
        # ℓ ← η g
        ell, _ = _gradients.rescale(self.blocks, eta, g)
        # θ ← θ − ℓ
        theta = each(lambda total, ell: _summation.add(total, -ell, phase), theta, ell)
        # x ← x_0 + ∇φ*(θ), for the next φ
        inner = regularizer.update(state.inner, ell)
        inner = jax.tree.map_with_path(_keep_type, inner, state.inner)
        inner = each(lambda *both: jnp.where(g.skipped, *both), state.inner, inner)
        new = offset(theta, inner)

        move = each(lambda new, old: jnp.where(g.skipped, 0, new - old), new, old)
        return move, theta, CustomState(inner, _blocks.total_norm(new))


def _keep_type(path: Any, new: Any, old: jax.Array) -> jax.Array:
    new = jnp.asarray(new)
    is_truncated = jnp.issubdtype(new.dtype, jnp.inexact) and not jnp.issubdtype(
        old.dtype, jnp.inexact
    )
    if is_truncated or new.shape != old.shape:
        raise TypeError(
            f"The regularizer's update turns state{jax.tree_util.keystr(path)} from "
            f"{old.dtype}{list(old.shape)} into {new.dtype}{list(new.shape)}. Give it "
            "the second type in init, for instance by writing 0.0 for 0."
        )
    return new.astype(old.dtype)
