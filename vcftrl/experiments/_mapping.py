"""Maps over seeds: `shard_map` between devices, and `vmap` within each."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vcftrl.experiments._arguments import brief

_SEED_AXIS = "seeds"


def mesh_of(devices: Sequence[jax.Device] | None, seeds: int) -> Mesh:
    """A row of the given devices, or of all local ones, no longer than `seeds`."""
    row = np.ravel(np.array(jax.local_devices() if devices is None else devices))
    if row.size == 0 or not all(isinstance(device, jax.Device) for device in row):
        raise ValueError(
            "devices must list at least one JAX device, such as jax.devices()[:1], "
            f"got {brief(devices)}."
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


def which_differ(function: Callable[[Any], Any], runs: Any, axes: Any = 0) -> Any:
    """Returns the `vmap` axes of the results: `None` for one that all runs share."""
    # vmap finds out which values are batched, and tells a custom rule.
    found = []
    probe = jax.custom_batching.custom_vmap(lambda tree: tree)

    @probe.def_vmap
    def record(_: int, batched: Any, tree: Any) -> Any:
        found.append(batched[0])
        return tree, batched[0]

    jax.eval_shape(lambda: _apply(lambda run: probe(function(run)), runs, axes))
    return jax.tree.map(lambda flag: 0 if flag else None, found[0])


def vmap_sharing_work(loop: Callable[[Any], Any], runs: Any, axes: Any) -> Any:
    """`jax.vmap(loop)(runs)`, computing only once what all runs have in common.

    Step counts, and the schedules evaluated at them, are the same for every run. A
    plain vmap cannot know that of a state that an earlier call returned.

    Args:
        loop: Maps one run's state, by a JAX loop, to a later one and anything else.
        runs: The states, stacked.
        axes: Like the state: `None` where all runs began equal, else 0.
    """
    return _apply(loop, runs, which_differ(lambda run: loop(run)[0], runs, axes))


def _apply(function: Callable[[Any], Any], runs: Any, axes: Any) -> Any:
    trimmed = jax.tree.map(
        lambda axis, part: part if axis == 0 else jax.tree.map(lambda x: x[0], part),
        axes,
        runs,
        is_leaf=lambda axis: axis is None,
    )
    return jax.vmap(function, (axes,))(trimmed)
