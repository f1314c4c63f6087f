"""Lays kernels of one shape out as one stack of tall matrices, cut into blocks."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from optax.contrib import MuonDimensionNumbers

Axes: TypeAlias = tuple[MuonDimensionNumbers | None, ...]

LARGEST_SIDE = 4096
# A long side's factor serves mostly against its few dominant directions, which small
# blocks remove nearly as well, for far less time and memory.
_SHORTEST_CUT = 256
_SMALLEST_BLOCK = 64
_BLOCK_SHARE = 1 / 4  # of the short side


class Member(NamedTuple):
    """One leaf of a stack."""

    position: int  # among the tree's leaves
    order: tuple[int, ...]  # of its axes: any of layers, the long side, the short side
    shape: tuple[int, ...]  # in that order


class Stack(NamedTuple):
    """The leaves that hold matrices with these sides."""

    long: int
    short: int
    members: tuple[Member, ...]

    @property
    def name(self) -> str:
        """Its key in a state."""
        return f"{self.long}x{self.short}"

    @property
    def counts(self) -> list[int]:
        """The number of matrices in each member."""
        return [math.prod(m.shape) // (self.long * self.short) for m in self.members]

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The numbers of matrices, of blocks of rows, of rows in one, and of columns.

        A matrix with too many columns for one factor counts as several.
        """
        pieces, columns = _cut(self.short, LARGEST_SIDE)
        rows = max(_SMALLEST_BLOCK, _BLOCK_SHARE * columns)
        blocks = _cut(self.long, self.long if self.long < _SHORTEST_CUT else rows)
        return sum(self.counts) * pieces, *blocks, columns

    @property
    def pieces(self) -> int:
        """The number of matrices in `shape` for each of a member's."""
        return _cut(self.short, LARGEST_SIDE)[0]

    def joined(self, leaves: Mapping[int, jax.Array]) -> jax.Array:
        """Returns its members' matrices, one after another."""
        return jnp.concatenate(
            [
                leaves[m.position].transpose(m.order).reshape(-1, self.long, self.short)
                for m in self.members
            ]
        )

    def parted(self, matrices: jax.Array) -> dict[int, jax.Array]:
        """Undoes `joined`."""
        parts = jax.lax.split(matrices, self.counts)
        return {
            m.position: part.reshape(m.shape).transpose(np.argsort(m.order))
            for m, part in zip(self.members, parts, strict=True)
        }

    def in_blocks(self, matrices: jax.Array) -> jax.Array:
        """Returns any number of matrices as in `shape`, with zeros to fill it."""
        pieces, rows, columns = self._padded
        padding = (0, 0), (0, rows - self.long), (0, pieces * columns - self.short)
        padded = jnp.pad(matrices, padding).reshape(-1, rows, pieces, columns)
        return padded.swapaxes(1, 2).reshape(-1, *self.shape[1:])

    def whole(self, blocks: jax.Array) -> jax.Array:
        """Undoes `in_blocks`."""
        pieces, rows, columns = self._padded
        padded = blocks.reshape(-1, pieces, rows, columns).swapaxes(1, 2)
        return padded.reshape(-1, rows, pieces * columns)[:, : self.long, : self.short]

    @property
    def _padded(self) -> tuple[int, int, int]:
        _, blocks, rows, columns = self.shape
        return self.pieces, blocks * rows, columns


def stacks(axes: Axes, leaves: Sequence[jax.Array]) -> list[Stack]:
    """Sorts the leaves that have axes into stacks."""
    found = collections.defaultdict(list)
    for position, (sides, leaf) in enumerate(zip(axes, leaves, strict=True)):
        if sides is None or leaf.size == 0:
            continue
        sized = [(math.prod(leaf.shape[a] for a in side), side) for side in sides]
        (rows, long), (columns, short) = sorted(sized, key=lambda pair: -pair[0])
        layers = [a for a in range(leaf.ndim) if a not in (*long, *short)]
        order = (*layers, *long, *short)
        shape = tuple(leaf.shape[a] for a in order)
        found[rows, columns].append(Member(position, order, shape))
    return [Stack(*sides, tuple(found[sides])) for sides in sorted(found)]


def entries(counts: dict[str, int]) -> int:
    """Counts the entries of stacks, given by name and by the first of their `shape`."""
    total = 0
    for name, count in counts.items():
        long, short = map(int, name.split("x"))
        total += long * short * count // _cut(short, LARGEST_SIDE)[0]
    return total


def _cut(side: int, largest: float) -> tuple[int, int]:
    """Returns the number and size of the fewest equal parts that cover a side."""
    parts = math.ceil(side / largest)
    return parts, math.ceil(side / parts)
