"""Divides work among the devices that hold the parameters."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from vcftrl._numerics._barrier import barrier
from vcftrl._numerics._leaves import Tree


class Devices(NamedTuple):
    """A mesh, and those of its axes that may share the work."""

    mesh: AbstractMesh
    names: tuple[str, ...]

    @classmethod
    def of(cls, leaves: Sequence[jax.Array]) -> "Devices":
        """Takes every automatic axis, and the explicit ones that divide some leaf."""
        shardings = [jax.typeof(leaf).sharding for leaf in leaves]
        meshes = (each.mesh for each in shardings if not each.mesh.empty)
        mesh = next(meshes, AbstractMesh((), ()))
        used = {*jax.tree.leaves([tuple(each.spec) for each in shardings])}
        wanted = used.union(mesh.auto_axes)
        return cls(mesh, tuple(n for n in mesh.axis_names if n in wanted))

    def spec(self, shape: tuple[int, ...], explicit_only: bool = True) -> PartitionSpec:
        """Gives all mesh axes to one array axis, or else each to the first it divides.

        XLA gathers an array to move more than one axis's sharding at a time.
        """
        left, chosen = list(shape), collections.defaultdict(list)
        order = sorted(range(len(shape)), key=lambda a: shape[a] % self.size != 0)
        for name in self.names:
            size = self.mesh.shape[name]
            axis = next((a for a in order if left[a] % size == 0), None)
            if axis is not None:
                left[axis] //= size
                if name in self.mesh.explicit_axes or not explicit_only:
                    chosen[axis].append(name)
        return PartitionSpec(*(tuple(chosen[a]) or None for a in range(len(shape))))

    def freely(self, function: Callable, specs: Tree, *arguments: Tree) -> Any:
        """Lets the compiler shard matrix products, which explicit mesh axes refuse.

        `specs` are those of the results.
        """
        if not set(self.names) & set(self.mesh.explicit_axes):
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(self.mesh):
            # Not all axes: one that `shard_map` has made manual cannot be handed back.
            free = jax.sharding.auto_axes(
                function, axes=self.mesh.explicit_axes, out_sharding=specs
            )
            return free(*arguments)

    def sharing(self, function: Callable, specs: Tree, *arguments: Tree) -> Any:
        """Calls `function(devices, *arguments)` `freely`, for the methods below.

        Under `vmap` it is given one device, since each may have runs of its own.
        """
        alone = functools.partial(function, self._replace(names=()))
        if self.size == 1:
            return self.freely(alone, specs, *arguments)
        batchable = jax.custom_batching.custom_vmap(functools.partial(function, self))

        @batchable.def_vmap
        def _(size: int, is_batched: Any, *arguments: Tree) -> Any:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            results = jax.vmap(alone, axes)(*arguments)
            return results, jax.tree.broadcast(True, results)

        shared = jax.custom_jvp(lambda *arguments: batchable(*arguments))
        shared.defjvp(functools.partial(jax.jvp, alone))
        return self.freely(shared, specs, *arguments)

    @property
    def size(self) -> int:
        """The number of devices that may share the work."""
        return math.prod(self.mesh.shape[name] for name in self.names)

    def split(self, array: jax.Array, whole_axes: int = 0) -> jax.Array:
        """Shards an array along the axes that the mesh divides, after the first few."""
        shape = (1,) * whole_axes + array.shape[whole_axes:]
        return self._constrained(array, self.spec(shape, explicit_only=False))

    def dealt(self, stack: jax.Array, count: int = 0) -> jax.Array:
        """Gives each device whole entries of a stack, which ones pad to `count`."""
        padding = [(0, max(count - len(stack), 0))] + [(0, 0)] * (stack.ndim - 1)
        padded = jnp.pad(stack, padding, constant_values=1)
        return self._constrained(padded, PartitionSpec(self.names))

    def apart(self, tree: Tree) -> Tree:
        """Returns arrays whose sharding does not spread to those given."""
        return jax.tree.map(barrier, tree) if self.size > 1 else tree

    def like(self, tree: Tree, other: Tree) -> Tree:
        """Shards `tree` as `other` is, which on automatic axes only XLA knows."""
        if self.size == 1:
            return tree
        # Shardings are settled before a choice that is always the same is dropped.
        return jax.tree.map(
            lambda x, y: jax.lax.select(True, x, y), self.apart(tree), other
        )

    def _constrained(self, array: jax.Array, spec: PartitionSpec) -> jax.Array:
        if self.size == 1:
            return array
        sharding = NamedSharding(jax.typeof(array).sharding.mesh, spec)
        return jax.lax.with_sharding_constraint(array, sharding)
