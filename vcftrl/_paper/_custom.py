"""Drives any regularizer that is given by the gradient of its conjugate."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._blocks import Blocks
from vcftrl._numerics._gradients import infinite_if_zero
from vcftrl._numerics._leaves import Tree
from vcftrl._paper._round import Round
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
        """Checks the protocol, and marks all but the JAX arrays inside as static."""
        missing = [m for m in _METHODS if not callable(getattr(regularizer, m, None))]
        if missing or isinstance(regularizer, type):
            raise TypeError(
                f"regularizer must be an object with the methods {', '.join(_METHODS)}"
                f", such as vcftrl.regularizers.quadratic(); got {regularizer!r}."
            )
        return cls(
            jax.tree.map(
                lambda x: x if isinstance(x, jax.Array) else _Static(x), regularizer
            )
        )

    def init(self, theta: Tree) -> CustomState:
        """Returns the first state, with the types that later ones will keep."""
        inner = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), self._unpack().init(theta)
        )
        return CustomState(inner, jnp.zeros((), _leaves.working_dtype(theta)))

    def keep(
        self, state: CustomState, theta: Tree, skipped: jax.Array
    ) -> tuple[Tree, jax.Array]:
        """Returns the old θ, whose offset `follow` subtracts."""
        return theta, skipped

    def follow(self, state: CustomState, round_: Round) -> tuple[Tree, CustomState]:
        """Returns the change in the conjugate's gradient, and the next state."""
        regularizer = self._unpack()

        def unless_skipped(new: Tree, old: Tree) -> Tree:
            return jax.tree.map(lambda n, o: jnp.where(round_.skipped, o, n), new, old)

        inner = regularizer.update(state.inner, round_.ell)
        inner = jax.tree.map_with_path(_keep_type, inner, state.inner)
        inner = unless_skipped(inner, state.inner)
        old_offset, offset = (
            _leaves.working_copy(
                regularizer.conjugate_gradient(theta, at), "conjugate_gradient", theta
            )
            for theta, at in [(round_.kept, state.inner), (round_.theta, inner)]
        )
        move = jax.tree.map(jnp.subtract, offset, old_offset)
        move = unless_skipped(move, jax.tree.map(jnp.zeros_like, move))
        return move, CustomState(inner, _blocks.total_norm(offset))

    def _unpack(self) -> Regularizer:
        def is_static(node: Any) -> bool:
            return isinstance(node, _Static)

        return jax.tree.map(
            lambda x: x.value if is_static(x) else x, self.packed, is_leaf=is_static
        )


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


@jax.tree_util.register_static
class _Static:
    """Part of a jit cache key: by value if hashable, and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key
