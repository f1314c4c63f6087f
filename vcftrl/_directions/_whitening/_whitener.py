"""Whitens every kernel of a tree, and nudges each factor in its turn."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from vcftrl._directions._whitening import _factors, _stacks
from vcftrl._directions._whitening._factors import Factors
from vcftrl._directions._whitening._stacks import Stack
from vcftrl._numerics import _blocks, _leaves
from vcftrl._numerics._devices import Devices

# Chosen on the benchmark's design workloads.
_FIRST_STEPS = 30  # in which every factor is nudged
_PERIOD = 4


def init(stacks: Sequence[Stack], zeros: list[jax.Array]) -> dict[str, Factors]:
    """Returns each stack's first factors, by name."""
    devices = Devices.of(zeros)

    def identities(devices: Devices, scalars: list[jax.Array]) -> dict[str, Factors]:
        found = {
            s.name: _factors.init(s, x) for s, x in zip(stacks, scalars, strict=True)
        }
        return jax.tree.map(devices.split, found)

    scalars = [jnp.sum(zeros[stack.members[0].position]) for stack in stacks]
    specs = {
        s.name: Factors._make(map(devices.spec, _factors.shapes(s))) for s in stacks
    }
    return devices.sharing(identities, specs, scalars)


def fitted(
    stacks: Sequence[Stack], leaves: list[jax.Array], factors: dict[str, Factors]
) -> dict[str, Factors]:
    """Starts anew the factors of a stack in which a kernel has been resized."""
    found = {name: len(pair[0]) for name, pair in factors.items()}
    wanted = {stack.name: stack.shape[0] for stack in stacks}
    if found == wanted:
        return factors
    if _stacks.entries(found) == _stacks.entries(wanted):
        raise ValueError(
            f"The state was made for another choice of matrices: it has {found} of "
            f"each shape, and not {wanted}. Pass the same matrices as then, or call "
            "init again."
        )
    fresh = init(stacks, [_leaves.zeros_like(leaf) for leaf in leaves])
    return {n: factors[n] if found.get(n) == wanted[n] else fresh[n] for n in fresh}


def update(
    stacks: Sequence[Stack],
    leaves: list[jax.Array],
    factors: dict[str, Factors],
    done: jax.Array,
    is_live: jax.Array,
) -> tuple[dict[int, jax.Array], dict[str, Factors]]:
    """Returns the whitened kernels by position, with root mean square 1.

    They and the factors keep their shardings.
    """
    kernels = {m.position: leaves[m.position] for s in stacks for m in s.members}
    specs = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, (kernels, factors))
    return Devices.of(leaves).sharing(
        functools.partial(_update, stacks), specs, kernels, factors, done, is_live
    )


def _update(
    stacks: Sequence[Stack],
    devices: Devices,
    kernels: dict[int, jax.Array],
    factors: dict[str, Factors],
    done: jax.Array,
    is_live: jax.Array,
) -> tuple[dict[int, jax.Array], dict[str, Factors]]:
    whitened: dict[int, jax.Array] = {}
    nudged, (ours, our_factors) = {}, devices.apart((kernels, factors))
    for index, stack in enumerate(stacks):
        # With whole matrices on each device, nothing is exchanged inside a branch.
        count = sum(stack.counts)
        padded = count + -count % devices.size
        matrices = devices.dealt(devices.split(stack.joined(ours), 1), padded)
        old = [devices.dealt(x, padded * stack.pieces) for x in our_factors[stack.name]]
        white = devices.dealt(
            _factors.whitened(Factors(*old), stack.in_blocks(matrices))
        )
        scales = _factors.inverse_norms(white)
        matrices = stack.whole(white * (scales * (stack.long * stack.shape[3]) ** 0.5))
        whitened |= stack.parted(devices.split(devices.dealt(matrices), 1)[:count])

        new = []
        for side, factor in enumerate(old):
            # The factors take turns, so that all steps cost about the same.
            is_turn = done % _PERIOD == (index + side * _PERIOD // 2) % _PERIOD
            is_due = is_live & (is_turn | (done < _FIRST_STEPS))
            nudge = functools.partial(_nudged, is_due, stack, side, white, scales, done)
            # Under `shard_map` both branches must vary between devices as `white` does.
            factor = _leaves.vary_like(factor, scales)
            factor = jax.lax.cond(
                _blocks.in_any_run(is_due), nudge, lambda x: x, factor
            )
            new.append(_undealt(devices, factor, stack.shape[0]))
        nudged[stack.name] = Factors(*new)
    whitened = {i: x.astype(kernels[i].dtype) for i, x in whitened.items()}
    return devices.like((whitened, nudged), (kernels, factors))


def _undealt(devices: Devices, factor: jax.Array, count: int) -> jax.Array:
    """Cutting the padding off along a sharded axis would gather the whole stack."""
    factor = devices.dealt(factor)
    return factor if len(factor) == count else devices.split(factor, 1)[:count]


def _nudged(is_due: jax.Array, *arguments: Any) -> jax.Array:
    return jnp.where(is_due, _factors.nudged(*arguments), arguments[-1])
