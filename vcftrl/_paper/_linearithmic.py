"""The paper's regularizer: Algorithm 1 behind the public `Regularizer` protocol."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from vcftrl._numerics import _blocks, _gradients, _leaves, _summation
from vcftrl._numerics._arguments import check_choice, check_positive
from vcftrl._numerics._blocks import Blocks
from vcftrl._numerics._leaves import Tree
from vcftrl._paper import _algorithm1
from vcftrl._paper._algorithm1 import LinearithmicState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linearithmic:
    """The regularizer whose conjugate is ε ψ*(‖θ‖, S, Q) on each block."""

    initial_scale: ArrayLike
    blocks: Blocks = dataclasses.field(metadata={"static": True})

    @classmethod
    def checked(cls, initial_scale: ArrayLike, blocks: Blocks) -> "Linearithmic":
        """Builds one from a user's arguments, or raises."""
        check_positive("initial_scale", initial_scale)
        check_choice("blocks", blocks, _blocks.CHOICES)
        return cls(initial_scale, blocks)

    def init(self, theta: Tree) -> LinearithmicState:
        """Returns the state with S² = 4 and Q = 0."""
        return _algorithm1.init(self.blocks, theta, self.initial_scale)

    def update(self, state: LinearithmicState, ell: Tree) -> LinearithmicState:
        """Returns the state after `ell`. S² and Q do not depend on θ, so 0 will do."""
        theta = _leaves.working_zeros(ell)
        g = _gradients.measure(self.blocks, ell, theta)
        *_, state = _algorithm1.step(
            theta,
            state,
            jax.tree.map(jnp.ones_like, g.norms),
            g,
            epsilon=self.initial_scale,
            largest_finite=_leaves.largest_finite(theta),
            phase=_summation.first_phase(),
        )
        return state

    def conjugate_gradient(self, theta: Tree, state: LinearithmicState) -> Tree:
        """Returns x − x_0."""
        c = state.gains(_blocks.norms(self.blocks, theta))
        return _blocks.multiply(self.blocks, c, theta)
