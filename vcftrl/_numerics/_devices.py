"""Divides work among the devices that hold the parameters."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from vcftrl._numerics import _blocks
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

    def spec(self, shape: tuple[int, ...]) -> PartitionSpec:
        """Gives each explicit mesh axis to the array's first that it divides."""
        left, chosen = list(shape), collections.defaultdict(list)
        for name in filter(self.mesh.explicit_axes.__contains__, self.names):
            size = self.mesh.shape[name]
            axis = next((a for a, n in enumerate(left) if n % size == 0), None)
            if axis is not None:
                left[axis] //= size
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

    @property
    def size(self) -> int:
        """The number of devices that may share the work."""
        return math.prod(self.mesh.shape[name] for name in self.names)

    def dealt(self, stack: jax.Array) -> jax.Array:
        """Gives each device whole entries, if they go round. Call it inside `freely`.

        Any other stack keeps the sharding of what it was made from. Asking for one on
        its rows would also shard parameters that the user has replicated.
        """
        if self.size == 1 or len(stack) % self.size:
            return stack
        mesh = jax.typeof(stack).sharding.mesh
        return _constrained(NamedSharding(mesh, PartitionSpec(self.names)), stack)

    def only_if_any(
        self,
        flags: jax.Array,
        change: Callable[[Tree], Tree],
        value: Tree,
        is_local: bool = False,
    ) -> Tree:
        """Applies a change that does nothing unless a flag is set, or else skips it.

        Under `vmap` it is skipped if no run has a flag. CPUs that communicate inside a
        branch can deadlock, so on a mesh of them it is skipped only if it `is_local`.
        """

        def branching(value: Tree) -> Tree:
            return jax.lax.cond(_blocks.in_any_run(flags), change, lambda x: x, value)

        if is_local or self.size == 1:
            return branching(value)
        return jax.lax.platform_dependent(value, cpu=change, default=branching)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constrained(sharding: NamedSharding, array: jax.Array) -> jax.Array:
    """Does nothing under `vmap`, where the devices may each have runs of their own."""
    constrain = jax.custom_batching.custom_vmap(
        lambda x: jax.lax.with_sharding_constraint(x, sharding)
    )
    constrain.def_vmap(lambda _, is_batched, x: (x, is_batched[0]))
    return constrain(array)


@_constrained.defjvp
def _constrained_jvp(
    sharding: NamedSharding, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    return _constrained(sharding, *primals), tangents[0]
