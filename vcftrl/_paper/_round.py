"""What one round of Algorithm 2 hands to its regularizer."""

from typing import Any, NamedTuple, Protocol

import jax

from vcftrl._numerics._blocks import Blocks, PerBlock
from vcftrl._numerics._leaves import Tree


class Round(NamedTuple):
    """One round, after θ has moved. In a skipped block ℓ is 0."""

    ell: Tree
    ell_norms: PerBlock
    kept: Any  # from `Leader.keep`
    theta: Tree
    skipped: PerBlock
    phase: jax.Array  # for `_summation.add`
    largest_finite: float  # in the dtypes of the updates


class Leader(Protocol):
    """A regularizer in the form that a round drives.

    The public `Regularizer` gives only offsets, whose difference loses the digits of a
    small step and needs the old θ in memory, so this one returns the move itself.
    """

    @property
    def blocks(self) -> Blocks:
        """The units in which gradients are measured and skipped."""

    def init(self, theta: Tree) -> Any:
        """Returns the state of the first regularizer, which can `describe` θ."""

    def keep(self, state: Any, theta: Tree, skipped: PerBlock) -> tuple[Any, PerBlock]:
        """Returns what `follow` needs of θ before it moves, and the same `skipped`."""

    def follow(self, state: Any, round_: Round) -> tuple[Tree, Any]:
        """Returns x_{t+1} − x_t and the state of the next regularizer."""
