"""Whitens every kernel of a tree, and nudges each factor in its turn."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from vcftrl._numerics import _leaves
from vcftrl._numerics._devices import Devices
from vcftrl._whitening import _factors
from vcftrl._whitening._factors import Factors
from vcftrl._whitening._stacks import Stack

# Chosen on the benchmark's design workloads.
_FIRST_STEPS = 30  # in which every factor is nudged
_PERIOD = 4


def init(stacks: Sequence[Stack], zeros: list[jax.Array]) -> dict[str, Factors]:
    """Returns each stack's first factors, by name."""
    devices = Devices.of(zeros)

    def identities(zeros: list[jax.Array]) -> dict[str, Factors]:
        found = {s.name: _factors.init(s, devices.dealt(s.pack(zeros))) for s in stacks}
        return jax.tree.map(devices.dealt, found)

    specs = {
        s.name: Factors._make(map(devices.spec, _factors.shapes(s))) for s in stacks
    }
    return devices.freely(identities, specs, zeros)


def update(
    stacks: Sequence[Stack],
    leaves: list[jax.Array],
    factors: dict[str, Factors],
    done: jax.Array,
    is_live: jax.Array,
) -> tuple[dict[int, jax.Array], dict[str, Factors]]:
    """Returns the whitened kernels by position, with root mean square 1."""
    devices = Devices.of(leaves)
    kernels = {m.position: leaves[m.position] for s in stacks for m in s.members}
    specs = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, (kernels, factors))
    whiten = functools.partial(_update, devices, stacks)
    return devices.freely(whiten, specs, leaves, factors, done, is_live)


def _update(
    devices: Devices,
    stacks: Sequence[Stack],
    leaves: list[jax.Array],
    factors: dict[str, Factors],
    done: jax.Array,
    is_live: jax.Array,
) -> tuple[dict[int, jax.Array], dict[str, Factors]]:
    kernels: dict[int, jax.Array] = {}
    nudged = {}
    for index, stack in enumerate(stacks):
        old = factors[stack.name]
        white = devices.dealt(_factors.whitened(old, devices.dealt(stack.pack(leaves))))
        scales = _factors.inverse_norms(white)
        kernels |= stack.unpack(white * (scales * (stack.long * stack.shape[3]) ** 0.5))

        new, is_local = [], len(white) % devices.size == 0
        for side, factor in enumerate(old):
            # The factors take turns, so that all steps cost about the same.
            is_turn = done % _PERIOD == (index + side * _PERIOD // 2) % _PERIOD
            is_due = is_live & (is_turn | (done < _FIRST_STEPS))
            nudge = functools.partial(_nudged, is_due, stack, side, white, scales, done)
            # Under `shard_map` both branches must vary between devices as `white` does.
            factor = _leaves.vary_like(factor, scales)
            new.append(devices.only_if_any(is_due, nudge, factor, is_local))
        nudged[stack.name] = Factors(*map(devices.dealt, new))
    return {i: x.astype(leaves[i].dtype) for i, x in kernels.items()}, nudged


def _nudged(is_due: jax.Array, *arguments: Any) -> jax.Array:
    return jnp.where(is_due, _factors.nudged(*arguments), arguments[-1])
