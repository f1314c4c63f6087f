"""Maps over seeds: `shard_map` between devices, and `vmap` within each."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_SEED_AXIS = "seeds"


def mesh_of(devices: Sequence[jax.Device] | None, seeds: int) -> Mesh:
    """A row of the given devices, or of all local ones, no longer than `seeds`."""
    row = np.ravel(np.array(jax.local_devices() if devices is None else devices))
    if row.size == 0 or not all(isinstance(device, jax.Device) for device in row):
        raise ValueError(
            "devices must list at least one JAX device, such as jax.devices()[:1], "
            f"got {devices!r}."
        )
    return Mesh(row[:seeds], (_SEED_AXIS,))


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Copies a pytree to every device once, so that calls need not."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def over_devices(share: Callable[..., Any], mesh: Mesh, seeds: Any, *rest: Any) -> Any:
    """Calls `share(part, *rest)` on each device's part of the first axis of `seeds`."""
    return jax.shard_map(
        lambda part, rest: share(part, *rest),
        mesh=mesh,
        in_specs=(PartitionSpec(_SEED_AXIS), PartitionSpec()),
        out_specs=PartitionSpec(_SEED_AXIS),
        # Devices never communicate, and loops inside optimizers would fail the check.
        check_vma=False,
    )(seeds, rest)


def over_seeds(one: Callable[..., Any], mesh: Mesh, seeds: Any, *rest: Any) -> Any:
    """Calls `one(seed, *rest)` for each entry along the first axis of `seeds`."""
    share = jax.vmap(one, (0, *[None] * len(rest)))
    return over_devices(share, mesh, seeds, *rest)


def vmap_sharing_work(loop: Callable[[Any], Any], seeds: Any, axes: Any) -> Any:
    """`jax.vmap(loop)(seeds)`, computing only once what all seeds have in common.

    Step counts, and the schedules evaluated at them, are the same for every seed. A
    plain vmap cannot know that of a state that an earlier call returned.

    Args:
        loop: Maps one seed's state to a later one, by a JAX loop.
        seeds: The states, stacked.
        axes: A prefix of the state: `None` where all seeds began equal, else 0.
    """

    def apply(function: Callable[[Any], Any], axes: Any) -> Any:
        trimmed = jax.tree.map(
            lambda axis, part: part if axis == 0 else _first_entries(part),
            axes,
            seeds,
            is_leaf=lambda axis: axis is None,
        )
        return jax.vmap(function, (axes,))(trimmed)

    # vmap finds which parts of a loop's state come to differ. A custom rule is told.
    differs = []
    probe = jax.custom_batching.custom_vmap(lambda state: state)

    @probe.def_vmap
    def record(_: int, batched: Any, state: Any) -> Any:
        differs.append(batched[0])
        return state, batched[0]

    jax.eval_shape(lambda: apply(lambda seed: probe(loop(seed)), axes))
    return apply(loop, jax.tree.map(lambda flag: 0 if flag else None, differs[0]))


def _first_entries(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)
